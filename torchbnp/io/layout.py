"""What a model remembers of its columns, so that later data is read as the first was."""

import re
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchbnp.errors import DataError


@dataclass(frozen=True)
class Layout:
    names: list[str] | None = None  # of the D columns, where each has one; for text, the vocabulary
    sources: list[str] | None = None  # the table's columns that they came from, of which one may hold a vector
    levels: list[list[str] | None] | None = None  # for each of the D columns that holds codes, what they stand for
    text: str | None = None  # the column whose words were counted

    @property
    def categories(self) -> tuple[int, ...]:
        """Each column's number of codes, or 0. The last code is for values that were not seen at first."""
        return tuple(0 if own is None else len(own) + 1 for own in self.levels or ())


def natural(text: str) -> list[Any]:
    """A sorting key by which part-2 comes before part-10."""
    return [int(piece) if at % 2 else piece for at, piece in enumerate(re.split(r"(\d+)", text))]


def listed(names: Sequence[Any], most: int = 12) -> str:
    return ", ".join(map(repr, names[:most])) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def is_numbering(names: Sequence[str]) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(names) and any(all(own == str(at) for at, own in enumerate(names, start)) for start in (0, 1))


def position(table: str, wanted: str | int, names: Sequence[str], option: str) -> int:
    """The column that the user means by a name or a position."""
    for normal in (str, str.casefold):
        matches = [at for at, own in enumerate(names) if normal(own).strip() == normal(str(wanted).strip())]
        if len(matches) == 1:
            return matches[0]
    if isinstance(wanted, int) and -len(names) <= wanted < len(names):
        return wanted % len(names)
    raise DataError(f"data.{option}={wanted} names no single column of {table}, which has {listed(names)}")


def matching(wanted: Sequence[str], names: Sequence[str]) -> tuple[list[int], list[str]]:
    """The positions of the ``wanted`` names, and those that are absent. Equal names are paired in their order."""
    for normal in (str, lambda name: name.strip().casefold()):
        places = defaultdict[str, deque[int]](deque)
        for at, name in enumerate(names):
            places[normal(name)].append(at)
        found = [places[normal(name)].popleft() if places[normal(name)] else -1 for name in wanted]
        if -1 not in found:
            break
    return found, [name for name, at in zip(wanted, found, strict=True) if at < 0]


def lacking(table: str, absent: Sequence[str], names: Sequence[str]) -> DataError:
    return DataError(f"{table} lacks the column {listed(absent)} that the model learned from; it has {listed(names)}")


def merged(layouts: Sequence[Layout]) -> Layout:
    """One layout for the data of all ranks: the first one's columns, with everyone's words and levels."""
    first = next((layout for layout in layouts if layout != Layout()), Layout())
    others = [layout for layout in layouts if layout not in (first, Layout())]
    if others and first.text is not None:
        return replace(first, names=sorted({word for layout in layouts for word in layout.names or ()}))
    levels = list(first.levels or ())
    for other in others:
        order: Sequence[int] = range(len(levels))
        if first.names and other.names and not (is_numbering(first.names) or is_numbering(other.names)):
            if odd := sorted(set(first.names) ^ set(other.names)):
                raise DataError(f"the column {listed(odd)} is on some ranks and not on others")
            order = matching(first.names, other.names)[0]
        if len(other.levels or ()) != len(levels):
            raise DataError("the ranks differ in which columns are categorical")
        for at, theirs in enumerate(other.levels[own] for own in order) if other.levels else ():
            if (theirs is None) != (levels[at] is None):
                raise DataError("the ranks differ in which columns are categorical")
            if theirs != levels[at]:
                levels[at] = sorted({*(levels[at] or ()), *(theirs or ())}, key=natural)
    return replace(first, levels=levels or None)
