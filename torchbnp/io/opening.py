"""Opening any kind of ``data`` argument: a matrix, a frame, texts, a path, one batch or an iterable of batches."""

import itertools
import logging
import os
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from torchbnp._source import Batch, Held, Source
from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.io import batches
from torchbnp.io.arrays import first_item, is_matrix
from torchbnp.io.dataset import Annotations, Dataset, agreed_layout
from torchbnp.io.file_source import FileSource
from torchbnp.io.files import open_table
from torchbnp.io.frames import is_frame, is_texts, open_frame
from torchbnp.io.groups import group_codes
from torchbnp.io.layout import Layout
from torchbnp.io.libraries import familiar
from torchbnp.io.sources import Check, Matrix, Stream
from torchbnp.io.tables import ReadOptions, Table, remarks

_ALL_ROWS = 2**62
_TEXT_ROWS = 4096


def open_data(
    data: Any,
    options: ReadOptions,
    group: Group | None = None,
    annotations: Annotations | None = None,
    *,
    one_batch: bool = False,
) -> Dataset:
    """Open ``data`` on every rank. Unless ``options`` has the columns to expect, the ranks agree on those they find.

    With ``one_batch``, a pair of tensors is (x, target) and not two batches.
    """
    if isinstance(data, Dataset):
        return data
    group = group or Group()
    annotations = annotations or Annotations()
    with group.together():
        data = familiar(data, options)
        _refuse_unwanted_texts(data, options)
        batches.warn_of_doubtful_pair(data, one_batch)
        dataset: _Argument
        if _is_one_block(data, options, one_batch):
            dataset = _Block(data, options, annotations, one_batch)
        else:
            dataset = _Batches(data, options, annotations)
    if options.expected is None:
        dataset.expect(agreed_layout(dataset.layout, group))
    return dataset


def read_matrix(data: Any, options: ReadOptions | None = None) -> Any:
    """``data`` as one block of rows: a path is read, and the batches of a DataLoader or generator are joined."""
    options = options or ReadOptions(missing=True)
    if _is_path(data):
        return _open_table(data, options).read()
    options = replace(options, expected=options.expected or Layout())
    data = familiar(data, options)
    _refuse_unwanted_texts(data, options)
    batches.warn_of_doubtful_pair(data, True)
    if batches.is_one_batch(data, True) or _has_columns(data, options):
        return _rows_of_batch(data, options)
    if is_matrix(data):
        return data
    source = open_data(data, options).source(lambda x, first_row: None)
    joined = source.head(_ALL_ROWS, 0)
    return [] if joined is None else joined.x


class _Argument(Dataset):
    """Data from Python. Its columns are those of its ``first`` piece, which is all of it or its first batch."""

    def __init__(self, first: Any, options: ReadOptions, annotations: Annotations):
        self._options = options
        self._annotations = annotations
        self.rules = options.rules
        self.grouped = annotations.group_ids is not None
        self._table: Table | None = None  # of the first piece, if that is a file or has named columns
        if _is_path(first) or (_has_columns(first, options) and len(first)):
            self._table = _open_table(first, options)
        found = Layout() if self._table is None else self._table.schema.layout
        self.layout = options.expected or found

    def expect(self, layout: Layout) -> None:
        """Read by the layout of all ranks. Only if that is not the one found here is the first piece opened again."""
        if layout != self.layout:
            self._table = None
        self.layout = layout
        self._options = replace(self._options, expected=layout)

    def source(self, check: Check) -> Source:
        source = self._rows(check)
        if not self.grouped:
            return source
        blocks = list(source.blocks(_ALL_ROWS))
        if not blocks:
            return source
        batch = Batch.joined(blocks)
        _, codes = group_codes(self._annotations.group_ids, batch.x.shape[0])
        return Held(batch._replace(groups=codes.to(batch.x.device)))

    def _rows(self, check: Check) -> Source:
        raise NotImplementedError


class _Block(_Argument):
    """A path, a matrix, a frame, texts, or one batch that holds such rows."""

    def __init__(self, data: Any, options: ReadOptions, annotations: Annotations, one_batch: bool):
        self._data = data
        self._is_batch = batches.is_one_batch(data, one_batch) or _has_columns(data, options)
        first = data if _is_path(data) else _columns_of_batch(data, options)
        super().__init__(first, options, annotations)

    def texts(self) -> Iterator[str] | None:
        if self._table is None or "text" not in self._table.schema.roles:
            return None
        return _texts_of(self._table)

    def _rows(self, check: Check) -> Source:
        options = self._options
        weights = self._annotations.weights
        if batches.weights_of(self._data) is not None:
            if weights is not None:
                raise DataError("sample_weight is given twice: as an argument, and in the batch")
            weights = batches.weights_of(self._data)

        if _is_path(self._data):
            table = self._table or _open_table(self._data, options)
            if weights is None:
                return FileSource(table, check)
            rows = table.read()
        elif self._table is not None:
            rows = self._table.read()
        elif self._is_batch:
            rows = _rows_of_batch(self._data, options)
        else:
            rows = self._data
        return Matrix(rows, weights, options.width, check, options.missing)


class _Batches(_Argument):
    """An iterable of batches. The first is taken for its columns, and is not lost."""

    def __init__(self, data: Any, options: ReadOptions, annotations: Annotations):
        if not isinstance(data, Iterable):
            raise DataError(f"the data must be a matrix, a path or an iterable of batches, not {type(data).__name__}")
        if annotations.weights is not None and not batches.keeps_order(data):
            raise DataError(
                "sample_weight is in the dataset's order, but this DataLoader shuffles; use shuffle=False, or let "
                'each sample carry its weight, as a dict {"x": row, "sample_weight": weight}'
            )
        self._data = data
        self._collated = batches.collates(data)
        self._waiting_texts: deque[str] | None = None  # of rows that have been read, if someone asks for them
        self._rest: Iterator[Any] | None = iter(data)  # of the pass that has been begun
        self._taken = [familiar(batch, options) for batch in itertools.islice(self._rest, 1)]
        first = _columns_of_batch(self._taken[0], options) if self._taken else None
        super().__init__(first, options, annotations)

    def texts(self) -> Iterator[str] | None:
        if self._table is None or "text" not in self._table.schema.roles:
            return None
        waiting = self._waiting_texts = deque(_texts_of(self._table))
        return (waiting.popleft() if waiting else "" for _ in itertools.count())

    def _start_pass(self) -> Iterator[Any]:
        if self._rest is None:
            return iter(self._data)
        first = self._taken if self._table is None else [self._table.read()]
        items = itertools.chain(first, self._rest)
        self._rest = None
        self._table = None
        self._taken = []
        return items

    def _rows(self, check: Check) -> Source:
        def rows_of(batch: Any, width: int) -> Any:
            options = replace(self._options, width=width)
            batch = familiar(batch, options)
            columns = _columns_of_batch(batch, options)
            if self._waiting_texts is None or columns is None or not len(columns):
                return _rows_of_batch(batch, options, self._collated)
            table = _open_table(columns, options)
            self._waiting_texts.extend(_texts_of(table))
            return table.read()

        source = Stream(self._start_pass, self._annotations.weights, rows_of, check, self._options)
        source.repeatable = not isinstance(self._data, Iterator)
        return source


def _refuse_unwanted_texts(data: Any, options: ReadOptions) -> None:
    if options.width and not options.takes_texts and is_texts(data) and " " in str(next(iter(data))).strip():
        raise DataError("the model was fitted to numbers, so it takes no texts; embed them as its first rows were")


def _texts_of(table: Table) -> Iterator[str]:
    n_rows = table.schema.n_rows
    if "text" not in table.schema.roles:
        return itertools.repeat("", n_rows)
    spans = ((start, min(start + _TEXT_ROWS, n_rows)) for start in range(0, n_rows, _TEXT_ROWS))
    return itertools.chain.from_iterable(table.column("text", *span) for span in spans)


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def _has_columns(data: Any, options: ReadOptions) -> bool:
    return is_frame(data) or (options.takes_texts and is_texts(data))


def _is_one_block(data: Any, options: ReadOptions, one_batch: bool) -> bool:
    return _is_path(data) or _has_columns(data, options) or batches.is_one_batch(data, one_batch) or is_matrix(data)


def _columns_of_batch(batch: Any, options: ReadOptions) -> Any:
    """The frame or the texts that a batch is or starts with, or None."""
    first = batch if _has_columns(batch, options) else first_item(batch)
    return first if _has_columns(first, options) else None


def _open_table(data: Any, options: ReadOptions) -> Table:
    """A path, a frame or texts. What is left out of a model's first data is logged."""
    table = open_table(data, options) if _is_path(data) else open_frame(data, options)
    schema = table.schema
    notes = remarks(schema.notes, schema.left_out)
    if options.expected is None and notes:
        logging.getLogger("torchbnp").warning("%s: %s", table.name, "\n  ".join(notes))
    if options.width not in (0, schema.n_columns) and schema.n_rows:
        found = "; ".join([f"{table.name} has {schema.n_columns} columns", *notes[:5]])
        raise DataError(f"{found}, but the model's width is {options.width}")
    return table


def _rows_of_batch(batch: Any, options: ReadOptions, collated: bool = False) -> Any:
    """One batch as something that ``as_matrix`` takes."""
    if not _has_columns(batch, options):
        batch = batches.rows_of(batch, options.width, collated)
    if not _has_columns(batch, options):
        return batch
    return _open_table(batch, options).read() if len(batch) else []
