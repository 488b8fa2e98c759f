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
    text: str | None = None  # the column whose words were counted, or that was embedded
    spellings: dict[str, list[str]] | None = None  # of the sources that were text which stands for numbers
    header: list[str] | None = None  # all of the table's columns, if its bare values are not the D columns
    signature: list[float] | None = None  # of the encoder that embedded the text

    @property
    def categories(self) -> tuple[int, ...]:
        """Each column's number of codes, or 0. The last code is for values that were not seen at first."""
        return tuple(0 if levels is None else len(levels) + 1 for levels in self.levels or ())


def natural(text: str) -> list[Any]:
    """A sorting key by which part-2 comes before part-10."""
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split(r"(\d+)", text))]


def listed(names: Sequence[Any], most: int = 12) -> str:
    shown = ", ".join(map(repr, names[:most]))
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def is_numbering(names: Sequence[str]) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    if not names:
        return False
    return any(all(name == str(number) for number, name in enumerate(names, start)) for start in (0, 1))


def position(table: str, wanted: str | int, names: Sequence[str], option: str) -> int:
    """The column that the user means by a name or a position."""
    for normal in (str, str.casefold):
        matches = [index for index, name in enumerate(names) if normal(name).strip() == normal(str(wanted).strip())]
        if len(matches) == 1:
            return matches[0]
    if isinstance(wanted, int) and -len(names) <= wanted < len(names):
        return wanted % len(names)
    raise DataError(f"data.{option}={wanted} names no single column of {table}, which has {listed(names)}")


def matching(wanted: Sequence[str], names: Sequence[str]) -> tuple[list[int], list[str]]:
    """The positions of the ``wanted`` names, and those that are absent. Equal names are paired in their order."""
    for normal in (str, lambda name: name.strip().casefold()):
        places = defaultdict[str, deque[int]](deque)
        for index, name in enumerate(names):
            places[normal(name)].append(index)
        found = [places[normal(name)].popleft() if places[normal(name)] else -1 for name in wanted]
        if -1 not in found:
            break
    return found, [name for name, index in zip(wanted, found, strict=True) if index < 0]


def lacking(table: str, absent: Sequence[str], names: Sequence[str]) -> DataError:
    return DataError(f"{table} lacks the column {listed(absent)} that the model learned from; it has {listed(names)}")


def merged(layouts: Sequence[Layout]) -> Layout:
    """One layout for the data of all ranks: the first one's columns, with everyone's words and levels."""
    first = next((layout for layout in layouts if layout != Layout()), Layout())
    others = [layout for layout in layouts if layout not in (first, Layout())]
    if any((other.signature is None) != (first.signature is None) for other in others):
        raise DataError("some ranks have texts to embed, and others have numbers")
    if others and first.text is not None and first.signature is None:
        return replace(first, names=sorted({word for layout in layouts for word in layout.names or ()}))
    levels = list(first.levels or ())
    for other in others:
        for index, other_levels in enumerate(_levels_in_order(other, first)):
            if (other_levels is None) != (levels[index] is None):
                raise DataError("the ranks differ in which columns are categorical")
            if other_levels != levels[index]:
                levels[index] = sorted({*(levels[index] or ()), *(other_levels or ())}, key=natural)
    return replace(first, levels=levels or None)


def _levels_in_order(layout: Layout, reference: Layout) -> list[list[str] | None]:
    """The levels of ``layout``, in the order of the columns of ``reference``."""
    levels = layout.levels or []
    order: Sequence[int] = range(len(levels))
    if reference.names and layout.names and not (is_numbering(reference.names) or is_numbering(layout.names)):
        unshared = sorted(set(reference.names) ^ set(layout.names))
        if unshared:
            raise DataError(f"the column {listed(unshared)} is on some ranks and not on others")
        order, _ = matching(reference.names, layout.names)
    if len(levels) != len(reference.levels or ()):
        raise DataError("the ranks differ in which columns are categorical")
    return [levels[index] for index in order] if levels else []
