"""Cutting lines into cells, so that a stray quote spoils neither its own row nor the next ones."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

SPACES = " \t\u00a0\u202f\u2009\u200b\ufeff\x1a"
_LONGEST_CELL = 2**24
_PLAIN_NUMBER = re.compile(r"[-+]?\d[\d.,]*([eE][-+]?\d+)?")
_OPENS_VECTOR = re.compile(r"\[+\s*(([-+.]?\d|np\.)[^\]]*)?")

Record = tuple[int, list[str]]  # the line where it starts, and its cells


@contextmanager
def long_cells() -> Iterator[None]:
    """Let the csv module take a long document or vector as one cell. It has only one limit for the whole process."""
    before = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _literal(line: str, delimiter: str) -> list[str]:
    """The cells of one line, in which a quote that does not enclose a whole cell is a character like any other."""
    mark = re.escape(delimiter)
    if delimiter == " ":
        found = re.findall(r'"((?:[^"]|"")*)"(?= |$)|([^ ]+)', line.strip())
    else:
        found = re.findall(rf'(?: *"((?:[^"]|"")*)" *|([^{mark}]*)){mark}', line.rstrip("\r\n") + delimiter)
    return [(bare or quoted.replace('""', '"')).strip(SPACES) for quoted, bare in found]


def _without_backslashes(line: str, delimiter: str) -> str:
    """Databases put a backslash before a quote within quotes, where the standard doubles it."""
    mark = re.escape(delimiter)

    def is_well_formed(escape: str) -> bool:
        cell = rf'(?: *"(?:{escape}|[^"])*+" *|[^{mark}"]*)'
        return re.fullmatch(rf"{cell}(?:{mark}{cell})*", line.rstrip("\r\n")) is not None

    if is_well_formed('""') or not is_well_formed(r"\\."):
        return line
    return re.sub(r'\\([\\"])', lambda found: '""' if found[1] == '"' else "\\", line)


def _swallowed(lines: list[str], cells: list[str], delimiter: str) -> bool:
    """Whether ``lines``, which the csv module took for one row of ``cells``, are really rows of their own."""
    mark = re.escape(delimiter)
    cell = rf'(?: *"(?:[^"]|"")*+" *|(?! *")[^{mark}\n]*)'
    if not re.fullmatch(rf"{cell}(?:{mark}{cell})*\s*", "\n".join(line.rstrip("\r\n") for line in lines)):
        return True  # the quote is never closed, or is closed in the middle of a cell
    rows = [_literal(line, delimiter) for line in lines if line.strip()]
    if len(cells) < 2 or any(len(row) != len(rows[0]) for row in rows) or len(rows[0]) < len(cells):
        return False
    numbers = sum(all(map(_PLAIN_NUMBER.fullmatch, column)) for column in zip(*rows, strict=True))
    # Prose has commas and numbers of its own, but seldom the same ones on every line.
    return delimiter == "\t" or numbers + (len(rows) > 2) + (len(rows) > 5) >= 2


def _rejoined(cells: list[str], delimiter: str) -> list[str]:
    """Put together a list such as [1, 2] that was written without quotes."""
    joined = []
    start = 0
    while start < len(cells):
        end = start
        if _OPENS_VECTOR.fullmatch(cells[start]):
            end = next((index for index in range(start, len(cells)) if cells[index].endswith("]")), start)
        joined.append(delimiter.join(cells[start : end + 1]))
        start = end + 1
    return joined


def records(lines: Iterator[str], delimiter: str, gaps: bool = False) -> Iterator[Record]:
    """The rows that have any content, or with ``gaps`` any delimiter or quote, with trimmed cells."""
    again = deque[str]()
    taken = list[str]()
    number = 1

    def feed() -> Iterator[str]:
        while (line := again.popleft() if again else next(lines, None)) is not None:
            if delimiter == " ":
                line = line.strip(SPACES + "\r\n")
            if "\\" in line and not taken:
                line = _without_backslashes(line, delimiter)
            taken.append(line)
            yield line

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True)
    while True:
        taken.clear()
        try:
            row = next(reader, None)
        except csv.Error:
            row = []
            taken.append("")  # a quote ran on to the limit of a cell
        if row is None:
            return
        unclosed = len(taken) == 1 and bool(row) and row[-1].endswith("\n")
        if unclosed or (len(taken) > 1 and (not row or _swallowed(taken, row, delimiter))):
            again.extendleft(reversed(taken[1 : None if row else -1]))
            row = _literal(taken[0], delimiter)
            taken[1:] = []
            reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True)
        cells = [cell.strip(SPACES) for cell in row]
        if any(cells) or (gaps and (len(cells) > 1 or '"' in taken[0])):
            yield number, _rejoined(cells, delimiter) if "[" in taken[0] else cells
        number += len(taken)
