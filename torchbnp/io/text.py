"""CSV, TSV and their relatives. Python's csv module cuts the lines into cells, and Arrow converts the numbers."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from torchbnp.errors import DataError
from torchbnp.io import cells, dialect
from torchbnp.io.arrays import SKIP_ADVICE
from torchbnp.io.columns import Column
from torchbnp.io.records import Record, long_cells, records
from torchbnp.io.spool import Spool
from torchbnp.io.tables import ReadOptions, Table
from torchbnp.io.typed import Block, Conversion

_BLOCK_CELLS = 2**18
_MOST_TOTALS = 100  # with the empty rows around them
_TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)


def _may_be_total(row: list[str]) -> bool:
    return not any(row) or any(map(_TOTAL.fullmatch, row[:2]))


def _by_column(rows: list[list[str]], width: int, wanted: list[int]) -> dict[int, Any]:
    flat = pa.array(list(itertools.chain.from_iterable(rows)), pa.string())
    ordered = flat.take((np.array(wanted)[:, None] + np.arange(len(rows)) * width).ravel())
    return {column_index: ordered.slice(index * len(rows), len(rows)) for index, column_index in enumerate(wanted)}


def _columns(found: dialect.Dialect) -> list[Column]:
    width = len(found.names)
    head = _by_column([(row + [""] * width)[:width] for _, row in found.head], width, list(range(width)))
    together = pa.concat_arrays(list(head.values()))
    values = cells.numbers(together)
    if np.isinf(values).any():  # the decimal mark is not known yet
        values = np.where(np.isinf(values), cells.numbers(together, ","), values)
    columns = []
    for index, (name, numbers) in enumerate(zip(found.names, values.reshape(width, -1), strict=True)):
        mostly_numbers = np.isfinite(numbers).sum() > np.isinf(numbers).sum()
        column = None if found.numeric[index] and mostly_numbers else cells.describe(name, head[index])
        if column is None or (column.kind != "vector" and (found.numeric[index] or mostly_numbers)):
            column = cells.number_column(name, numbers)
        columns.append(column)
    if width > 1 and dialect.counts_rows(found):
        columns[0] = replace(columns[0], kind="index")
    return columns


class _BlockReader:
    """The rows of a file, in blocks."""

    def __init__(self, found: dialect.Dialect, conversion: Conversion, options: ReadOptions):
        self._found = found
        self._conversion = conversion
        self._skipping = options.bad_rows == "skip"
        self._width = len(found.names)
        self._sums = np.zeros(conversion.schema().n_columns)
        self._count = 0
        self._gaps = self._skipping or options.missing  # then a row of empty cells is a row, and gets its label
        self.notes = list(found.notes)

    def _fitted(self, line: int, row: list[str]) -> list[str]:
        width = self._width
        roles = self._conversion.roles
        if len(row) > max(roles.features or roles.named.values()) and not any(row[width:]):
            return (row + [""] * width)[:width]
        if self._skipping and roles.features:
            return ["damaged" if index in roles.features else "".join(row[index : index + 1]) for index in range(width)]
        cause = f"line {line}, column {min(len(row), width) + 1}: the line has {len(row)} cells, not {width}"
        cause += f", and starts with {row[0][:30]!r}"
        advice = SKIP_ADVICE if roles.features else "a text that holds the delimiter must be in quotes"
        raise DataError(f"{self._conversion.name}: {cause}; {advice}")

    def _cells(self, block: list[Record]) -> dict[int, Any]:
        rows = [row if len(row) == self._width else self._fitted(line, row) for line, row in block]
        return _by_column(rows, self._width, self._conversion.wanted)

    def _converted(self, block: list[Record]) -> Block:
        def place(row: int, index: int) -> str:
            label = f" ({self._found.names[index]!r})" if self._found.has_header else ""
            return f"line {block[row][0]}, column {index + 1}{label}"

        values, texts = self._conversion.block(self._cells(block), place)
        self._sums = self._sums + np.nansum(values, 0, where=~np.isinf(values))
        self._count = self._count + len(values)
        return values, texts

    def _is_total(self, row: list[str]) -> bool:
        """In small letters "total" may be a word with its vector, so the numbers must bear it out."""
        if not re.fullmatch("[a-z]+", next(filter(_TOTAL.fullmatch, row[:2]))):
            return True
        block = _by_column([(row + [""] * self._width)[: self._width]], self._width, self._conversion.wanted)
        values = self._conversion.values(block)[0]
        return not np.isfinite(values).all() or any(
            np.allclose(values, self._sums / divisor, rtol=0.01, atol=0.006) for divisor in (1, max(self._count, 1))
        )

    def blocks(self, path: Path) -> Iterator[Block]:
        found = self._found
        size = max(1, _BLOCK_CELLS // max(self._width, len(self._sums), 16))
        with path.open(encoding=found.encoding, newline=None) as file:
            above = found.first_line - 1
            every = records(itertools.islice(file, above, None), found.delimiter, self._gaps)
            # Files that were joined end to end repeat their header.
            rows = ((line + above, row) for line, row in every if row != found.header)
            last: list[Record] = []  # rows that are totals, unless more rows follow
            while fresh := list(itertools.islice(rows, size)):
                block = last + fresh
                last = []
                while block and len(last) < _MOST_TOTALS and _may_be_total(block[-1][1]):
                    last.insert(0, block.pop())
                if block:
                    yield self._converted(block)
        while (filled := [record for record in last if any(record[1])]) and self._is_total(filled[-1][1]):
            self.notes.append(f"line {filled[-1][0]} is taken as a total, and left out")
            last.remove(filled[-1])
        if last:
            yield self._converted(last)


def read_text(name: str, path: Path, options: ReadOptions) -> Table:
    with long_cells():
        found = dialect.detect(name, path, options)
        columns = _columns(found)
        conversion = Conversion(name, columns, options, found.has_header)
        roles = conversion.roles
        numbers = [
            index for index in roles.features if columns[index].kind != "vector" and index not in roles.categorical
        ]
        conversion.decimal = dialect.decimal_mark(name, found, numbers, options.decimal)
        rows = _BlockReader(found, conversion, options)
        table = Spool(name, conversion.schema(), rows.blocks(path))
    table.schema.notes = rows.notes
    table.schema.flat = len(columns) == table.schema.n_columns == 1 and not found.has_header
    return table
