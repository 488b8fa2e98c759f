"""The one place that finds the rows in a whole JSON document."""

import re
from typing import Any

from torchbnp.io.batches import USUAL_KEYS
from torchbnp.io.columns import VECTOR_WORDS
from torchbnp.io.tables import ReadOptions

_MANY_KEYS = 50  # more than a table that is saved by column tends to have
_NUMBERED_COLUMN = re.compile(r"(x|v|f|c|q|pc|col|column|dim|var|feat|feature)[_ ]?\d+", re.IGNORECASE)
_BY_COLUMN = "each key is taken as a column; if the keys are the rows' ids, set data.header=false"
_BY_ID = "each key is taken as a row's id; if the keys are columns, set data.header=true"


def rows_in(document: Any, options: ReadOptions, notes: list[str]) -> list[Any] | None:
    """The rows, or None if the document is itself one row."""
    if isinstance(document, list):
        return [document] if _is_vector(document) else document
    if not isinstance(document, dict) or not document:
        return None
    values = list(document.values())
    all_lists = all(isinstance(value, list) for value in values)
    if options.rules < 3:
        return _by_id(document) if all_lists and len(document) >= 5 else None

    if isinstance(document.get("columns"), list) and _all_of(list, document.get("data")):  # pandas' "split"
        return [dict(zip(map(str, document["columns"]), row, strict=True)) for row in document["data"]]
    has_own_vector = any(_is_vector(document[key]) for key in document if key in (*VECTOR_WORDS, *USUAL_KEYS))
    if has_own_vector and not ((all_lists and len(document) >= _MANY_KEYS) or ("x" in document and "y" in document)):
        return None
    if all_lists and len(document) > 1 and not any(_all_of(dict, value) for value in values):
        rows = _of_lists(document, options, notes)
        if rows is not None:
            return rows
    wrapped = _lists_of_records(document)
    if wrapped and not any(map(_is_vector, values)):
        path = max(wrapped, key=lambda path: (path == "data", len(wrapped[path])))
        notes.append(f"the rows are those of its list {path!r}")
        return wrapped[path]
    return _of_objects(document, options, notes) if _all_of(dict, values) else None


def _all_of(kind: type, values: Any) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(value, kind) for value in values)


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], int | float)


def _by_id(document: dict[str, Any]) -> list[Any]:
    return [{"id": key, "vector": value} for key, value in document.items()]


def _lists_of_records(document: dict[str, Any], prefix: str = "") -> dict[str, list[Any]]:
    """What an API wraps in its answer, by path."""
    found = {}
    for key, value in document.items():
        if _all_of(dict, value):
            found[prefix + key] = value
        elif isinstance(value, dict) and not prefix:
            found.update(_lists_of_records(value, f"{key}."))
    return found


def _of_lists(document: dict[str, list[Any]], options: ReadOptions, notes: list[str]) -> list[Any] | None:
    """An object of lists holds a table by column, or a vector for each id."""
    lengths = {len(value) for value in document.values()}
    if len(lengths) > 1:
        return _by_id(document) if len(document) >= 5 else None
    length = lengths.pop()
    by_column = options.header
    if by_column is None and length > 1 and not all(map(_is_vector, document.values())):
        by_column = True
    if by_column is None:
        like_ids = all(re.search(r"\d", key) and not _NUMBERED_COLUMN.fullmatch(key) for key in document)
        like_embeddings = length % 64 == 0
        is_short = len(document) >= min(length, _MANY_KEYS)
        by_column = len(document) < 5 or not (like_ids or like_embeddings or is_short)
    notes.append(_BY_COLUMN if by_column else _BY_ID)
    if not by_column:
        return _by_id(document)
    return [dict(zip(document, row, strict=True)) for row in zip(*document.values(), strict=True)]


def _of_objects(document: dict[str, dict[str, Any]], options: ReadOptions, notes: list[str]) -> list[Any]:
    """An object of objects, as pandas saves a frame: by column, which is its default, or by row."""
    inner = list(dict.fromkeys(key for value in document.values() for key in value))
    by_column = options.header
    if by_column is None and all(map(str.isdigit, inner)) != all(map(str.isdigit, document)):
        by_column = all(map(str.isdigit, inner))
    if by_column is None:
        by_column = len(inner) > len(document)
    notes.append(_BY_COLUMN if by_column else _BY_ID)
    if by_column:
        rows = {key: {name: column.get(key) for name, column in document.items()} for key in inner}
    else:
        rows = document
    return [{**row, "index": row.get("index", key)} for key, row in rows.items()]
