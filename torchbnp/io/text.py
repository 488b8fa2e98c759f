"""CSV, TSV and their relatives. Python's csv module cuts the lines into cells, and Arrow converts the numbers."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbnp.errors import DataError
from torchbnp.io import asides, cells, dialect, study
from torchbnp.io.arrays import SKIP_ADVICE, are_accidents
from torchbnp.io.columns import Column
from torchbnp.io.layout import listed
from torchbnp.io.records import Record, long_cells, records
from torchbnp.io.spool import Spool
from torchbnp.io.tables import ReadOptions, Table
from torchbnp.io.typed import Block, Conversion

_BLOCK_CELLS = 2**18
_MOST_LAST_LINES = 100  # of totals and footnotes, with the empty rows around them
_NOT_PLAIN = rf"[^-+\d.,eE]|{study.CODE}"


def _by_column(rows: list[list[str]], width: int, wanted: list[int]) -> dict[int, Any]:
    flat = pa.array(list(itertools.chain.from_iterable(rows)), pa.string())
    ordered = flat.take((np.array(wanted)[:, None] + np.arange(len(rows)) * width).ravel())
    return {column_index: ordered.slice(index * len(rows), len(rows)) for index, column_index in enumerate(wanted)}


def _columns(found: dialect.Dialect, options: ReadOptions) -> list[Column]:
    width = len(found.names)
    rows = asides.surely_data(found) if options.rules > 2 and any(found.numeric) else [row for _, row in found.head]
    head = _by_column([(row + [""] * width)[:width] for row in rows], width, list(range(width)))
    together = pa.concat_arrays(list(head.values()))
    values = cells.numbers(together)
    if np.isinf(values).any():  # the decimal mark is not known yet
        values = np.where(np.isinf(values), cells.numbers(together, ","), values)
    # Fractions that were read need no closer look, and wide files hold little else.
    not_plain = np.isinf(values) | (values == np.floor(values))
    not_plain[not_plain] = pc.match_substring_regex(together.filter(not_plain), _NOT_PLAIN)
    worth_study = not_plain.reshape(width, -1).any(1)
    columns = []
    for index, (name, numbers) in enumerate(zip(found.names, values.reshape(width, -1), strict=True)):
        mostly_numbers = np.isfinite(numbers).sum() > np.isinf(numbers).sum()
        column = None if found.numeric[index] and mostly_numbers else cells.describe(name, head[index])
        if column is None or (column.kind != "vector" and (found.numeric[index] or mostly_numbers)):
            column = cells.number_column(name, numbers)
            if worth_study[index]:
                column = replace(column, cells=head[index])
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
        self._n_features = conversion.schema().n_columns
        self._sums = asides.Sums(self._n_features)
        self._as_before = options.repeats_old_run
        self._gaps = self._skipping or options.missing  # then a row of empty cells is a row, and gets its label
        self.notes = list(found.notes)
        self._left_out: dict[str, list[int]] = defaultdict(list)  # lines, by what they are taken as

    def _fitted(self, line: int, row: list[str], block: list[Record]) -> list[str]:
        width = self._width
        roles = self._conversion.roles
        if len(row) > max(roles.features or roles.named.values()) and not any(row[width:]):
            return (row + [""] * width)[:width]
        if self._skipping and roles.features:
            return ["damaged" if index in roles.features else "".join(row[index : index + 1]) for index in range(width)]
        cause = f"line {line}, column {min(len(row), width) + 1}: the line has {len(row)} cells, not {width}"
        cause += f", and starts with {row[0][:30]!r}"
        advice = "a text that holds the delimiter must be in quotes"
        if roles.features and are_accidents(sum(len(other) == len(row) for _, other in block), len(block)):
            advice = SKIP_ADVICE
        raise DataError(f"{self._conversion.name}: {cause}; {advice}")

    def _cells(self, block: list[Record]) -> dict[int, Any]:
        rows = [row if len(row) == self._width else self._fitted(line, row, block) for line, row in block]
        return _by_column(rows, self._width, self._conversion.wanted)

    def _converted(self, block: list[Record]) -> Block:
        def place(row: int, index: int) -> str:
            label = f" ({self._found.names[index]!r})" if self._found.has_header else ""
            return f"line {block[row][0]}, column {index + 1}{label}"

        return self._conversion.block(self._cells(block), place)

    def _values(self, rows: list[list[str]]) -> np.ndarray:
        """Their features, unchecked."""
        padded = [(row + [""] * self._width)[: self._width] for row in rows]
        return self._conversion.values(_by_column(padded, self._width, self._conversion.wanted))

    def _without_subtotals(self, block: list[Record]) -> Block:
        """Converted, and added to the sums."""
        named = asides.named_like_totals(block) if self._n_features and not self._as_before else []
        if not named:
            converted = self._converted(block)
            self._sums.add(converted[0])
            return converted

        values = self._values([row for _, row in block])
        kept = np.ones(len(block), bool)
        start = 0
        for index in named:
            self._sums.add(values[start:index])
            start = index
            if self._sums.bear_out(block[index][1], values[index]):
                self._sums.close_section()
                self._left_out["a total"].append(block[index][0])
                kept[index] = False
                start = index + 1
        self._sums.add(values[start:])
        return self._converted(list(itertools.compress(block, kept)))

    def _may_end_the_table(self, row: list[str]) -> bool:
        return not any(row) or asides.total_name(row) is not None or self._is_footnote(row)

    def _is_footnote(self, row: list[str]) -> bool:
        return bool(self._n_features) and asides.is_footnote(row, self._width) and not self._has_values(row)

    def _has_values(self, row: list[str]) -> bool:
        return bool(np.isfinite(self._values([row])).any())

    def _what_ends_the_table(self, row: list[str]) -> str | None:
        name = asides.total_name(row)
        if name is None:
            return "a footnote"
        # In small letters "total" may be a word with its vector, so the numbers must bear it out.
        values = self._values([row])[0]
        is_word = re.fullmatch("[a-z]+", name) and np.isfinite(values).all() and self._n_features
        return None if is_word and not self._sums.bear_out(row, values) else "a total"

    def blocks(self, path: Path) -> Iterator[Block]:
        found = self._found
        size = max(1, _BLOCK_CELLS // max(self._width, self._n_features, 16))
        header = found.header if self._as_before else asides.repeatable_header(found)
        with path.open(encoding=found.encoding, newline=None) as file:
            above = found.first_line - 1
            every = records(itertools.islice(file, above, None), found.delimiter, self._gaps)
            rows = ((line + above, row) for line, row in every if row != header)
            last: list[Record] = []  # lines that are no data, unless more rows follow
            while fresh := list(itertools.islice(rows, size)):
                block = last + fresh
                last = []
                while block and len(last) < _MOST_LAST_LINES and self._may_end_the_table(block[-1][1]):
                    last.insert(0, block.pop())
                if block:
                    yield self._without_subtotals(block)
        for line, row in reversed(last.copy()):
            if any(row):
                taken_as = self._what_ends_the_table(row)
                if taken_as is None:
                    break
                self._left_out[taken_as].append(line)
                last.remove((line, row))
        if last:
            yield self._converted(last)
        for taken_as, lines in self._left_out.items():
            self.notes.append(f"line {listed(sorted(lines))} is taken as {taken_as}, and left out")


def read_text(name: str, path: Path, options: ReadOptions) -> Table:
    with long_cells():
        found = dialect.detect(name, path, options)
        columns = _columns(found, options)
        conversion = Conversion(name, columns, options, found.has_header)
        roles = conversion.roles
        numbers = [
            index for index in roles.features if columns[index].kind != "vector" and index not in roles.categorical
        ]
        numbers = [index for index in numbers if index not in conversion.spellings or columns[index].kind == "number"]
        conversion.decimal = dialect.decimal_mark(name, found, numbers, options.decimal)
        rows = _BlockReader(found, conversion, options)
        table = Spool(name, conversion.schema(), rows.blocks(path))
    table.schema.notes += rows.notes
    table.schema.flat = len(columns) == table.schema.n_columns == 1 and not found.has_header
    return table
