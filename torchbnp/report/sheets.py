"""Tables as CSV, in which text stays text."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_PLAIN_NUMBER = r"^[-+]?\d+(\.\d+)?([eE][-+]?\d+)?$"


def rounded(values: np.ndarray, digits: int) -> np.ndarray:
    """To so many significant digits, in float64."""
    values = values.astype(np.float64)
    with np.errstate(all="ignore"):
        places = digits - 1 - np.floor(np.log10(np.abs(values)))
        up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
        return np.where(np.abs(places) < 23, np.round(values * up / down) * down / up, values)


def number_texts(values: Any, digits: int = 7) -> Any:
    absent = values.is_null().to_numpy(zero_copy_only=False)
    return pa.array(rounded(values.to_numpy(zero_copy_only=False), digits), mask=absent).cast(pa.string())


def _cells(column: Any) -> Any:
    """Anything that a spreadsheet would run as a formula gets an apostrophe in front."""
    if not pa.types.is_string(column.type):
        return (number_texts(column) if pa.types.is_floating(column.type) else column.cast(pa.string())).fill_null("")
    column = column.fill_null("")
    if pc.any(risky := pc.match_substring_regex(column, r"^([\s\pZ\pC]*[=+\-@]|[\t\r])")).as_py():
        risky = pc.and_not(risky, pc.match_substring_regex(column, _PLAIN_NUMBER))
        column = pc.if_else(risky, pc.binary_join_element_wise("'", column, ""), column)
    # Where the comma is the decimal mark, a spreadsheet would begin a new cell after a bare semicolon.
    if pc.any(special := pc.match_substring_regex(column, r'[",;\t\r\n]')).as_py():
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(column, '"', '""'), '"', "")
        column = pc.if_else(special, quoted, column)
    return column


def lines(table: Any) -> bytes:
    """A line for each row."""
    if not table.num_rows:
        return b""
    rows = pc.binary_join_element_wise(*(_cells(column.combine_chunks()) for column in table.columns), ",")
    return pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "\n")[0].as_buffer().to_pybytes() + b"\n"


def header(names: list[str]) -> bytes:
    return (",".join(_cells(pa.array(names, pa.string())).to_pylist()) + "\n").encode()
