"""From any kind of ``data`` argument to a source of batches."""

import logging
import os
from collections.abc import Iterable
from typing import Any

from torchbnp._source import Source
from torchbnp.errors import DataError
from torchbnp.io.arrays import first_item, is_matrix
from torchbnp.io.file_source import FileSource
from torchbnp.io.files import open_table
from torchbnp.io.sources import Check, Matrix, Stream
from torchbnp.io.tables import ReadOptions, Table


def _table(path: str | os.PathLike[str]) -> Table:
    table = open_table(path, ReadOptions())
    for note in table.schema.notes:
        logging.getLogger("torchbnp").warning("%s: %s", path, note)
    return table


def read_matrix(data: Any) -> Any:
    """``data`` as one block of rows: a path is read, and the batches of a DataLoader or generator are joined."""
    if isinstance(data, str | os.PathLike):
        return _table(data).read()
    if is_matrix(data := _data_of_pair(data)):
        return data
    whole = open_source(data, None, 0, lambda x, first_row: None, True).head(2**62, 0)
    return [] if whole is None else whole.x


def _data_of_pair(data: Any) -> Any:
    """``x`` of a batch ``(x, y)``. A sequence of batches is left as it is."""
    if isinstance(data, list | tuple) and len(data) > 1 and getattr(data[0], "ndim", 0) >= 2:
        shapes = [tuple(getattr(item, "shape", ())) for item in data]
        labels = any(len(shape) < 2 for shape in shapes)
        # A tuple may also be the batches of ``x.split(n)``, which all have one width.
        if labels or (isinstance(data, tuple) and shapes[0][0] == shapes[1][0] and shapes[0][1:] != shapes[1][1:]):
            return first_item(data)
    return data


def open_source(data: Any, weights: Any, width: int, check: Check, missing: bool) -> Source:
    """``width`` is the number of columns that the model has, or 0; ``check`` refuses rows outside its support."""
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        table = _table(data)
        if weights is None and width in (0, table.schema.n_columns):
            return FileSource(table, check)
        data = table.read()
    data = _data_of_pair(data)
    if is_matrix(data):
        return Matrix(data, weights, width, check, missing)
    if not isinstance(data, Iterable) or isinstance(data, dict):
        raise DataError(f"the data must be a matrix, a path or an iterable of batches, not {type(data).__name__}")
    return Stream(data, weights, width, check, missing)
