"""A table's columns, and what the name and the first values of each suggest that it is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchbnp.io.tables import LATEST_RULES

_INDEX_NAME = re.compile(r"unnamed: \d+(\.\d+)?|__index_level_\d+__|level_\d+|index|#")
_ID_NAME = re.compile(r"ids?|idx|uuid|.*[_ .-]id")
_LABEL_NAME = re.compile(r"labels?|class|target|cluster")
_ID_WORDS = {"id", "ids", "uid", "uuid", "guid", "identifier"}
_SERIAL_WORDS = {"no", "nr", "num", "number", "key", "code", "idx", "index", "pk"}
_ENDS_LIKE_ID = re.compile(r".*(aid|acid|bid|valid|lipid|grid|solid|quid|fluid|humid|oid|covid|rapid|mid|brid)")
VECTOR_WORDS = {"embedding", "embeddings", "emb", "embed", "vector", "vectors", "vec"}
_TOKENS_NAME = re.compile(r"(.*_)?(ids|mask|tokens|labels?|targets?|tags)")
_POSTCODE_NAME = re.compile(r"(.* )?(zip|zip ?code|zip5|post ?code|postal( ?code)?|plz|postleitzahl|pin ?code)")
_PHONE_NAME = re.compile(r"(.* )?((tele|cell)?phone|tel|telefon|mobile|fax)( ?(number|no|nr))?")
_EVENT_WORDS = {"joined", "created", "updated", "modified", "registered", "signup", "dob", "birthday", "since", "on"}
_MOST_CATEGORIES = 50
FEW_WORDS = 8  # fewer columns of numbers than this, beside a text, are no plain table of word counts

Kinds = dict[int, str]  # by a column's position


class Spelling(NamedTuple):
    """How the cells of a column stand for numbers. spelling.py finds it, and reads by it."""

    kind: str  # "amount", "measure" (with a physical unit), "digits", "flag", "duration" or "date"
    unit: str = ""  # such as "$", "%" or "kg"; of a flag its words, of a date its order, of a duration "clock"
    decimal: str = ""  # if the cells show it


@dataclass(frozen=True)
class Column:
    """A column's type, from the file's own schema and its first rows."""

    name: str
    kind: str  # "number", "vector", "category", or one that roles.py has a reason to leave out
    sample: np.ndarray = field(default_factory=lambda: np.zeros(0))  # some of its finite numbers
    width: int = 1
    ragged: bool = False  # the first vectors differ in length
    spelled: bool = False  # vectors that are written out as text
    cells: Any = None  # the first ones, as Arrow strings, of text that is more than plain numbers
    fields: tuple["Column", ...] = ()  # the numbers that are nested in it
    path: tuple[str, ...] = ()  # of such a field, within its parent
    # What study.py adds.
    parent: int | None = None
    spelling: Spelling | None = None
    objection: str = ""  # why it is left out, though it holds numbers
    is_code: bool = False  # its digits start with a zero or a plus
    n_gaps: int = 0
    n_distinct: int | None = None  # among ``cells``, which no longer have the gaps

    @property
    def stands_for_numbers(self) -> bool:
        """Whether it is text that is learned from without being named."""
        return self.spelling is not None and self.spelling.kind in ("amount", "flag", "duration") and not self.objection

    @property
    def has_few_values(self) -> bool:
        return self.n_distinct is not None and 0 < self.n_distinct <= min(_MOST_CATEGORIES, len(self.cells) / 2)

    @property
    def could_name_rows(self) -> bool:
        """Names may repeat now and then. A date that repeats is plainly no row's own."""
        if self.kind == "number":
            return len(np.unique(self.sample)) == len(self.sample)
        if self.n_distinct is None:
            return True
        if self.kind == "date":
            return self.n_distinct >= len(self.cells)
        return 2 * self.n_distinct > len(self.cells)

    @property
    def whole(self) -> bool:
        return not (self.sample % 1).any()

    @property
    def distinct(self) -> bool:
        return self.whole and len(self.sample) > 2 and len(np.unique(self.sample)) == len(self.sample)

    @property
    def words(self) -> list[str]:
        """The words of its name, also in camel case."""
        return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z\d])(?=[A-Z])", " ", self.name).casefold()) or [""]

    @property
    def named_like_tokens(self) -> bool:
        return _TOKENS_NAME.fullmatch(self.name) is not None


def _is_id(column: Column) -> bool:
    words = column.words
    if column.kind not in ("number", "text", "bytes", "category") or not column.whole:
        return False
    if _ID_WORDS & {words[0], words[-1]}:
        return True
    # Where the name alone leaves doubt ("customerid", "order_no"), no value may repeat.
    joined = words[-1].endswith("id") and not _ENDS_LIKE_ID.fullmatch(words[-1])
    return column.distinct and (joined or words[-1] in _SERIAL_WORDS)


def _is_date(column: Column, rules: int) -> bool:
    """Dates as numbers: 20240301, a spreadsheet's count of days, or a Unix time."""
    words = column.words
    sample = column.sample
    named = {"date", "datetime", "timestamp", "datum"} & set(words) or words[-1] in ("at", "ts")
    if rules > 2:
        named = named or words[-1] in _EVENT_WORDS
    return bool(named) and len(sample) > 0 and max(1e4, sample.max() / 3) < sample.min()


def _is_code(column: Column) -> bool:
    """Numbers that name something and measure nothing: a postcode, a phone number or a version."""
    name = " ".join(column.words)
    if column.is_code or column.words[-1] == "version":
        return True
    if not len(column.sample) or not column.whole:
        return False
    if _POSTCODE_NAME.fullmatch(name):
        return bool(np.median(column.sample) >= 500)
    return bool(_PHONE_NAME.fullmatch(name) and np.median(column.sample) >= 1e6)


def _kind_by_first_rules(column: Column) -> str:
    """The first release took neither True and False nor printed lists for numbers."""
    if column.kind == "vector":
        return "text" if column.spelled else "vector"
    if column.kind != "number" or column.cells is None:
        return column.kind
    flags = sum(str(cell).lower() in ("true", "false") for cell in column.cells.to_pylist())
    return "text" if 2 * flags > len(column.sample) else "number"


def guess_kind(column: Column, first: bool, rules: int = LATEST_RULES) -> str:
    """The column's type, or "id", "label", "index", "date" or "code" where it looks like one."""
    name = column.name.casefold()
    if column.kind in ("nested", "partition", "empty") or (column.kind == "vector" and rules > 1):
        return column.kind
    if _ID_NAME.fullmatch(name) or (rules > 1 and _is_id(column)):
        return "id"
    if _LABEL_NAME.fullmatch(name):
        return "label"
    if _INDEX_NAME.fullmatch(name) or (first and not name):
        return "index"
    if rules == 1:
        return _kind_by_first_rules(column)
    if column.kind == "number" and _is_date(column, rules):
        return "date"
    return "code" if column.kind == "number" and rules > 2 and _is_code(column) else column.kind


def restore_words(columns: Sequence[Column], kinds: Kinds) -> None:
    """In a table of counts, "class" and "id" can be words like any other."""
    numbers = [index for index, kind in kinds.items() if kind == "number"]
    if not numbers:
        return
    names = [columns[index].name for index in kinds if columns[index].kind == "number"]
    alphabetical = len(names) >= FEW_WORDS and names == sorted(names)
    for index, kind in kinds.items():
        column = columns[index]
        if kind == "code" and not column.is_code and (column.sample == 0).any():
            kinds[index] = "number"
        if kind not in ("id", "label", "index") or column.kind != "number" or not column.name or column.distinct:
            continue
        among_words = alphabetical or numbers[0] < index < numbers[-1]
        has_zeros = (column.sample == 0).sum() > 1
        if among_words or (has_zeros and kind != "label"):
            kinds[index] = "number"
