"""The one place that decides what each column is for, whatever the format.

``assign`` serves tables whose columns have types, and ``assign_in_array`` those that are one array of numbers. The
user's options come first, then the columns that a fitted model learned from, and last what each column looks like.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchbnp.errors import DataError
from torchbnp.io import prose
from torchbnp.io.columns import FEW_WORDS, VECTOR_WORDS, Column, Kinds, guess_kind, restore_words
from torchbnp.io.layout import Layout, is_numbering, lacking, listed, matching, position
from torchbnp.io.tables import ROLE_OPTIONS, ReadOptions, Schema, category_role

IS_CODE = "it looks like a code, such as a postcode or a phone number; naming it in data.columns would bring it in"
_REASONS = {
    "text": "it holds text; data.categorical would bring it in, by name or, if it has few values, with auto",
    "prose": "it holds text",
    "amount": "it holds numbers as text, or with a unit or a currency",
    "code": IS_CODE,
    "buried": "it holds lists of numbers that are cut short or inside other text",
    "date": "it holds dates; naming it in data.columns would bring it in",
    "empty": "it is empty",
    "nested": "it holds nested values; data.columns can name a number in them, as in column.field",
    "bytes": "it holds bytes",
    "index": "it numbers the rows",
    "partition": "it names a partition",
    "id": "it looks like an id",
    "label": "it looks like a label",
}
# The kinds of unused column that are given a role that the user has left open, best first.
_STAND_INS = (("label", ["label"]), ("id", ["id"]), ("id", ["index"]), ("id", ["text", "prose", "date"]))


class ColumnRoles(NamedTuple):
    """Columns are given by their positions."""

    features: list[int]  # none, if the words of the text column are to be counted or embedded
    categorical: list[int]  # those of the features that hold categories
    named: dict[str, int]  # by role: one of ``ROLE_OPTIONS`` or of ``ReadOptions.carried``
    left_out: dict[int, str]  # every other column, with the reason
    empty: list[int]  # left out for being empty in the first rows, which the reader must see hold to the end


def assign(table: str, columns: Sequence[Column], options: ReadOptions, has_names: bool = True) -> ColumnRoles:
    """The roles of the ``columns`` of the table of this name."""
    names = [column.name for column in columns]
    named = {role: position(table, wanted, names, ROLE_OPTIONS[role]) for role, wanted in options.roles.items()}
    ignored = _ignored(table, names, options)
    categorical = _categorical(table, names, options)
    taken = {*named.values(), *ignored}
    clashes = [names[index] for index in categorical if index in taken]
    if clashes:
        raise DataError(f"data.categorical names {listed(clashes)}, which another option of data names too")

    untaken = [index for index in range(len(columns)) if index not in taken]
    kinds = {index: guess_kind(columns[index], index == 0, options.rules) for index in untaken}
    if options.counts and options.rules > 1:
        restore_words(columns, kinds)
    kinds.update(dict.fromkeys(categorical, "category"))

    text = prose.asked_to_embed(table, columns, kinds, options)
    features = _prescribed_features(table, columns, options, has_names) if text is None else []
    if features is None and options.documents:
        text = _text_column(table, columns, kinds, options)
    if features is None and text is None:
        features = _automatic_features(table, columns, kinds, options)
        finds_categories = _is_automatic(names, options) and _texts_of_few_values(columns, kinds, features, options)
        if not categorical and not finds_categories:
            text = prose.instead_of(features, columns, kinds, named, options)
    if text is not None:
        named["text"] = text
    if text is not None or features is None:
        features = []
    features = [index for index in features if index not in taken]
    if _is_automatic(names, options) and options.expected is None:
        categorical += _texts_of_few_values(columns, kinds, features, options)
    features += [index for index in categorical if index not in features]

    used = {*features, *named.values()}
    unused = {index: kind for index, kind in kinds.items() if index not in used}
    for role, suitable in _STAND_INS:
        candidates = _of_kind(unused, *suitable)
        if role == "id" and options.rules > 2:
            candidates = _best_ids(columns, candidates, suitable)
        if candidates:
            named.setdefault(role, candidates[0])
    if features and options.rules > 2 and not options.counts:
        # It gives the keywords. Where it has been taken as the id, it is both.
        beside = prose.main_prose(columns, _of_kind(unused, "text", "prose"))
        if beside is not None and not columns[beside].has_few_values:
            named.setdefault("text", beside)

    left_out = {index: _REASONS.get(kind, _why_unused(features, options)) for index, kind in unused.items()}
    for index in _of_kind(unused, "text", "prose", "amount"):
        if columns[index].objection:
            left_out[index] = columns[index].objection
        elif columns[index].stands_for_numbers and features and not options.counts:
            left_out[index] = _why_unused(features, options)
    left_out.update(dict.fromkeys(ignored, "data.ignore names it"))
    for role, index in named.items():
        left_out[index] = f"it is taken as the {role} column"
    for index in features:
        left_out.pop(columns[index].parent, None)  # type: ignore[arg-type]
    if not features:
        if text is None and not (options.documents and "text" in named):
            raise _nothing_to_learn(table, names, kinds, left_out, options)
        del left_out[named["text"]]

    # Where all numbers are taken, a column that is filled only further down would be lost in silence.
    chosen_by_type = options.columns is None and options.expected is None
    takes_all_numbers = chosen_by_type and features and all(columns[index].kind != "vector" for index in features)
    empty = _of_kind(unused, "empty") if takes_all_numbers else []
    categorical = _categorical_features(columns, features, categorical, options)
    named.update(zip(options.carried, _positions(table, names, options, "keep_columns"), strict=True))
    return ColumnRoles(features, categorical, named, dict(sorted(left_out.items())), empty)


def assign_in_array(table: str, schema: Schema, options: ReadOptions) -> tuple[list[int], dict[str, int]] | None:
    """The features of an array, and its other columns by role. None if it is to be read as it is."""
    expected = options.expected or Layout()
    by_name = schema.names and expected.names and schema.names != expected.names and not is_numbering(expected.names)
    # Other arrays in the same file may have filled some roles.
    open_roles = {role: wanted for role, wanted in options.roles.items() if role not in schema.roles}
    carried = {role: wanted for role, wanted in options.carried.items() if role not in schema.roles}
    chosen = options.columns is not None or options.ignore or options.categorical
    if not (chosen or open_roles or carried or by_name or expected.levels):
        return None
    if "text" in open_roles:
        raise DataError(f"data.text_column does not apply to {table}, which holds only numbers")

    names = schema.names or [str(index) for index in range(schema.n_columns)]
    named = {role: position(table, wanted, names, ROLE_OPTIONS[role]) for role, wanted in open_roles.items()}
    features = list(range(len(names)))
    if options.columns is not None:
        features = _positions(table, names, options, "columns")
    if by_name:
        features, absent = matching(expected.names or [], names)
        if absent:
            raise lacking(table, absent, names)
    taken = {*_positions(table, names, options, "ignore"), *named.values()}
    categorical = _categorical(table, names, options)
    added = [index for index in categorical if index not in features]
    features = [index for index in features if index not in taken] + added
    if not features:
        raise DataError(f"the options of data leave no column of {table} to learn from")

    categorical += [index for index, levels in zip(features, expected.levels or (), strict=False) if levels is not None]
    if categorical and schema.sparse:
        raise DataError(f"data.categorical does not apply to {table}, which is sparse")
    named.update({category_role(place): index for place, index in enumerate(features) if index in categorical})
    named.update({role: position(table, wanted, names, "keep_columns") for role, wanted in carried.items()})
    return features, named


def _of_kind(kinds: Kinds, *wanted: str) -> list[int]:
    return [index for index, kind in kinds.items() if kind in wanted]


def _names(columns: Sequence[Column], indices: Sequence[int]) -> list[str]:
    return [columns[index].name for index in indices]


def _positions(table: str, names: Sequence[str], options: ReadOptions, option: str) -> list[int]:
    """The columns that one of the user's options lists."""
    return [position(table, wanted, names, option) for wanted in getattr(options, option)]


def _is_automatic(names: Sequence[str], options: ReadOptions) -> bool:
    return "auto" in options.categorical and bool(matching(["auto"], names)[1])


def _categorical(table: str, names: Sequence[str], options: ReadOptions) -> list[int]:
    """The categories that the user names."""
    wanted = [name for name in options.categorical if name != "auto" or not _is_automatic(names, options)]
    return [position(table, name, names, "categorical") for name in wanted]


def _texts_of_few_values(
    columns: Sequence[Column], kinds: Kinds, features: list[int], options: ReadOptions
) -> list[int]:
    """What ``data.categorical=auto`` takes: if the user chose the features, only among those."""
    texts = [index for index in _of_kind(kinds, "text", "prose") if columns[index].has_few_values]
    texts = [index for index in texts if not (columns[index].stands_for_numbers and index in features)]
    return [index for index in texts if options.columns is None or index in features]


def _best_ids(columns: Sequence[Column], candidates: list[int], kinds: list[str]) -> list[int]:
    if "text" in kinds:
        return [index for index in candidates if columns[index].could_name_rows and not _holds_numbers(columns[index])]
    # A batch API gives each request an id of its own, and hands the caller's back beside it.
    return sorted(candidates, key=lambda index: columns[index].name != "custom_id")


def _holds_numbers(column: Column) -> bool:
    return column.kind != "date" and bool(column.objection or column.stands_for_numbers)


def _ignored(table: str, names: Sequence[str], options: ReadOptions) -> list[int]:
    ignored = []
    for wanted in options.ignore:
        # Later files need not have what was never used.
        is_absent = not isinstance(wanted, int) and matching([wanted], names)[1]
        if options.expected is None or not is_absent:
            ignored.append(position(table, wanted, names, "ignore"))
    return ignored


def _prescribed_features(
    table: str, columns: Sequence[Column], options: ReadOptions, has_names: bool
) -> list[int] | None:
    """The features that the user or a fitted model asks for. None if they must be found by their types."""
    names = [column.name for column in columns]
    expected = options.expected or Layout()
    if options.columns is not None:
        features = _positions(table, names, options, "columns")
        if not (expected.sources and has_names):
            return features
        order, absent = matching(expected.sources, _names(columns, features))
        return features if absent else [features[place] for place in order]
    if options.documents and "text" in options.roles:
        return []
    if not has_names or expected.text in names:
        return None
    return _features_as_before(table, columns, expected, options)


def _features_as_before(
    table: str, columns: Sequence[Column], expected: Layout, options: ReadOptions
) -> list[int] | None:
    """The columns that a fitted model learned from, by name. None if they must be found in the usual way."""
    wanted = expected.sources or expected.names
    if not wanted:
        return None
    names = [column.name for column in columns]
    numbers = [column.name for column in columns if column.kind == "number" and column.name]
    found, absent = matching(wanted, names)
    if not absent:
        # Columns that are only numbered have no names to choose by, so more of them is another width.
        is_wider = is_numbering(wanted) and is_numbering(numbers) and len(numbers) > len(wanted)
        return None if is_wider else found
    types = {column.kind for column in columns}
    unnamed = is_numbering(wanted) or is_numbering([name for name in numbers if name.isdigit()] or numbers)
    in_other_form = len(absent) == len(wanted) and (unnamed or "vector" in types)
    has_documents = (options.documents and "prose" in types) or (expected.text is not None and "text" in types)
    if expected.names is None or in_other_form or has_documents:
        return None
    raise lacking(table, absent, names)


def _text_column(table: str, columns: Sequence[Column], kinds: Kinds, options: ReadOptions) -> int | None:
    """For a topic model: the column to count the words of, unless the table is itself one of counts."""
    expected_text = None if options.expected is None else options.expected.text
    texts = _of_kind(kinds, "prose", "text")
    for index in texts:
        if columns[index].name == expected_text:
            return index
    numeric = _of_kind(kinds, "number", "vector")
    counts = [index for index in numeric if (columns[index].sample >= 0).all()]
    counts = [index for index in counts if kinds[index] == "number" or not columns[index].named_like_tokens]
    found = _of_kind(kinds, "prose")
    if not found and options.rules > 2:
        found = [index for index in [prose.main_prose(columns, texts)] if index is not None and not numeric]
    if not found and not numeric:
        found = texts
    if not found or sum(columns[index].width for index in counts) >= FEW_WORDS:
        return None
    found = [index for index in found if columns[index].name.casefold() == "text"] or found
    names = _names(columns, found)
    if counts and expected_text is None:
        raise DataError(
            f"{table} has text in {listed(names)} and numbers in {listed(_names(columns, counts))}; "
            f"choose the text with data.text_column={names[0]}, or the counts with data.columns"
        )
    if len(found) > 1:
        raise DataError(f"{table} has text in {listed(names)}; choose one with data.text_column={names[0]}")
    return found[0]


def _automatic_features(table: str, columns: Sequence[Column], kinds: Kinds, options: ReadOptions) -> list[int]:
    """The one vector column if there is one, and otherwise the numbers and categories."""
    numbers = _of_kind(kinds, "number")
    vectors = _of_kind(kinds, "vector")
    if options.rules == 1:
        return vectors or numbers
    if numbers:
        vectors = [index for index in vectors if not (columns[index].whole and columns[index].named_like_tokens)]
    vectors = [index for index in vectors if not columns[index].named_like_tokens] or vectors
    vectors = [index for index in vectors if not columns[index].ragged] or vectors
    if len(vectors) > 1:
        names = _names(columns, vectors)
        raise DataError(f"{table} has vectors in {listed(names)}; choose with data.columns={names[0]}")
    if not vectors:
        for index, kind in kinds.items():
            _refuse_hidden_numbers(table, columns[index], kind)
        written = [index for index in _of_kind(kinds, "text", "prose", "amount") if columns[index].stands_for_numbers]
        if options.counts or options.rules < 3:
            written = []
        return sorted(_of_kind(kinds, "number", "category") + written)
    # A few numbers beside an embedding describe the row (a year, a length); they are not more of its dimensions.
    vector = columns[vectors[0]]
    rivals = [index for index in numbers if vector.whole or not columns[index].whole]
    most_rivals = 0 if vector.spelled and vector.width < 4 else vector.width
    if len(rivals) > most_rivals:
        raise DataError(
            f"{table} has vectors in {vector.name!r} and numbers in {listed(_names(columns, rivals))}; "
            f"choose with data.columns={vector.name} or data.ignore={vector.name}"
        )
    return vectors


def _refuse_hidden_numbers(table: str, column: Column, kind: str) -> None:
    """A column that was plainly meant to be learned from is not left out in silence."""
    if kind == "buried":
        raise DataError(
            f"{table}: column {column.name!r} cannot be learned from, since {_REASONS[kind]}; "
            f"save the numbers alone, or go on without it with data.ignore={column.name}"
        )
    if kind in ("text", "prose", "bytes", "nested", "empty") and column.words[-1] in VECTOR_WORDS:
        cause = _REASONS[kind].split(";")[0]
        raise DataError(
            f"{table}: column {column.name!r} cannot be read as vectors, since {cause}; "
            f"save them as lists of numbers, or go on without them with data.ignore={column.name}"
        )


def _categorical_features(
    columns: Sequence[Column], features: list[int], asked: list[int], options: ReadOptions
) -> list[int]:
    """Those that the user ``asked`` for or that are typed so; for a fitted model, those that were categorical then."""
    if options.expected is None:
        return [index for index in features if index in asked or columns[index].kind == "category"]
    levels = options.expected.levels or []
    starts = np.cumsum([0, *(columns[index].width for index in features)])
    return [
        index
        for index, start in zip(features, starts, strict=False)
        if start < len(levels) and levels[start] is not None
    ]


def _why_unused(features: list[int], options: ReadOptions) -> str:
    """Why a column that could have been learned from is not."""
    if options.expected is not None and options.columns is None:
        return "the model did not learn from it"
    if not features:
        return "the text is learned from"
    if options.columns is not None:
        return "data.columns does not name it"
    return "there is a vector column"


def _nothing_to_learn(
    table: str, names: Sequence[str], kinds: Kinds, left_out: dict[int, str], options: ReadOptions
) -> DataError:
    reasons = "; ".join(f"column {names[index]!r}: {reason}" for index, reason in list(left_out.items())[:5])
    message = f"{table} has no numeric column to learn from ({reasons})"
    if "prose" in kinds.values() and not options.documents:
        message += "; a text is learned from by a fresh model=dp, or by model=hdp"
    return DataError(message)
