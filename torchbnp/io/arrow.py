"""Arrow and Feather files, and the streams that Hugging Face's datasets saves."""

import itertools
import mmap
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from torchbnp.io.spool import Spool
from torchbnp.io.tables import Concatenation, NoRows, ReadOptions, Table
from torchbnp.io.typed import Block, Conversion, Converted, columns_of, pandas_index


class _Mapped(Concatenation):
    """Batches of a mapped file. The pages are given back after each read, so that memory stays bounded."""

    release: Callable[[], None]

    def _read(self, start: int, stop: int) -> Any:
        rows = super()._read(start, stop)  # a copy, since the mapping is read-only
        self.release()
        return rows


def _blocks(conversion: Conversion, batches: Iterable[Any], row: int, release: Callable[[], None]) -> Iterator[Block]:
    for batch in batches:
        for start in range(0, batch.num_rows, conversion.block_rows):
            piece = batch.slice(start, conversion.block_rows)
            yield conversion.block(
                {index: piece.column(index) for index in conversion.wanted}, conversion.at_row(row + start)
            )
        row += batch.num_rows
        release()


def read_arrow(name: str, path: Path, options: ReadOptions) -> Table:
    with path.open("rb") as file:
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    whole = pa.py_buffer(mapping)

    def release() -> None:
        if hasattr(mapping, "madvise"):
            mapping.madvise(mmap.MADV_DONTNEED)

    indexed = mapping[:6] == b"ARROW1"
    reader = pa.ipc.open_file(whole) if indexed else pa.ipc.open_stream(whole)
    every = map(reader.get_batch, range(reader.num_record_batches)) if indexed else reader
    batches = (batch for batch in every if batch.num_rows)
    head = next(batches, None)
    if head is None:
        raise NoRows(name)
    conversion = Conversion(name, columns_of(head, pandas_index(head.schema)), options)
    buffers = [
        buffer
        for column_index in conversion.wanted
        for buffer in head.column(column_index).buffers()
        if buffer and buffer.size
    ]
    compressed = any(not 0 <= buffer.address - whole.address < whole.size for buffer in buffers)
    if compressed and not indexed:
        return Spool(name, conversion.schema(), _blocks(conversion, itertools.chain([head], batches), 0, release))
    if compressed:
        smallest = min(range(head.num_columns), key=lambda column_index: head.column(column_index).nbytes)
        narrow = pa.ipc.open_file(whole, options=pa.ipc.IpcReadOptions(included_fields=[smallest]))
        batches = map(narrow.get_batch, range(reader.num_record_batches))  # type: ignore[assignment]
    else:
        batches = itertools.chain([head], batches)  # type: ignore[assignment]
    held = []
    sizes = []
    for batch in batches:
        sizes.append(batch.num_rows)
        if not compressed:
            held.append(batch)
        release()
    starts = [0, *itertools.accumulate(sizes)]
    latest: dict[int, Table] = {}
    spools: dict[int, Table | None] = {}

    def piece(index: int) -> Table:
        known = latest.get(index) or spools.get(index)
        if known is not None:
            return known
        latest.clear()
        batch = reader.get_batch(index) if compressed else held[index]
        if compressed and index in spools:
            # It is wanted again, so the reading is not in order, and would unpack it for every minibatch.
            spools[index] = spool = Spool(
                name, conversion.schema(), _blocks(conversion, [batch], starts[index], release)
            )
            return spool
        spools[index] = None
        latest[index] = Converted(
            conversion, {column_index: batch.column(column_index) for column_index in conversion.wanted}, starts[index]
        )
        return latest[index]

    table = _Mapped(name, [(name, conversion.schema(size)) for size in sizes], piece)
    table.release = release
    return table
