"""Formats that can only be read from the start are parsed once, into a temporary file that can be read anywhere."""

import bisect
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa

from torchbnp.io.binary import Scratch
from torchbnp.io.tables import Schema, Table


class Spool(Table):
    """Keeps ``blocks``, each an (n, D) array with its text columns by role. ``schema.n_rows`` is counted here."""

    def __init__(self, name: str, schema: Schema, blocks: Iterable[tuple[np.ndarray, dict[str, Any]]]):
        self.name = name
        self.schema = schema
        self._starts = [0]
        self._values = Scratch()
        self._texts = Scratch()
        self._dtype = np.dtype(np.float64)
        layout = pa.schema([(role, pa.string()) for role in schema.roles])
        with (
            self._values.path.open("wb") as values,
            pa.ipc.new_file(str(self._texts.path), layout) as texts,
            ThreadPoolExecutor(1) as writer,  # one block is written while the next is decoded
        ):
            written = writer.submit(values.write, memoryview(b""))
            for block, columns in blocks:
                self._dtype = block.dtype if len(self._starts) == 1 else self._dtype
                written.result()
                written = writer.submit(
                    values.write, np.ascontiguousarray(block, self._dtype).reshape(-1).view(np.uint8).data
                )
                texts.write_batch(pa.record_batch([columns[role] for role in schema.roles], schema=layout))
                self._starts.append(self._starts[-1] + len(block))
            written.result()
        schema.n_rows = self._starts[-1]

    def _read(self, start: int, stop: int) -> Any:
        width = self.schema.n_columns
        offset = start * width * self._dtype.itemsize
        rows = max(stop - start, 0)
        return np.fromfile(self._values.path, self._dtype, rows * width, offset=offset).reshape(rows, width)

    def column(self, role: str, start: int, stop: int) -> list[str]:
        values: list[str] = []
        with pa.OSFile(str(self._texts.path)) as file:
            reader = pa.ipc.open_file(file)
            for index in range(bisect.bisect_right(self._starts, start) - 1, len(self._starts) - 1):
                begin = self._starts[index]
                if begin >= stop:
                    break
                values += reader.get_batch(index)[role][max(start - begin, 0) : stop - begin].fill_null("").to_pylist()
        return values
