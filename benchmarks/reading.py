"""Reading 1,000,000 × 384 embeddings: the rate beside pyarrow's own, and the peak memory."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import apart, header, medians, megabytes, row
from torchbnp.io.file_source import FileSource
from torchbnp.io.files import open_table
from torchbnp.io.tables import ReadOptions

ROWS, COLUMNS, BLOCK = 1_000_000, 384, 8192
FILES = {
    "parquet": "Parquet, one row group",
    "groups.parquet": "Parquet, row groups of 65,536",
    "arrow": "Arrow",
    "feather": "Feather, with LZ4",
}


def write(path: Path) -> None:
    values = np.random.default_rng(0).standard_normal(ROWS * COLUMNS, np.float32)
    vectors = pa.ListArray.from_arrays(np.arange(ROWS + 1, dtype=np.int32) * COLUMNS, values)
    table = pa.table({"id": pa.array(np.arange(ROWS)).cast(pa.string()), "embedding": vectors})
    if path.suffix == ".parquet":
        pq.write_table(table, path, row_group_size=65536 if "groups" in path.name else ROWS)
        return
    options = pa.ipc.IpcWriteOptions(compression="lz4" if path.suffix == ".feather" else None)
    with pa.ipc.new_file(str(path), table.schema, options=options) as file:
        file.write_table(table, 65536)


def by_pyarrow(path: Path) -> tuple[float, float]:
    start = time.perf_counter()
    if path.suffix == ".parquet":
        batches = pq.ParquetFile(path).iter_batches(BLOCK)
    else:
        reader = pa.ipc.open_file(pa.OSFile(str(path)))
        batches = map(reader.get_batch, range(reader.num_record_batches))
    assert sum(batch["embedding"].flatten().to_numpy().size for batch in batches) == ROWS * COLUMNS
    return time.perf_counter() - start, megabytes()


def by_torchbnp(path: Path) -> tuple[float, float]:
    start = time.perf_counter()
    source = FileSource(open_table(path, ReadOptions()), lambda x, first_row: None)
    assert sum(batch.x.numel() for batch in source.blocks(BLOCK)) == ROWS * COLUMNS
    return time.perf_counter() - start, megabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=FILES, default=list(FILES))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="where to keep the files, of 1.5 GB each, for another run")
    options = parser.parse_args()
    header("File", "pyarrow, s", "torchbnp, s", "Share of pyarrow's rate", "Peak MB")
    for name in options.only:
        with tempfile.TemporaryDirectory() as folder:
            if not (path := Path(options.folder or folder) / f"rows.{name}").exists():
                apart(write, path)
            runs = [(apart(by_pyarrow, path)[0], *apart(by_torchbnp, path)) for _ in range(options.repeats)]
        alone, ours, peak = medians(runs)
        row(FILES[name], alone, ours, alone / ours, peak)


if __name__ == "__main__":
    main()
