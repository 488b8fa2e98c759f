"""Formats of one row a line: JSON Lines, and the text of word2vec and GloVe. A rank parses only the blocks it needs."""

import codecs
import functools
import io
import itertools
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from torchbnp.errors import DataError
from torchbnp.io import cells, dialect, json_layouts
from torchbnp.io.arrays import SKIP_ADVICE
from torchbnp.io.binary import Scratch
from torchbnp.io.columns import Column
from torchbnp.io.spool import Spool
from torchbnp.io.tables import Concatenation, NoRows, ReadOptions, Table
from torchbnp.io.typed import HEAD_ROWS, Conversion

_BLOCK_BYTES = 2**23
_REAL = re.compile(rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class _Lines:
    """A file's lines that are not blank, as UTF-8, in blocks. ``skipped`` lines at its start are no rows."""

    def __init__(self, name: str, path: Path | Scratch, options: ReadOptions, skipped: int = 0):
        self.name = name
        self.notes = list[str]()
        self._source = path  # a scratch file lasts only while it is held
        self._path = path if isinstance(path, Path) else path.path
        encoding = options.encoding or dialect.encoding_of(name, self._path, self.notes, options.rules)
        if codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig"):
            self._source = Scratch()
            with self._path.open(encoding=encoding) as text, self._source.path.open("w", encoding="utf-8") as copy:
                copy.writelines(text)
            self._path = self._source.path
        self._spans = []
        self.sizes = []
        self._first_lines = []
        with self._path.open("rb") as file:
            file.seek(3 if file.read(3) == codecs.BOM_UTF8 else 0)
            line = 1 + sum(1 for _ in itertools.islice(file, skipped))
            while block := file.read(_BLOCK_BYTES) + file.readline():
                lines = block.splitlines()
                self._spans.append((file.tell() - len(block), len(block)))
                self.sizes.append(sum(map(bool, map(bytes.strip, lines))))
                self._first_lines.append(line)
                line += len(lines)
        if not any(self.sizes):
            raise NoRows(name)

    def block(self, index: int) -> dict[int, bytes]:
        """The lines by their numbers."""
        offset, length = self._spans[index]
        with self._path.open("rb") as file:
            file.seek(offset)
            lines = enumerate(map(bytes.strip, file.read(length).splitlines()), self._first_lines[index])
        return {number: line for number, line in lines if line}

    def table(self, conversion: Conversion, parse: Callable[[dict[int, bytes]], Mapping[int, Any]]) -> Table:
        @functools.cache
        def piece(index: int) -> Table:
            lines = self.block(index)

            def place(row: int, column_index: int) -> str:
                return f"line {list(lines)[row]}, column {conversion.columns[column_index].name!r}"

            return Spool(self.name, conversion.schema(), [conversion.block(parse(lines), place)])

        table = Concatenation(self.name, [(self.name, conversion.schema(size)) for size in self.sizes], piece)
        table.schema.notes += self.notes
        return table


def _as_json_lines(name: str, path: Path, options: ReadOptions, notes: list[str]) -> Path | Scratch:
    """The file itself, unless it is one JSON document that holds rows."""
    with path.open("rb") as file:
        first = file.readline().strip().removeprefix(codecs.BOM_UTF8)
        rest = file.read(4096).strip()
    if rest and first[-1:] in (b"}", b"]"):
        return path
    try:
        document = json.loads(path.read_bytes())
    except ValueError:
        return path
    if not name.lower().removesuffix(".gz").endswith(".json") and isinstance(document, dict):
        options = replace(options, rules=min(options.rules, 2))  # a lone line of JSON Lines is a row
    rows = json_layouts.rows_in(document, options, notes)
    if rows is None:
        return path
    scratch = Scratch()
    scratch.path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return scratch


def read_json_lines(name: str, path: Path, options: ReadOptions) -> Table:
    notes: list[str] = []
    lines = _Lines(name, _as_json_lines(name, path, options, notes), options)
    if options.header is not None and not any("data.header" in note for note in notes):
        raise DataError(f"data.header does not apply to {name}, whose rows are plain to see")
    lines.notes += notes

    def record(number: int, line: bytes) -> dict[str, Any] | None:
        try:
            value = json.loads(line)
        except (ValueError, RecursionError) as error:
            if options.bad_rows == "skip":
                return None
            advice = f"; {SKIP_ADVICE}" if number > 1 else ""  # the first line may begin one whole document
            raise DataError(f"{name}: line {number} is not JSON ({error}){advice}") from error
        return value if isinstance(value, dict) else {"vector" if isinstance(value, list) else "text": value}

    first = itertools.islice(lines.block(next(index for index, n in enumerate(lines.sizes) if n)).items(), HEAD_ROWS)
    head = [row for row in itertools.starmap(record, first) if row is not None]
    keys = list(dict.fromkeys(key for row in head for key in row))
    arrays = [cells.from_objects([row.get(key) for row in head]) for key in keys]
    columns = [cells.unquoted(cells.describe(key, array)) for key, array in zip(keys, arrays, strict=True)]
    conversion = Conversion(name, columns, options)
    schema = pa.schema([(keys[index], arrays[index].type) for index in conversion.wanted])
    parsing = pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore")

    def parse(block: dict[int, bytes]) -> dict[int, Any]:
        if all(line.startswith(b"{") for line in block.values()):
            try:
                text = b"\n".join(block.values())
                table = pyarrow.json.read_json(
                    io.BytesIO(text), pyarrow.json.ReadOptions(False, len(text) + 1), parsing
                )
                if table.num_rows == len(block):
                    return {index: table[keys[index]] for index in conversion.wanted}
            except pa.ArrowException:
                pass
        # Arrow stops at a line that is damaged or of other types, and cannot say which.
        damaged = {keys[conversion.holder(index)]: "damaged" for index in conversion.roles.features}
        rows = [damaged if row is None else row for row in itertools.starmap(record, block.items())]
        return {index: cells.from_objects([row.get(keys[index]) for row in rows]) for index in conversion.wanted}

    return lines.table(conversion, parse)


def word_vector_shape(path: Path) -> tuple[int | None, int] | None:
    """If each line is a word and then numbers: the rows that a first line declares, if any, and the width."""
    with path.open("rb") as file:
        head = [file.readline(2**20).removeprefix(codecs.BOM_UTF8).rstrip() for _ in range(30)]
    rows = [line.split(b" ") for line in head if line]
    declared = len(rows) > 1 and len(rows[0]) == 2 and all(map(bytes.isdigit, rows[0]))
    if declared and len(rows[1]) == int(rows[0][1]) + 1 > 2:
        return int(rows[0][0]), int(rows[0][1])
    width = len(rows[0]) - 1 if rows else 0
    if width < 2 or any(len(row) != width + 1 for row in rows[:10]) or not any(b"." in cell for cell in rows[0][1:]):
        return None
    numeric = all(_REAL.fullmatch(cell) for row in rows[:10] for cell in row[1:])
    words = sum(re.search(rb"[^-+\d.,;eE\t]", row[0]) is not None for row in rows)
    delimited = all(re.search(rb"[,;\t]", row[0]) for row in rows)
    quoted = all(len(row[0]) > 2 and row[0][:1] == row[0][-1:] == b'"' for row in rows)
    return (None, width) if numeric and 2 * words > len(rows) and not delimited and not quoted else None


def read_word_vectors(name: str, path: Path, options: ReadOptions) -> Table:
    shape = word_vector_shape(path)
    if shape is None:
        raise DataError(f"{name} is not word2vec text: each line should be a word and then its numbers")
    declared, width = shape
    lines = _Lines(name, path, options, skipped=declared is not None)
    if declared not in (None, sum(lines.sizes)):
        raise DataError(f"{name} declares {declared} words but holds {sum(lines.sizes)}; it may be cut short")
    columns = [Column("word", "text"), Column("vector", "vector", np.array([0.5]), width)]

    def parse(block: dict[int, bytes]) -> dict[int, Any]:
        text = pa.array([line.decode(errors="replace") for line in block.values()])
        # From the right, since a word may hold spaces.
        parts = pc.split_pattern(text, " ", max_splits=width, reverse=True)
        return {0: pc.list_element(parts, 0), 1: pc.list_slice(parts, 1)}

    return lines.table(Conversion(name, columns, options), parse)
