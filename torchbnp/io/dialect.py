"""Working out how a text table was saved: encoding, delimiter, title, header and the spelling of numbers."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchbnp.errors import DataError
from torchbnp.io.cells import is_vector
from torchbnp.io.layout import is_numbering
from torchbnp.io.records import Record, records
from torchbnp.io.spelling import MISSING
from torchbnp.io.tables import LATEST_RULES, NoRows, ReadOptions

_HEAD_LINES = 1000
_HEAD_CHARACTERS = 2**20
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
          (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))  # fmt: skip
_SCRIPTS = (
    ("cp932", "Japanese (cp932)", r"[\u3005-\u30ff\u4e00-\u9fff\uff21-\uff9f]+"),
    ("cp1251", "Cyrillic (cp1251)", r"[А-ЯЁІЇЄ]?[а-яёіїє]*|[А-ЯЁІЇЄ]+"),
    ("cp949", "Korean (cp949)", r"[\uac00-\ud7a3]+"),
    ("gbk", "Chinese (gbk)", r"[\u4e00-\u9fff]+"),
)
_NUMBER = re.compile(r"[-+\u2212]?(\d([\d.,'\u2019]|[ \u00a0\u202f\u2009]\d{3})*|[.,]\d+)([eE][-+]?\d+)?")
_DOTTED = re.compile(r"(?!\d{1,3}(\.\d{3})+$)\d+(\.\d+){2,}\.?")  # a date, a version or an address
_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_ID_TITLE = re.compile(r"id|name|index|sample|label|.*[_ ]id", re.IGNORECASE)
_MISSING = re.compile(MISSING + "|[-+]?inf(inity)?", re.IGNORECASE)
_EITHER = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 and 1,234 can each be read two ways


@dataclass
class Dialect:
    encoding: str
    delimiter: str  # " " stands for any run of blanks
    first_line: int  # of the data, counted from 1
    names: list[str]
    header: list[str] | None  # the cells of the line that the names are from
    numeric: list[bool]  # whether each column holds numbers, flags or vectors
    head: list[Record]  # the first data rows
    notes: list[str]

    @property
    def has_header(self) -> bool:
        return self.header is not None


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None and not _DOTTED.fullmatch(cell)


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in ("true", "false") or is_vector(cell)


def _is_mostly_utf8(data: bytes) -> bool:
    return len(re.findall(r"[^\0-\x7f]", data.decode(errors="ignore"))) > data.decode(errors="replace").count("\ufffd")


def _decodes(path: Path, encoding: str) -> bool:
    with path.open(encoding=encoding) as file:
        try:
            while file.read(2**20):
                pass
        except UnicodeDecodeError:
            return False
    return True


def _other_script(start: bytes) -> tuple[str, str] | None:
    """The code page and language of text that, read as Western European, is words of nothing but accents."""
    start = start[: start.rfind(b"\n") + 1] or start
    runs = re.findall(rb"(?:[\x81-\x9f][\x40-\x7e]|[\x80-\xff])+", start)
    if 2 * sum(len(run) for run in runs if len(run) > 3) <= sum(map(len, runs)):
        return None
    for encoding, language, script in _SCRIPTS:
        try:
            words = re.findall(r"[^\W\d_a-zA-Z]+", start.decode(encoding))
        except UnicodeDecodeError:
            continue
        is_japanese = 2 * sum(run[0] < 0xA0 for run in runs) > len(runs)  # no other has letters that start so low
        fitting = sum(re.fullmatch(script, word) is not None for word in words)
        if fitting > 0.9 * len(words) and is_japanese == (encoding == "cp932"):
            return encoding, language
    return None


def encoding_of(name: str, path: Path, notes: list[str], rules: int = LATEST_RULES) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
        for mark, encoding in _MARKS:
            if start.startswith(mark):
                return encoding
        if 20 * start.count(0) > len(start):
            return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        file.seek(0)
        for encoding in ("utf-8", "cp1252"):
            try:
                for _ in codecs.iterdecode(iter(lambda: file.read(2**20), b""), encoding):
                    pass
                return encoding
            except UnicodeDecodeError as error:
                file.seek(0)
                if encoding == "utf-8" and _is_mostly_utf8(error.object):
                    line = error.object[: error.start].count(b"\n") + 1
                    raise DataError(
                        f"{name} is UTF-8 with a stray byte, near line {line}; mend it or set data.encoding"
                    ) from error
                other = _other_script(error.object) if encoding == "utf-8" and rules > 2 else None
                if other is not None and _decodes(path, other[0]):
                    notes.append(
                        f"the file is not UTF-8, and is read as {other[1]}; if that is wrong, set data.encoding"
                    )
                    return other[0]
                notes[:] = [
                    "the file is not UTF-8, and is read as Western European; if ids look wrong, set data.encoding"
                ]
    return "latin-1"


def _delimiter(lines: list[str]) -> str:
    def merit(delimiter: str) -> tuple[bool, bool, float]:
        try:
            rows = [cells for _, cells in records(iter(lines[:100]), delimiter)]
        except csv.Error:
            return False, False, 0.0
        width, agreeing = Counter(map(len, rows)).most_common(1)[0] if rows else (1, 0)
        cells = [cell for row in rows[-20:] for cell in row if cell]
        numbers = sum(_is_value(cell) and not cell.endswith(",") for cell in cells)
        if 2 * sum(row[-1].endswith("]") and "[" not in row[-1] for row in rows) > len(rows):
            return False, False, 0.0  # it cuts through a list
        # Semicolons and tabs come first on a tie, since "1,5;2,5" also splits evenly at its commas.
        return bool(width > 1 and numbers), agreeing >= 0.8 * len(rows) - 2, round(numbers / max(len(cells), 1), 1)

    strong = [d for d in "\t;|" if merit(d)[:2] == (True, True)]
    best = max(strong or ["\t", ";", "|", ",", " "], key=merit)
    if merit(best)[:2] == (True, True) and (best != " " or merit(best)[2] >= 0.5):
        return best
    # Texts hold spaces and numbers of their own, but only the delimiter cuts every line alike.
    for delimiter in "\t;|,":
        if merit(delimiter) == (False, False, 0.0):
            continue
        widths = [len(cells) for _, cells in records(iter(lines[:100]), delimiter)][:-1] or [1]
        width, agreeing = Counter(widths).most_common(1)[0]
        if width > 1 and agreeing >= 0.9 * len(widths):
            return delimiter
    return best if merit(best)[0] and (best != " " or merit(best)[1]) else ","


def _numbers_as_names(name: str, rows: list[Record], numeric: list[bool]) -> bool:
    """Whether the first of ``rows``, though mostly numbers, names the columns, as years or wavelengths do."""
    line, cells = rows[0]
    places = [index for index, cell in enumerate(cells[: len(numeric)]) if numeric[index] and _PLAIN.fullmatch(cell)]
    body = [row for _, row in rows[1:200] if len(row) >= len(numeric)]
    if len(places) < 2 or not body:
        return False
    first = np.array([float(cells[index]) for index in places])
    steps = np.diff(first)
    ordered = (steps > 0).all() or (steps < 0).all()
    if ordered and any(_ID_TITLE.fullmatch(cell) for cell in cells[:2]):
        return True
    spelled = [[row[index].replace(",", ".") for index in places] for row in body]
    below = np.array([[float(cell) if _PLAIN.fullmatch(cell) else np.nan for cell in row] for row in spelled])
    if not np.isfinite(below).any(0).all():
        return False
    low = np.nanmin(below, 0)
    high = np.nanmax(below, 0)
    apart = ((first < 2 * low - high) | (first > 2 * high - low)).all()
    whole = not any("." in cells[index] for index in places)
    unlike = whole and (np.mean([["." in cell for cell in row] for row in spelled], 0) > 0.5).all()
    years = whole and 1800 <= first.min() <= first.max() <= 2200 and not (abs(below - 2000) <= 200).mean() > 0.5
    even = len(first) > 3 and np.allclose(steps, steps[0], rtol=0.02)
    even = even and np.isclose(np.diff(below, 2), 0).all(1).mean() < 0.1
    if (years and ordered) or (even and ordered and (apart or unlike or len(first) > 7)):
        return True
    doubtful = (unlike or (apart and whole)) if ordered else unlike and apart and len(set(first)) == len(first)
    if len(first) > 2 and len(below) >= 5 and doubtful:
        raise DataError(f"{name}: line {line} could be column names or data; set data.header=true or false")
    return False


def _header(name: str, rows: list[Record], numeric: list[bool], told: bool | None) -> tuple[list[str] | None, int]:
    """The column names, if any, and the position in ``rows`` of the first row of data."""
    width = len(numeric)

    def features(cells: list[str]) -> list[str]:
        return [cell for cell, wanted in zip(cells, numeric, strict=False) if wanted]

    def is_data(cells: list[str]) -> bool:
        filled = [cell for cell in features(cells) if cell not in ("", "-")]
        return bool(filled) and 2 * sum(bool(_is_value(c) or _MISSING.fullmatch(c)) for c in filled) >= len(filled)

    def is_names(cells: list[str]) -> bool:
        return len(cells) >= width - 1 and 2 * sum(map(bool, cells)) >= width + (width > 2)

    def is_gappy(index: int) -> bool:
        """Whether a row is data without numbers: they are all absent, or it has an id like the next row's."""
        shape, below = (re.sub(r"\d+", "0", cells[0]) for _, cells in rows[index : index + 2])
        like_an_id = not numeric[0] and shape == below and "0" in shape
        return len(rows[index][1]) == width and (like_an_id or not any(features(rows[index][1])))

    def names_the_index(index: int) -> bool:
        """Under several lines of names, pandas puts the index's own in a line that is otherwise empty."""
        cells = rows[index][1]
        if index < 2 or not cells[0] or len(cells) != width or re.search(r"\d", cells[0]):
            return False
        return not any(features(cells)) and all(all(features(above)) for _, above in rows[index - 2 : index])

    if not any(numeric):
        first = next((index for index, (_, cells) in enumerate(rows) if is_names(cells) and len(cells) >= width), 0)
        return (None, first) if told is False else (rows[first][1], first + 1)
    first = next((index for index, (_, cells) in enumerate(rows) if is_data(cells)), len(rows))
    # A title may hold a number ("Exported, 2024"); it is still a title if the names come after it.
    for index in range(first + 1, min(len(rows) - 1, first + 8)):
        above = [cells for _, cells in rows[first:index]]
        if (
            not is_data(rows[index][1])
            and is_names(rows[index][1])
            and not any(all(map(_is_value, features(c))) and len(c) >= width for c in above)
        ):
            first = index + 1
    if first < len(rows) and told is not False and names_the_index(first - 1) and not rows[first - 2][1][0]:
        return [own or name for own, name in zip(rows[first - 1][1], rows[first - 3][1], strict=False)], first
    while 1 < first < len(rows) and is_gappy(first - 1) and any(is_names(cells) for _, cells in rows[: first - 1]):
        first -= 1
    if first and is_names(rows[first - 1][1]) and told is not False:
        # Of two full lines above the data, the second gives units.
        if first > 1 and len(rows[first - 2][1]) >= width and all(features(rows[first - 2][1])):
            return rows[first - 2][1], first
        return rows[first - 1][1], first
    if told is not None or first >= len(rows) - 1:
        return (rows[first][1], first + 1) if told and first < len(rows) else (None, first)
    line, cells = rows[first]
    numbers = [cell for cell in cells if is_number(cell)]
    if is_numbering(numbers) and (len(numbers) > 1 or numbers == ["0"]):
        # pandas names unnamed columns 0, 1, 2, ...
        fractions = any(re.search("[.,]", cell) for _, row in rows[first + 1 :] for cell in features(row))
        if len(numbers) > 3 or (fractions and numbers[0] == "0") or len(numbers) < len(features(cells)):
            return cells, first + 1
        if numbers[0] == "0" and len(numbers) > 1:
            raise DataError(f"{name}: line {line} could be column names or data; set data.header=true or false")
    return (cells, first + 1) if _numbers_as_names(name, rows[first:], numeric) else (None, first)


def detect(name: str, path: Path, options: ReadOptions) -> Dialect:
    notes: list[str] = []
    encoding = options.encoding or encoding_of(name, path, notes, options.rules)
    with path.open(encoding=encoding, newline=None) as file:
        lines = []
        size = 0
        for line in itertools.islice(file, _HEAD_LINES):
            lines.append(line.lstrip("\ufeff"))
            size += len(line)
            if size > _HEAD_CHARACTERS and len(lines) > 40:
                break
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter or "", options.delimiter)
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0].rstrip("\n")) if lines else None
    if declared:
        delimiter = delimiter or declared[1]
        lines[0] = "\n"
    delimiter = delimiter or _delimiter(lines)
    rows = list(records(iter(io.StringIO("".join(lines))), delimiter))
    if not rows:
        raise NoRows(name)
    body = [cells for _, cells in rows[len(rows) // 2 :][:100]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    filled = [[c[index] for c in body if len(c) > index and not _MISSING.fullmatch(c[index])] for index in range(width)]
    numeric = [2 * sum(map(_is_value, cells)) >= len(cells) and bool(cells) for cells in filled]
    header, first = _header(name, rows, numeric, options.header)
    head = rows[first:]
    if not head:
        raise NoRows(name)
    if header is not None and delimiter == "," and width == 2 and len(header) == 1 and all(numeric):
        raise DataError(
            f"{name}: line {head[0][0]} has 2 cells under 1 name; for decimal commas set data.delimiter=tab"
        )
    as_written = header
    if header is not None and header[0] == "#" and len(header) > width:
        header = header[1:]  # as numpy.savetxt writes it
    names = [f"column {index + 1}" for index in range(width)]
    if header is not None:
        names = [""] * (width - len(header)) + [re.sub(r"^#\s+", "", cell) for cell in header[:width]]
    skipped = first - (header is not None)
    if skipped and header is not None and skipped > 1 and not any(rows[skipped][1][1:]):
        notes.append(f"the lines above line {head[0][0]} are taken as the columns' names")
    elif skipped:
        notes.append(f"the {skipped} line(s) above line {rows[skipped][0]} are taken as a title")
    if header is not None and sum(map(is_number, header)) > width / 2 and options.header is None:
        notes.append("the first line is taken as the columns' names; if it is data, set data.header=false")
    # Rows of nothing but delimiters may lie between the header and the first of ``head``.
    above, above_cells = rows[first - 1] if header is not None else (head[0][0] - 1, [])
    start = above + 1 + "".join(above_cells).count("\n")
    return Dialect(encoding, delimiter, min(start, head[0][0]), names, as_written, numeric, head, notes)


def decimal_mark(name: str, dialect: Dialect, features: list[int], told: str | None) -> str:
    """ "." or ",", from the first rows."""
    if told is not None:
        if told not in (".", ",", "point", "comma"):
            raise DataError(f"data.decimal must be point or comma; got {told!r}")
        return "," if told in (",", "comma") else "."
    votes: Counter[str] = Counter()
    doubt = None
    for line, cells in dialect.head:
        for index in features:
            cell = cells[index] if index < len(cells) else ""
            marks = re.findall("[.,]", cell)
            if not marks or not is_number(cell):
                continue
            if not _EITHER.fullmatch(cell):
                repeated = len(marks) > 1 and len(set(marks)) == 1
                votes[{".": ",", ",": "."}[marks[0]] if repeated else marks[-1]] += 1
            elif marks == [","] or dialect.delimiter == ";":
                doubt = doubt or (line, index, cell)
        if votes.total() > 1000:
            break
    if doubt and not votes:
        line, index, cell = doubt
        raise DataError(
            f"{name}: line {line}, column {index + 1}: {cell!r} could be a fraction or thousands; "
            "set data.decimal=point or data.decimal=comma"
        )
    return "," if votes[","] > votes["."] else "."


def counts_rows(dialect: Dialect) -> bool:
    """Whether the first column is 0, 1, 2, ... or 1, 2, 3, ..."""
    return len(dialect.head) >= 10 and is_numbering([cells[0] for _, cells in dialect.head])
