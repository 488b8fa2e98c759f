"""Tables as CSV, in which text stays text."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbnp.io.atomic import replacing

_PLAIN_NUMBER = r"^[-+]?\d+(\.\d+)?([eE][-+]?\d+)?$"
_FORMULA = r"^([\s\pZ\pC]*[=+\-@]|[\t\r])"
# Where the comma is the decimal mark, a spreadsheet would begin a new cell after a bare semicolon.
_NEEDS_QUOTES = r'[",;\t\r\n]'
_GUARD = re.compile(r"^'(?=\s*[=+\-@])")  # the apostrophe before a formula
_EXACT_POWERS = 22  # the powers of ten that float64 holds exactly


def write(path: Path, table: pa.Table) -> None:
    with replacing(path) as file:
        file.write(header(table.column_names) + lines(table))


def read(path: Path, wanted: Sequence[str]) -> list[dict[str, str]]:
    """The ``wanted`` cells of each line of a file that ``write`` made, and that a spreadsheet may have saved since."""
    try:
        text = path.read_bytes().decode("utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not in UTF-8; save it as 'CSV UTF-8'") from None
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    try:
        rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read: {error}") from error
    names = [name.strip().casefold() for name in rows[0]] if rows else []
    absent = [name for name in wanted if name not in names]
    if absent:
        raise ValueError(f"{path} has no column {absent[0]!r}")
    found = []
    for number, row in enumerate(rows[1:], 2):
        if any(row[len(names) :]):
            raise ValueError(f"line {number} of {path} has too many cells; put quotes round a text that has commas")
        cells = dict(zip(names, row, strict=False))
        if any(row):
            found.append({name: _GUARD.sub("", cells.get(name, "")) for name in wanted})
    return found


def header(names: list[str]) -> bytes:
    cells = _cells(pa.array(names, pa.string()))
    return (",".join(cells.to_pylist()) + "\n").encode()


def lines(table: pa.Table) -> bytes:
    """A line for each row."""
    if not table.num_rows:
        return b""
    columns = [_cells(column.combine_chunks()) for column in table.columns]
    rows = pc.binary_join_element_wise(*columns, ",")
    text = pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "\n")[0]
    return text.as_buffer().to_pybytes() + b"\n"


def rounded(values: np.ndarray, digits: int) -> np.ndarray:
    """To so many significant digits, in float64."""
    values = values.astype(np.float64)
    with np.errstate(all="ignore"):
        decimals = digits - 1 - np.floor(np.log10(np.abs(values)))
        # Two factors, since the negative powers of ten are not exact.
        up = 10 ** np.maximum(decimals, 0)
        down = 10 ** np.maximum(-decimals, 0)
        nearest = np.round(values * up / down) * down / up
        return np.where(np.abs(decimals) <= _EXACT_POWERS, nearest, values)


def number_texts(values: pa.Array, digits: int = 7) -> pa.Array:
    is_null = values.is_null().to_numpy(zero_copy_only=False)
    numbers = rounded(values.to_numpy(zero_copy_only=False), digits)
    return pa.array(numbers, mask=is_null).cast(pa.string())


def _cells(column: pa.Array) -> pa.Array:
    if pa.types.is_string(column.type):
        return _quoted(_without_formulas(column.fill_null("")))
    if pa.types.is_floating(column.type):
        return number_texts(column).fill_null("")
    return column.cast(pa.string()).fill_null("")


def _without_formulas(texts: pa.Array) -> pa.Array:
    """Anything that a spreadsheet would run as a formula gets an apostrophe in front."""
    is_formula = pc.match_substring_regex(texts, _FORMULA)
    if not pc.any(is_formula).as_py():
        return texts
    is_formula = pc.and_not(is_formula, pc.match_substring_regex(texts, _PLAIN_NUMBER))
    return pc.if_else(is_formula, pc.binary_join_element_wise("'", texts, ""), texts)


def _quoted(texts: pa.Array) -> pa.Array:
    needs_quotes = pc.match_substring_regex(texts, _NEEDS_QUOTES)
    if not pc.any(needs_quotes).as_py():
        return texts
    escaped = pc.replace_substring(texts, '"', '""')
    return pc.if_else(needs_quotes, pc.binary_join_element_wise('"', escaped, '"', ""), texts)
