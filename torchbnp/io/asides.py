"""The one rule for lines below a text table's header that are not data: the header again, totals and footnotes.

Such a line is left out only if it could not be a row, or if its numbers bear its name out.
"""

import re
from collections import deque

import numpy as np

from torchbnp.io.dialect import Dialect, is_number
from torchbnp.io.records import Record

_SUM = r"(grand |sub[- ]?)?totals?|(zwischen|gesamt)?summe|gesamt(ergebnis)?|sous-total"
_TOTAL = re.compile(rf"({_SUM}|sum|average|mean):?", re.IGNORECASE)
_TOTAL_OF = re.compile(rf"{_TOTAL.pattern}|({_SUM})[: ].{{0,40}}|.{{1,40}} ({_SUM}):?", re.IGNORECASE)  # "East Total"
_PLAIN_TOTAL = re.compile(r"(Sub[- ]?[tT]otal|SUB[- ]?TOTAL|Grand [tT]otal|GRAND TOTAL|Zwischensumme):?")
_FOOTNOTE = re.compile(r"[*†©(#]|.*\w:( |$)|(\S+ +){3}")
_MOST_SECTIONS = 100  # that one total may sum


def repeatable_header(found: Dialect) -> list[str] | None:
    """The header, which files that were joined end to end repeat. None if a row of data could be the same."""
    if found.header is None:
        return None
    rows = [cells for _, cells in found.head if cells != found.header]
    for index, name in enumerate(found.header):
        if not any(cells[index : index + 1] == [name] for cells in rows):
            return found.header
    return None


def total_name(row: list[str]) -> str | None:
    return next(filter(_TOTAL.fullmatch, row[:2]), None)


def is_footnote(row: list[str], width: int) -> bool:
    """Whether a line is a remark such as "Source: the shop's own books", given that no row follows it."""
    if not row[0] or (len(row) == width and any(row[1:])) or any(map(is_number, row)):
        return False
    return _FOOTNOTE.match(", ".join(filter(None, row))) is not None


def surely_data(found: Dialect) -> list[list[str]]:
    """The first rows, without those that may be asides, whose cells say nothing of the columns' types."""
    width = len(found.names)
    rows = [row for _, row in found.head]
    return [row for row in rows if not (row == found.header or total_name(row) or is_footnote(row, width))] or rows


def named_like_totals(block: list[Record]) -> list[int]:
    """The places of the rows that have such a name in their first two cells."""
    # Nearly every block has none, which one search of all those cells shows.
    firsts = [row[0] for _, row in block]
    seconds = [row[1] for _, row in block if len(row) > 1]
    together = "".join(firsts + seconds).lower()
    if not any(stem in together for stem in ("total", "sum", "gesamt", "average", "mean")):
        return []
    return [index for index, (_, row) in enumerate(block) if any(map(_TOTAL_OF.fullmatch, row[:2]))]


class Sums:
    """The running sums of a table's D features, and what they were at the start of each section."""

    def __init__(self, width: int):
        self._now = np.zeros((2, width))  # sums and counts
        self._starts = deque([self._now], _MOST_SECTIONS)

    def add(self, values: np.ndarray) -> None:
        finite = np.isfinite(values)
        self._now = self._now + np.stack([np.where(finite, values, 0).sum(0), finite.sum(0)])

    def close_section(self) -> None:
        self._starts.append(self._now)

    def bear_out(self, row: list[str], values: np.ndarray) -> bool:
        """Whether a row that is named like a total is one: most of its (D,) values are sums or means of those above."""
        if any(map(_PLAIN_TOTAL.fullmatch, row[:2])):
            return True
        is_mean = (total_name(row) or "").lower().startswith(("mean", "average"))
        telling = np.isfinite(values) & (values != 0)
        for start in (np.zeros_like(self._now), *self._starts):
            sums, counts = (self._now - start)[:, telling]
            as_sums, as_means = np.isclose(values[telling], [sums, sums / np.maximum(counts, 1)], 0.01, 0.006)
            if (as_sums.any() or (is_mean and as_means.any())) and (as_sums | as_means).mean() > 0.6:
                return True
        return False
