"""A table's columns, and what the name and the first values of each suggest that it is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

_INDEX_NAME = re.compile(r"unnamed: \d+(\.\d+)?|__index_level_\d+__|level_\d+|index|#")
_ID_NAME = re.compile(r"ids?|idx|uuid|.*[_ .-]id")
_LABEL_NAME = re.compile(r"labels?|class|target|cluster")
_ID_WORDS = {"id", "ids", "uid", "uuid", "guid", "identifier"}
_SERIAL_WORDS = {"no", "nr", "num", "number", "key", "code", "idx", "index", "pk"}
_ENDS_LIKE_ID = re.compile(r".*(aid|acid|bid|valid|lipid|grid|solid|quid|fluid|humid|oid|covid|rapid|mid|brid)")
VECTOR_WORDS = {"embedding", "embeddings", "emb", "embed", "vector", "vectors", "vec"}
_TOKENS_NAME = re.compile(r"(.*_)?(ids|mask|tokens|labels?|targets?|tags)")
FEW_WORDS = 8  # fewer columns of numbers than this, beside a text, are no plain table of word counts

Kinds = dict[int, str]  # by a column's position


@dataclass(frozen=True)
class Column:
    """A column's type, from the file's own schema and its first rows."""

    name: str
    kind: str  # "number", "vector", "category", or one that roles.py has a reason to leave out
    sample: np.ndarray = field(default_factory=lambda: np.zeros(0))  # some of its finite numbers
    width: int = 1
    ragged: bool = False  # the first vectors differ in length
    spelled: bool = False  # vectors that are written out as text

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
    if _ID_NAME.fullmatch(column.name.casefold()):
        return True
    if column.kind not in ("number", "text", "bytes", "category") or not column.whole:
        return False
    if _ID_WORDS & {words[0], words[-1]}:
        return True
    # Where the name alone leaves doubt ("customerid", "order_no"), no value may repeat.
    joined = words[-1].endswith("id") and not _ENDS_LIKE_ID.fullmatch(words[-1])
    return column.distinct and (joined or words[-1] in _SERIAL_WORDS)


def _is_date(column: Column) -> bool:
    """Dates as numbers: 20240301, a spreadsheet's count of days, or a Unix time."""
    words = column.words
    sample = column.sample
    named = {"date", "datetime", "timestamp", "datum"} & set(words) or words[-1] in ("at", "ts")
    return bool(named) and len(sample) > 0 and max(1e4, sample.max() / 3) < sample.min()


def guess_kind(column: Column, first: bool) -> str:
    """The column's type, or "id", "label", "index" or "date" where it looks like one."""
    name = column.name.casefold()
    if column.kind in ("vector", "nested", "partition", "empty"):
        return column.kind
    if _is_id(column):
        return "id"
    if _LABEL_NAME.fullmatch(name):
        return "label"
    if _INDEX_NAME.fullmatch(name) or (first and not name):
        return "index"
    return "date" if column.kind == "number" and _is_date(column) else column.kind


def restore_words(columns: Sequence[Column], kinds: Kinds) -> None:
    """In a table of counts, "class" and "id" can be words like any other."""
    numbers = [index for index, kind in kinds.items() if kind == "number"]
    if not numbers:
        return
    names = [columns[index].name for index in kinds if columns[index].kind == "number"]
    alphabetical = len(names) >= FEW_WORDS and names == sorted(names)
    for index, kind in kinds.items():
        column = columns[index]
        if kind not in ("id", "label", "index") or column.kind != "number" or not column.name or column.distinct:
            continue
        among_words = alphabetical or numbers[0] < index < numbers[-1]
        has_zeros = (column.sample == 0).sum() > 1
        if among_words or (has_zeros and kind != "label"):
            kinds[index] = "number"
