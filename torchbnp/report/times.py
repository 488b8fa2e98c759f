"""The cells of ``data.time_column``, as dates or as plain numbers such as years."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbnp.errors import DataError
from torchbnp.io import spelling
from torchbnp.io.columns import Spelling

_NUMBER = r"^[-+]?\d+(\.\d*)?([eE][-+]?\d+)?$"
_EARLIEST_UNIX_TIME = 1e8  # 1973. Smaller numbers are taken as they are
_LATEST_UNIX_TIME = 1e11  # beyond which they count thousandths of a second, or less


def read_times(texts: Sequence[str], are_dates: bool, order: str = "") -> np.ndarray:
    """(N,) seconds since 1970, or plain numbers. NaN for a cell that is no time of that kind.

    ``order`` is "dmy" or "mdy", for dates that do not start with their year.
    """
    cells = pc.utf8_trim_whitespace(pa.array(texts, pa.string()))
    is_number = pc.match_substring_regex(cells, _NUMBER)
    numbers = pc.if_else(is_number, cells, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    if not are_dates:
        return numbers
    times = _written_dates(cells, order)
    is_unix_time = numbers >= _EARLIEST_UNIX_TIME
    thousands = np.ceil(np.log10(numbers[is_unix_time] / _LATEST_UNIX_TIME) / 3).clip(0)
    times[is_unix_time] = numbers[is_unix_time] / 1000**thousands
    return times


def _written_dates(cells: pa.Array, order: str) -> np.ndarray:
    cells = pc.replace_substring_regex(cells, r"^((?:19|20)\d\d)(\d\d)(\d\d)(\.0)?$", r"\1-\2-\3")
    cells = pc.replace_substring_regex(cells, r"^(\d{4}-\d\d)$", r"\1-01")
    days = spelling.read(cells, Spelling("date", order))
    return np.where(np.isfinite(days), np.round(days * 86400, 3), np.nan)


def kind_of(texts: Sequence[str], column: str) -> tuple[bool, str]:
    """From a sample of a column: whether it holds dates, and the ``order`` for ``read_times``."""
    counts = {order: np.isfinite(read_times(texts, True, order)).sum() for order in ("", "dmy", "mdy")}
    order = max(counts, key=counts.__getitem__)
    if order and counts["dmy"] == counts["mdy"]:
        spelling.seconds_since_1970(texts, column)  # refuses them, unless dots show that the day is first
    n_numbers = np.isfinite(read_times(texts, False)).sum()
    if not counts[order] and not n_numbers:
        example = next(filter(None, texts), "")
        raise DataError(
            f"data.time_column: column {column!r} holds {example!r}, which is no time; "
            "write dates as 2024-03-31, or use numbers"
        )
    return bool(counts[order] >= n_numbers / 2), order


def time_texts(times: np.ndarray, are_dates: bool) -> list[str]:
    """The inverse of ``read_times``. Dates have no time of day if all are at midnight."""
    if not are_dates:
        return [f"{time:.12g}" for time in times.tolist()]
    unit = "s" if (times % 86400).any() else "D"
    texts = np.datetime_as_string(times.astype("datetime64[s]").astype(f"datetime64[{unit}]"))
    return [text.replace("T", " ") for text in texts.tolist()]
