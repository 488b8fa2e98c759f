"""CSV, TSV and their relatives. Python's csv module cuts the lines into cells, and Arrow converts the numbers."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbnp.errors import DataError
from torchbnp.io import columns, dialect
from torchbnp.io.spool import Spool
from torchbnp.io.tables import ReadOptions, Schema, Table

_BLOCK_CELLS = 2**18
_TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)


def _numbers(cells: Any, decimal: str) -> np.ndarray:
    """Strings as float64, with NaN for any that is not a number."""
    if decimal == ".":
        try:
            return cells.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            pass
    group = "[" + ("," if decimal == "." else ".") + " '\u2019\u00a0\u202f\u2009]"
    cells = pc.replace_substring(cells, "\u2212", "-")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    valid = pc.match_substring_regex(cells, rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$")
    plain = pc.replace_substring(pc.replace_substring_regex(cells, group + r"|^\+", ""), decimal, ".")
    return pc.if_else(valid, plain, "nan").cast(pa.float64()).to_numpy()


def read_text(name: str, path: Path, options: ReadOptions) -> Table:
    found = dialect.detect(name, path, options)
    roles = columns.assign(name, found.names, found.numeric, dialect.counts_rows(found), options)
    decimal = dialect.decimal_mark(name, found, roles.features, options.decimal)
    width, notes = len(found.names), found.notes + roles.notes

    def fitted(line: int, cells: list[str]) -> list[str]:
        if len(cells) <= max(roles.features) or any(cells[width:]):
            column = min(len(cells), width) + 1
            raise DataError(f"{name}: line {line}, column {column}: the line has {len(cells)} cells, not {width}")
        return (cells + [""] * width)[:width]

    def blocks() -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
        with path.open(encoding=found.encoding, newline=None) as file:
            above = found.first_line - 1
            rows = dialect.records(itertools.islice(file, above, None), found.delimiter)
            while block := list(itertools.islice(rows, max(1, _BLOCK_CELLS // width))):
                # Files that were joined end to end repeat their header.
                block = [(line + above, cells) for line, cells in block if cells != found.names]
                while block and any(_TOTAL.fullmatch(cell) for cell in block[-1][1][:2]):
                    notes.append(f"line {block.pop()[0]} is taken as a total, and left out")
                flat = [cells if len(cells) == width else fitted(line, cells) for line, cells in block]
                cells = pa.array(list(itertools.chain.from_iterable(flat)), pa.string())
                starts = np.arange(len(block)) * width
                values = _numbers(cells.take((starts[:, None] + roles.features).ravel()), decimal)
                values = values.reshape(len(block), len(roles.features))
                if not np.isfinite(values).all():
                    row, column = np.argwhere(~np.isfinite(values))[0]
                    at = roles.features[column]
                    cause = f"{flat[row][at]!r} is not a finite number" if flat[row][at] else "the cell is empty"
                    label = f" ({found.names[at]!r})" if found.has_header else ""
                    raise DataError(f"{name}: line {block[row][0]}, column {at + 1}{label}: {cause}")
                yield values, {role: cells.take(starts + at) for role, at in roles.named.items()}

    names = [found.names[at] for at in roles.features] if found.has_header else None
    named = {role: found.names[at] or "index" for role, at in roles.named.items()}
    return Spool(name, Schema(0, len(roles.features), names, named, notes), blocks())
