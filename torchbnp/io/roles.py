"""The one step that decides what each column of a table is for, whatever the format."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchbnp.errors import DataError
from torchbnp.io.layout import is_numbering, lacking, listed, matching, position
from torchbnp.io.tables import ReadOptions

_INDEX_NAME = re.compile(r"unnamed: \d+(\.\d+)?|__index_level_\d+__|level_\d+|index|#")
_ID_NAME = re.compile(r"ids?|idx|uuid|.*[_ .-]id")
_LABEL_NAME = re.compile(r"labels?|class|target|cluster")
_ID_WORDS = {"id", "ids", "uid", "uuid", "guid", "identifier"}
_SERIAL_WORDS = {"no", "nr", "num", "number", "key", "code", "idx", "index", "pk"}
_ENDS_LIKE_ID = re.compile(r".*(aid|acid|bid|valid|lipid|grid|solid|quid|fluid|humid|oid|covid|rapid|mid|brid)")
VECTOR_WORDS = {"embedding", "embeddings", "emb", "embed", "vector", "vectors", "vec"}
_TOKENS_NAME = re.compile(r"(.*_)?(ids|mask|tokens|labels?|targets?|tags)")
_FEW_WORDS = 8  # fewer columns of numbers than this, beside a text, are no plain table of word counts
_REASONS = {
    "text": "it holds text; data.categorical would bring it in",
    "prose": "it holds text",
    "amount": "it holds numbers as text, or with a unit or a currency",
    "buried": "it holds lists of numbers that are cut short or inside other text",
    "date": "it holds dates",
    "empty": "it is empty",
    "nested": "it holds nested values",
    "bytes": "it holds bytes",
    "index": "it numbers the rows",
    "partition": "it names a partition",
    "id": "it looks like an id",
    "label": "it looks like a label",
}


@dataclass(frozen=True)
class Column:
    """A column's type, from the file's own schema and its first rows."""

    name: str
    kind: str  # "number", "vector", "category", or a key of _REASONS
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


class Roles(NamedTuple):
    features: list[int]  # none, if the words of the text column are to be counted
    categorical: list[int]  # those of the features that hold categories
    named: dict[str, int]  # "id", "label", "group" or "text": the column's position
    left_out: dict[int, str]  # every other column, with the reason
    empty: list[int]  # left out for being empty in the first rows, which the reader must see hold to the end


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
    words, sample = column.words, column.sample
    named = {"date", "datetime", "timestamp", "datum"} & set(words) or words[-1] in ("at", "ts")
    return bool(named) and len(sample) > 0 and max(1e4, sample.max() / 3) < sample.min()


def _kind(column: Column, first: bool) -> str:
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


def _restore_words(columns: Sequence[Column], kinds: dict[int, str]) -> None:
    """In a table of counts, "class" and "id" can be words like any other."""
    plain = [at for at, kind in kinds.items() if kind == "number"]
    names = [columns[at].name for at in kinds if columns[at].kind == "number"]
    alphabetical = len(names) >= _FEW_WORDS and names == sorted(names)
    for at, kind in kinds.items():
        column = columns[at]
        if plain and kind in ("id", "label", "index") and column.kind == "number" and column.name:
            among_words = alphabetical or plain[0] < at < plain[-1]
            if not column.distinct and (among_words or (kind != "label" and (column.sample == 0).sum() > 1)):
                kinds[at] = "number"


def _text_column(table: str, columns: Sequence[Column], kinds: dict[int, str], options: ReadOptions) -> int | None:
    """For a topic model: the column to count the words of, unless the table is itself one of counts."""
    texts = [at for at, kind in kinds.items() if kind in ("prose", "text")]
    if options.expected is not None and (same := [at for at in texts if columns[at].name == options.expected.text]):
        return same[0]
    counts = [at for at, kind in kinds.items() if kind in ("number", "vector") and (columns[at].sample >= 0).all()]
    counts = [at for at in counts if kinds[at] == "number" or not _TOKENS_NAME.fullmatch(columns[at].name)]
    prose = [at for at in texts if kinds[at] == "prose"]
    if not prose and not any(kind in ("number", "vector") for kind in kinds.values()):
        prose = texts
    if not prose or sum(columns[at].width for at in counts) >= _FEW_WORDS:
        return None
    prose = [at for at in prose if columns[at].name.casefold() == "text"] or prose
    names = [columns[at].name for at in prose]
    if counts and (options.expected is None or options.expected.text is None):
        raise DataError(
            f"{table} has text in {listed(names)} and numbers in {listed([columns[at].name for at in counts])}; "
            f"choose the text with data.text_column={names[0]}, or the counts with data.columns"
        )
    if len(prose) > 1:
        raise DataError(f"{table} has text in {listed(names)}; choose one with data.text_column={names[0]}")
    return prose[0]


def _automatic(table: str, columns: Sequence[Column], kinds: dict[int, str]) -> list[int]:
    """The one vector column if there is one, and otherwise the numbers and categories."""
    numbers = [at for at, kind in kinds.items() if kind == "number"]
    vectors = [at for at, kind in kinds.items() if kind == "vector"]
    if numbers:
        vectors = [at for at in vectors if not (columns[at].whole and _TOKENS_NAME.fullmatch(columns[at].name))]
    vectors = [at for at in vectors if not _TOKENS_NAME.fullmatch(columns[at].name)] or vectors
    vectors = [at for at in vectors if not columns[at].ragged] or vectors
    if len(vectors) > 1:
        names = [columns[at].name for at in vectors]
        raise DataError(f"{table} has vectors in {listed(names)}; choose with data.columns={names[0]}")
    if not vectors:
        for at, kind in kinds.items():
            if kind in ("amount", "buried"):
                raise DataError(
                    f"{table}: column {columns[at].name!r} cannot be learned from, since {_REASONS[kind]}; "
                    f"save the numbers alone, or go on without it with data.ignore={columns[at].name}"
                )
            if kind in ("text", "prose", "bytes", "nested", "empty") and columns[at].words[-1] in VECTOR_WORDS:
                name, cause = columns[at].name, _REASONS[kind].split(";")[0]
                raise DataError(
                    f"{table}: column {name!r} cannot be read as vectors, since {cause}; "
                    f"save them as lists of numbers, or go on without them with data.ignore={name}"
                )
        return [at for at, kind in kinds.items() if kind in ("number", "category")]
    # A few numbers beside an embedding describe the row (a year, a length); they are not more of its dimensions.
    vector = columns[vectors[0]]
    rivals = [at for at in numbers if vector.whole or not columns[at].whole]
    if len(rivals) > (0 if vector.spelled and vector.width < 4 else vector.width):
        raise DataError(
            f"{table} has vectors in {vector.name!r} and numbers in {listed([columns[at].name for at in rivals])}; "
            f"choose with data.columns={vector.name} or data.ignore={vector.name}"
        )
    return vectors


def _as_before(table: str, columns: Sequence[Column], options: ReadOptions) -> list[int] | None:
    """The columns that a fitted model learned from, by name. None if they must be found in the usual way."""
    expected, names = options.expected, [column.name for column in columns]
    if expected is None or not (wanted := expected.sources or expected.names):
        return None
    found, absent = matching(wanted, names)
    numbers = [column.name for column in columns if column.kind == "number" and column.name]
    if not absent:  # columns that are only numbered have no names to choose by, so more of them is another width
        return None if is_numbering(wanted) and is_numbering(numbers) and len(numbers) > len(wanted) else found
    unnamed = is_numbering(wanted) or is_numbering([name for name in numbers if name.isdigit()] or numbers)
    other_form = len(absent) == len(wanted) and (unnamed or any(column.kind == "vector" for column in columns))
    if expected.names is None or other_form or (options.documents and any(c.kind == "prose" for c in columns)):
        return None
    if expected.text is not None and any(column.kind == "text" for column in columns):
        return None
    raise lacking(table, absent, names)


def assign(table: str, columns: Sequence[Column], options: ReadOptions, has_names: bool = True) -> Roles:
    """Give each column its role: as the user says, then as a fitted model had it, then by its type and name."""
    names = [column.name for column in columns]

    def places(option: str) -> list[int]:
        values = getattr(options, option)
        if option == "ignore" and options.expected is not None:  # later files need not have what was never used
            values = [own for own in values if isinstance(own, int) or not matching([own], names)[1]]
        return [position(table, value, names, option) for value in values]

    named = {role: position(table, value, names, f"{role}_column") for role, value in options.roles.items()}
    ignored, categorical = places("ignore"), places("categorical")
    taken = {*named.values(), *ignored}
    if clash := [names[at] for at in categorical if at in taken]:
        raise DataError(f"data.categorical names {listed(clash)}, which another option of data names too")
    kinds = {at: _kind(column, not at) for at, column in enumerate(columns) if at not in taken}
    if options.counts:
        _restore_words(columns, kinds)
    kinds.update(dict.fromkeys(categorical, "category"))
    features: list[int] | None = None
    if options.columns is not None:
        features = places("columns")
        before = options.expected and options.expected.sources
        if before and has_names and not (order := matching(before, [names[at] for at in features]))[1]:
            features = [features[at] for at in order[0]]
    elif options.documents and "text" in named:
        features = []
    elif has_names and not (options.expected and options.expected.text in names):
        features = _as_before(table, columns, options)
    if features is None and options.documents and (text := _text_column(table, columns, kinds, options)) is not None:
        named["text"], features = text, []
    if features is None:
        features = _automatic(table, columns, kinds)
    as_before = options.expected is not None and options.columns is None
    features = [at for at in features if at not in taken]
    features += [at for at in categorical if at not in features]
    used = {*features, *named.values()}
    rest = {at: kind for at, kind in kinds.items() if at not in used}
    preferences = [("label", ["label"]), ("id", ["id"]), ("id", ["index"]), ("id", ["text", "prose", "date"])]
    for role, suitable in preferences:
        if (first := next((at for at in rest if rest[at] in suitable), None)) is not None:
            named.setdefault(role, first)
    unused = "data.columns does not name it" if options.columns is not None else "there is a vector column"
    unused = "the model did not learn from it" if as_before else unused if features else "the text is learned from"
    left_out = {at: _REASONS.get(kind, unused) for at, kind in rest.items()}
    left_out.update(dict.fromkeys(ignored, "data.ignore names it"))
    left_out.update({at: f"it is taken as the {role} column" for role, at in named.items()})
    if not features and options.documents and "text" in named:
        del left_out[named["text"]]
    elif not features:
        reasons = "; ".join(f"column {names[at]!r}: {reason}" for at, reason in list(left_out.items())[:5])
        topics = "; for the topics of a text use model=hdp" * ("prose" in kinds.values() and not options.documents)
        raise DataError(f"{table} has no numeric column to learn from ({reasons}){topics}")
    by_default = options.columns is None and not as_before and all(columns[at].kind != "vector" for at in features)
    empty = [at for at, kind in rest.items() if kind == "empty" and by_default and features]
    if options.expected is None:
        categorical = [at for at in features if at in categorical or columns[at].kind == "category"]
    else:
        levels, starts = options.expected.levels or [], np.cumsum([0, *(columns[at].width for at in features)])
        categorical = [
            at for at, own in zip(features, starts, strict=False) if levels[own : own + 1] not in ([], [None])
        ]
    named.update(zip(options.carried, places("keep_columns"), strict=True))
    return Roles(features, categorical, named, dict(sorted(left_out.items())), empty)
