"""DataFrames, Arrow tables and lists of texts, read by the same roles as files."""

import functools
import itertools
import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from torchbnp.errors import DataError
from torchbnp.io import documents, views
from torchbnp.io.arrays import as_tensor, is_instance
from torchbnp.io.columns import Column
from torchbnp.io.files import finished
from torchbnp.io.layout import Layout, listed
from torchbnp.io.older_rules import by_rules_that_fit
from torchbnp.io.tables import ArrayTable, ReadOptions, Table, category_role

_NAME = "the data"
_MOST_GAPS = 1000  # before the first of a list of texts


def is_frame(value: object) -> bool:
    kinds = ("pandas", "DataFrame"), ("polars", "DataFrame"), ("pyarrow", "Table"), ("pyarrow", "RecordBatch")
    return any(is_instance(value, *kind) for kind in (*kinds, ("anndata", "AnnData")))


def is_texts(value: Any) -> bool:
    """Whether ``value`` is a list, an array or a Series of strings."""
    is_column = getattr(value, "ndim", 0) == 1 and hasattr(value, "tolist")
    if not (isinstance(value, list | tuple) or is_column):
        return False
    return isinstance(next(itertools.dropwhile(_is_gap, itertools.islice(value, _MOST_GAPS)), None), str)


def _is_gap(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell)) or type(cell).__name__ == "NAType"


def arrow_of(series: Any) -> Any:
    """A pandas Series, or a NumPy array of objects."""
    import pyarrow as pa

    from torchbnp.io import cells

    if series.dtype == object:
        # Cells may be tensors or arrays of any shape, which Arrow does not take.
        values = np.asarray(series)
        shaped = any(getattr(cell, "ndim", 0) > 1 or hasattr(cell, "detach") for cell in values[:64])
        return cells.from_objects(
            [c.tolist() if hasattr(c, "tolist") else c for c in values] if shaped else values  # type: ignore[arg-type]
        )
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, TypeError):
        return cells.from_objects(series.tolist())


class _WithTexts(ArrayTable):
    """A frame's numbers, and the Series that has the text of each row."""

    def __init__(self, array: Any, texts: Any):
        super().__init__(_NAME, array)
        self._texts = texts

    def column(self, role: str, start: int, stop: int) -> list[str]:
        return [text if isinstance(text, str) else "" for text in self._texts.iloc[start:stop]]


def _of_pandas(frame: Any, options: ReadOptions) -> tuple[Table, dict[str, list[str]]]:
    """The table, and the declared levels of its categorical columns."""
    from torchbnp.io import cells, typed

    names = list(map(str, frame.columns))
    head = frame.iloc[: typed.HEAD_ROWS]
    dtypes = list(frame.dtypes)
    numeric = [index for index, dtype in enumerate(dtypes) if dtype.kind in "biuf" or not len(frame)]
    if options.expected == Layout(names, names) and len(numeric) == len(names):
        table = ArrayTable(_NAME, as_tensor(frame))  # the usual batch of a stream, with nothing left to decide
        table.schema.names = table.schema.sources = names
        return table, {}
    values = dict(zip(numeric, head.iloc[:, numeric].to_numpy(np.float64, na_value=np.nan).T, strict=True))
    columns = []
    declared = {}
    for index, name in enumerate(names):
        if isinstance(dtypes[index], sys.modules["pandas"].CategoricalDtype):
            columns.append(Column(name, "category"))
            levels = cells.texts(cells.plain(arrow_of(dtypes[index].categories.to_series())))
            declared[name] = views.level_names(levels).unique().to_pylist()
        elif index in values:
            columns.append(cells.number_column(name, values[index]))
        else:
            columns.append(cells.describe(name, arrow_of(head.iloc[:, index])))
    if options.expected == Layout() and len(numeric) == len(names) == options.width:
        options = replace(options, columns=names if len(set(names)) == len(names) else None)  # as a bare array
    conversion = typed.Conversion(_NAME, columns, options)
    features = conversion.roles.features
    if not features or conversion.roles.categorical or not set(features) <= set(numeric):
        return typed.Converted(
            conversion, {index: arrow_of(frame.iloc[:, index]) for index in conversion.wanted}
        ), declared
    if "text" in conversion.roles.named:
        table = _WithTexts(as_tensor(frame.iloc[:, features]), frame.iloc[:, conversion.roles.named["text"]])
    else:
        table = ArrayTable(_NAME, as_tensor(frame.iloc[:, features]))
    schema = conversion.schema(len(frame))
    table.schema = replace(schema, roles={role: name for role, name in schema.roles.items() if role == "text"})
    return table, declared


def _of_anndata(cells: Any, options: ReadOptions) -> Table:
    """Its ``X``, with the genes as the columns' names."""
    x = cells.X
    if x is None:
        raise DataError(f"the AnnData has no X; pass another matrix, such as one of obsm: {listed(list(cells.obsm))}")
    table = ArrayTable(_NAME, x.to_memory() if hasattr(x, "to_memory") else x)
    table.schema.names = table.schema.sources = list(map(str, cells.var_names))
    return views.select(table, options)


def open_frame(frame: Any, options: ReadOptions) -> Table:
    return by_rules_that_fit(functools.partial(_open_frame, frame), options)


def _open_frame(frame: Any, options: ReadOptions) -> Table:
    if is_instance(frame, "anndata", "AnnData"):
        return finished(_of_anndata(frame, options), options)
    if is_texts(frame):
        return finished(documents.from_strings(_NAME, frame, options), options)
    if is_instance(frame, "pandas", "DataFrame"):
        table, declared = _of_pandas(frame, options)
    else:
        import pyarrow as pa

        from torchbnp.io import typed

        arrow = frame.to_arrow() if hasattr(frame, "to_arrow") else frame
        declared = {}
        columns = typed.columns_of(arrow, typed.pandas_index(arrow.schema))
        for index, field in enumerate(arrow.schema):
            if pa.types.is_dictionary(field.type):
                columns[index] = Column(field.name, "category")
        conversion = typed.Conversion(_NAME, columns, options)
        table = typed.Converted(conversion, {index: arrow.column(index) for index in conversion.wanted})
    schema = table.schema
    if options.expected is None and declared and schema.categorical:
        # In the frame's own order, so that the codes are those of ``cat.codes``.
        found = views.levels_in(table)
        for index in schema.categorical:
            found[index] = declared.get(schema.roles[category_role(index)], found[index])
        options = replace(options, expected=replace(schema.layout, levels=found))
    return finished(table, options)
