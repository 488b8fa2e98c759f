"""What users hold in other libraries, as a frame, a matrix or a list of texts. None of them is imported here."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchbnp._checks import warn
from torchbnp.errors import DataError
from torchbnp.io.arrays import is_instance
from torchbnp.io.frames import arrow_of, is_frame, open_frame
from torchbnp.io.layout import listed, matching
from torchbnp.io.tables import ReadOptions


def familiar(data: Any, options: ReadOptions) -> Any:
    """``data`` in a form that the readers know. Most data is returned as it is."""
    if isinstance(data, Tensor) or (isinstance(data, np.ndarray) and data.ndim == 2):
        return _with_its_names(data, options)
    data = _in_memory(data)
    if is_frame(data):
        return data
    if is_instance(data, "pandas", "Series") or (isinstance(data, np.ndarray) and data.dtype == object):
        return _of_column(arrow_of(data)) if data.ndim == 1 and data.dtype.kind == "O" and len(data) else data
    is_stream = isinstance(data, Iterator) or hasattr(data, "read_next_batch")
    if is_stream or not (hasattr(data, "__arrow_c_stream__") or is_instance(data, "pyarrow", "Array")):
        return data

    import pyarrow as pa

    column = pa.chunked_array([data] if isinstance(data, pa.Array) else data)
    if pa.types.is_struct(column.type):
        return pa.Table.from_struct_array(column)
    return _of_column(column)


def _in_memory(data: Any) -> Any:
    """What is only a plan, or a view of files, worked out."""
    if is_instance(data, "polars", "LazyFrame"):
        return data.collect()
    if is_instance(data, "dask.dataframe", "DataFrame") or is_instance(data, "dask.dataframe", "Series"):
        return data.compute()
    if is_instance(data, "datasets", "DatasetDict"):
        raise DataError(f"the dataset has the splits {listed(list(data))}; pass one, as in data[{next(iter(data))!r}]")
    if is_instance(data, "datasets", "Dataset"):
        return data.with_format("arrow", data.format["columns"])[:]
    if is_instance(data, "datasets.arrow_dataset", "Column"):
        if is_instance(data.source, "datasets", "Dataset"):
            return data.source.with_format("arrow", [data.column_name])[:].column(0)
        return data[:]
    return data


def _of_column(column: Any) -> Any:
    """An Arrow column of vectors as a matrix, and any other as a list."""
    import pyarrow as pa

    from torchbnp.io import cells, typed

    described = cells.describe("vector", column.slice(0, typed.HEAD_ROWS))
    if described.kind == "vector":
        return open_frame(pa.table({"vector": column}), ReadOptions(missing=True)).read()
    if cells.is_text(cells.plain(column.slice(0, 0)).type):
        return [text or "" for text in column.to_pylist()]
    return column.to_pylist()


def _with_its_names(rows: Any, options: ReadOptions) -> Any:
    """The bare values of a frame like the one that a model was fitted to, with just the columns that it took."""
    layout = options.expected
    if layout is None or layout.header is None or rows.ndim != 2 or rows.shape[1] != len(layout.header):
        return rows
    holds_objects = isinstance(rows, np.ndarray) and rows.dtype == object
    places, absent = matching(layout.sources or (), layout.header)
    if absent or (rows.shape[1] == options.width and not holds_objects):
        return rows
    if len(places) < len(layout.header):
        unused = [name for index, name in enumerate(layout.header) if index not in places]
        warn(
            f"the array has {len(layout.header)} columns, as the table had that the model was fitted to, so they are "
            f"taken to be the same, and {listed(unused)} left out; pass the table itself to match them by name"
        )
    if not (holds_objects or layout.levels):
        return rows[:, places]

    import pyarrow as pa

    from torchbnp.io import cells

    return pa.table([cells.from_objects(rows[:, place].tolist()) for place in places], layout.sources)
