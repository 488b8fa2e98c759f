"""From any kind of ``data`` argument to a source of batches."""

import itertools
import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from torchbnp._source import Source
from torchbnp.errors import DataError
from torchbnp.io import batches
from torchbnp.io.arrays import is_matrix
from torchbnp.io.file_source import FileSource
from torchbnp.io.files import open_table
from torchbnp.io.frames import is_frame, is_texts, open_frame
from torchbnp.io.layout import Layout
from torchbnp.io.sources import Check, Matrix, Stream
from torchbnp.io.tables import ReadOptions, Table, remarks


class _Opened(NamedTuple):
    origin: Any  # a path or a frame
    table: Table


class _Begun:
    """An iterable whose first batch has been looked at, and is not lost."""

    def __init__(self, origin: Iterable[Any]):
        self.origin, rest = origin, iter(origin)
        self.first = list(itertools.islice(rest, 1))
        self._pass: Iterator[Any] | None = itertools.chain(self.first, rest)

    def __iter__(self) -> Iterator[Any]:
        begun, self._pass, self.first = self._pass, None, []
        return begun or iter(self.origin)


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def _has_columns(data: Any, options: ReadOptions) -> bool:
    return is_frame(data) or (options.documents and is_texts(data))


def _table(data: Any, options: ReadOptions) -> Table:
    table = open_table(data, options) if _is_path(data) else open_frame(data, options)
    notes = remarks(table.schema.notes, table.schema.left_out)
    if options.expected is None:
        for note in notes:
            logging.getLogger("torchbnp").warning("%s: %s", table.name, note)
    if options.width not in (0, table.schema.n_columns) and table.schema.n_rows:
        found = "; ".join([f"{table.name} has {table.schema.n_columns} columns", *notes[:5]])
        raise DataError(f"{found}, but the model's width is {options.width}")
    return table


def _rows(batch: Any, options: ReadOptions, collated: bool = False) -> Any:
    """One batch as something that ``as_matrix`` takes."""
    if not _has_columns(batch, options):
        batch = batches.rows_of(batch, options.width, collated)
    if not _has_columns(batch, options):
        return batch
    return _table(batch, replace(options, expected=options.expected or Layout())).read() if len(batch) else []


def first_look(data: Any, options: ReadOptions, one_batch: bool) -> tuple[Any, Layout]:
    """The names and categories in a model's first data, and what to pass to ``open_source`` in its place."""
    if _is_path(data) or (_has_columns(data, options) and len(data)):
        table = _table(data, options)
        return _Opened(data, table), table.schema.layout
    if isinstance(data, Source):
        return data, Layout()
    first = data
    if not (batches.is_one_batch(data, one_batch) or is_matrix(data)) and isinstance(data, Iterable):
        data = _Begun(data)
        first = next(iter(data.first), None)
    if isinstance(first, list | tuple) and first and is_frame(first[0]):
        first = first[0]
    return data, _table(first, options).schema.layout if _has_columns(first, options) and len(first) else Layout()


def open_source(data: Any, weights: Any, check: Check, options: ReadOptions, one_batch: bool = False) -> Source:
    """``check`` refuses rows outside the model's support. With ``one_batch``, a pair of tensors is (x, target)."""
    if isinstance(data, Source):
        return data
    if _is_path(data) or isinstance(data, _Opened):
        origin, table = (data, None) if _is_path(data) else data
        if table is None or table.schema.layout != options.expected:
            table = _table(origin, options)
        if weights is None and _is_path(origin):
            return FileSource(table, check)
        data = table.read()
    elif batches.is_one_batch(data, one_batch) or _has_columns(data, options):
        if weights is not None and batches.weights_of(data) is not None:
            raise DataError("sample_weight is given twice: as an argument, and in the batch")
        data, weights = _rows(data, options), batches.weights_of(data) if weights is None else weights
        return Matrix(data, weights, options.width, check, options.missing)
    if is_matrix(data):
        return Matrix(data, weights, options.width, check, options.missing)
    if not isinstance(data, Iterable):
        raise DataError(f"the data must be a matrix, a path or an iterable of batches, not {type(data).__name__}")
    origin = data.origin if isinstance(data, _Begun) else data
    if weights is not None and not batches.keeps_order(origin):
        raise DataError(
            "sample_weight is in the dataset's order, but this DataLoader shuffles; use shuffle=False, or let each "
            'sample carry its weight, as a dict {"x": row, "sample_weight": weight}'
        )
    collated = batches.collates(origin)
    source = Stream(
        data, weights, lambda batch, width: _rows(batch, replace(options, width=width), collated), check, options
    )
    source.repeatable = not isinstance(origin, Iterator)
    return source


def read_matrix(data: Any, options: ReadOptions | None = None) -> Any:
    """``data`` as one block of rows: a path is read, and the batches of a DataLoader or generator are joined."""
    options = options or ReadOptions(missing=True)
    if _is_path(data):
        return _table(data, options).read()
    if batches.is_one_batch(data, True) or _has_columns(data, options):
        return _rows(data, options)
    if is_matrix(data):
        return data
    whole = open_source(data, None, lambda x, first_row: None, options).head(2**62, 0)
    return [] if whole is None else whole.x
