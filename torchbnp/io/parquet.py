"""Parquet. A row group is decoded when its rows are first wanted."""

import functools
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from torchbnp.errors import DataError
from torchbnp.io.columns import Column
from torchbnp.io.spool import Spool
from torchbnp.io.stores import StorePath
from torchbnp.io.tables import Concatenation, NoRows, ReadOptions, Table
from torchbnp.io.typed import HEAD_ROWS, Block, Conversion, columns_of, pandas_index


def _open(path: Path, metadata: pq.FileMetaData | None = None) -> pq.ParquetFile:
    """With the ``metadata`` of an earlier opening, a row group on a store is fetched whole, in few requests."""
    if isinstance(path, StorePath):
        return pq.ParquetFile(path.open("rb"), metadata=metadata, buffer_size=2**20, pre_buffer=metadata is not None)
    return pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False)


def _partitions(name: str) -> dict[str, str]:
    """The columns that folders such as lang=en stand for."""
    found = {}
    for folder in Path(name).parents:
        key, equals, value = folder.name.partition("=")
        if not equals:
            break
        found[unquote(key)] = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
    return found


def read_parquet(name: str, path: Path, options: ReadOptions) -> Table:
    with _open(path) as file:
        fields = file.schema_arrow
        metadata = file.metadata if isinstance(path, StorePath) else None
        head = next(file.iter_batches(64), None)
        if head is not None and head.nbytes < 2**20:
            head = next(file.iter_batches(HEAD_ROWS))
        sizes = [file.metadata.row_group(index).num_rows for index in range(file.num_row_groups)]
    if head is None:
        raise NoRows(name)
    constants = {key: value for key, value in _partitions(name).items() if key not in fields.names}
    columns = columns_of(head, pandas_index(fields)) + [Column(key, "partition") for key in constants]
    conversion = Conversion(name, columns, options)
    names = {column_index: columns[column_index].name for column_index in conversion.wanted}
    stored = [label for label in names.values() if label not in constants]
    repeated = [label for label in stored if len(fields.get_all_field_indices(label)) > 1]
    if repeated:
        raise DataError(f"{name} has several columns named {repeated[0]!r}; give each its own name")

    def blocks(group: int) -> Iterator[Block]:
        row = sum(sizes[:group])
        try:
            with _open(path, metadata) as file:
                for batch in file.iter_batches(conversion.block_rows, [group], stored):
                    same = {key: pa.repeat(value, batch.num_rows) for key, value in constants.items()}
                    block = {
                        column_index: same[label] if label in same else batch[label]
                        for column_index, label in names.items()
                    }
                    yield conversion.block(block, conversion.at_row(row))
                    row += batch.num_rows
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"{name} cannot be read from row {row} on: {error}") from error

    open_group = functools.cache(lambda group: Spool(name, conversion.schema(), blocks(group)))
    return Concatenation(name, [(name, conversion.schema(size)) for size in sizes], open_group)
