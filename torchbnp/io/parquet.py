"""Parquet, with embeddings as separate columns or as lists."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from torchbnp.errors import DataError
from torchbnp.io import columns
from torchbnp.io.spool import Spool
from torchbnp.io.tables import Concatenation, ReadOptions, Schema, Table


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _is_number(kind: pa.DataType) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(kind) for test in tests)


def _values(name: str, label: str, column: Any, width: int, first_row: int) -> np.ndarray:
    """One column as (n, width) numbers."""

    def refuse(marks: Any, cause: str, per_row: int = 1) -> None:
        if (at := pc.index(marks, True).as_py()) >= 0:
            raise DataError(f"{name}: row {first_row + at // per_row}, column {label!r} {cause}")

    refuse(column.is_null(), "is empty")
    if _is_list(column.type):
        refuse(pc.not_equal(pc.list_value_length(column), width), f"does not hold {width} values as the first row does")
        column = column.flatten()
    if not _is_number(column.type):
        raise DataError(f"{name}: column {label!r} holds {column.type} values, not numbers")
    if column.type not in (pa.float16(), pa.float32()):
        column = column.cast(pa.float64(), safe=False)
    values = column.to_numpy(zero_copy_only=False).reshape(-1, width)
    refuse(pa.array(~np.isfinite(values).all(1)), "holds an empty, NaN or infinite value")
    return values


def read_parquet(name: str, path: Path, options: ReadOptions) -> Table:
    with pq.ParquetFile(path) as file:
        fields, head = file.schema_arrow, next(file.iter_batches(64), None)
        sizes = [file.metadata.row_group(index).num_rows for index in range(file.num_row_groups)]
    if head is None:
        raise DataError(f"{name} has no rows")
    lists = [_is_list(f.type) and _is_number(f.type.value_type) for f in fields]
    index = [n for n in (fields.pandas_metadata or {}).get("index_columns", []) if isinstance(n, str)]
    numeric = [(own or _is_number(f.type)) and f.name not in index for f, own in zip(fields, lists, strict=True)]
    roles = columns.assign(name, fields.names, numeric, False, options)
    features, notes = roles.features, roles.notes
    if options.columns is None and any(lists[at] for at in features):
        # Numbers beside an embedding describe the row (a year, a length); they are not more of its dimensions.
        notes += [
            f"column {fields.names[at]!r} is not clustered: there is a list column" for at in features if not lists[at]
        ]
        features = [at for at in features if lists[at]]
    widths = [len(head.column(at)[0].as_py() or [None]) if lists[at] else 1 for at in features]
    names = None if any(lists[at] for at in features) else [fields.names[at] for at in features]
    schema = Schema(0, sum(widths), names, {role: fields.names[at] for role, at in roles.named.items()}, notes)
    wanted = [fields.names[at] for at in {*features, *roles.named.values()}]

    def blocks(group: int) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
        row = sum(sizes[:group])
        with pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            for batch in file.iter_batches(max(1, 2**21 // schema.n_columns), [group], wanted):
                labels = [fields.names[at] for at in features]
                pieces = [_values(name, n, batch[n], width, row) for n, width in zip(labels, widths, strict=True)]
                yield np.hstack(pieces), {role: batch[label].cast(pa.string()) for role, label in schema.roles.items()}
                row += batch.num_rows

    open_group = functools.cache(lambda group: Spool(name, replace(schema), blocks(group)))
    return Concatenation(name, [(name, replace(schema, n_rows=size)) for size in sizes], open_group)
