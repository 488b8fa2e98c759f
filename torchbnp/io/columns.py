"""Which columns of a table are features, and which are ids, labels or groups."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from torchbnp.errors import DataError
from torchbnp.io.tables import ReadOptions

_INDEX_NAME = re.compile(r"|unnamed: \d+(\.\d+)?|__index_level_\d+__|level_\d+|index|#")
_ID_NAME = re.compile(r"ids?|idx|uuid|.*[_ .-]id")
_LABEL_NAME = re.compile(r"labels?|class|target|cluster")


class Roles(NamedTuple):
    features: list[int]
    named: dict[str, int]  # "id", "label" or "group": the column's position
    notes: list[str]


def _position(name: str, wanted: str | int, names: Sequence[str], option: str) -> int:
    for normal in (str, str.casefold):
        matches = [at for at, own in enumerate(names) if normal(own) == normal(str(wanted).strip())]
        if len(matches) == 1:
            return matches[0]
    if isinstance(wanted, int) and -len(names) <= wanted < len(names):
        return wanted % len(names)
    shown = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    raise DataError(f"data.{option}={wanted} names no single column of {name}, which has {shown}")


def assign(name: str, names: Sequence[str], numeric: Sequence[bool], counter: bool, options: ReadOptions) -> Roles:
    """Sort the columns. ``counter`` says that the first one just numbers the rows.

    A column that is left out without the user's asking gets a note.
    """
    given = {"id": options.id_column, "label": options.label_column, "group": options.group_column}
    named = {
        role: _position(name, value, names, f"{role}_column") for role, value in given.items() if value is not None
    }
    taken = {*named.values(), *(_position(name, value, names, "ignore") for value in options.ignore)}
    if options.columns is not None:
        chosen = [_position(name, value, names, "columns") for value in options.columns]
        return Roles([at for at in chosen if at not in taken], named, [])
    kinds = {}
    for at, own in enumerate(names):
        if at in taken:
            continue
        if _ID_NAME.fullmatch(own.casefold()):
            kinds[at] = "id"
        elif _LABEL_NAME.fullmatch(own.casefold()):
            kinds[at] = "label"
        elif (_INDEX_NAME.fullmatch(own.casefold()) and (own or not at)) or (counter and not at and len(names) > 1):
            kinds[at] = "index"
        elif not numeric[at]:
            kinds[at] = "text"
    for role, kind in (("label", "label"), ("id", "id"), ("id", "index"), ("id", "text")):
        if (first := next((at for at in kinds if kinds[at] == kind), None)) is not None:
            named.setdefault(role, first)
    uses = {at: role for role, at in named.items()}
    notes = [
        f"column {names[at] or at + 1!r} is not clustered: "
        + (f"it is taken as the {uses[at]} column" if at in uses else f"it looks like {kind} data")
        for at, kind in kinds.items()
    ]
    features = [at for at in range(len(names)) if at not in taken and at not in kinds]
    if not features:
        raise DataError(f"{name} has no numeric column to learn from; " + "; ".join(notes[:5]))
    return Roles(features, named, notes)
