"""Data that has been opened: its columns are known and agreed on by all ranks, and its rows are yet to be read."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchbnp._source import Source
from torchbnp.distributed.group import Group
from torchbnp.io.layout import Layout, merged
from torchbnp.io.sources import Check


class Annotations(NamedTuple):
    """What a caller says about N rows beside their columns. Each is (N,), in the rows' order, or None."""

    weights: Any = None
    group_ids: Any = None


class Dataset(ABC):
    """What every model learns from, whether Python or a command opened it."""

    layout: Layout
    rules: int  # by which the columns were found
    grouped: bool  # whether the rows come with group ids

    @abstractmethod
    def source(self, check: Check) -> Source:
        """This rank's rows. ``check`` refuses those outside the model's support."""

    def texts(self) -> Iterator[str] | None:
        """The text of each row in turn, if the data holds them. Ask before ``source``; read them after the rows."""
        return None


def agreed_layout(layout: Layout, group: Group) -> Layout:
    """One layout for the data of all ranks, given this rank's."""
    if group.size == 1:
        return layout
    return merged([Layout(**fields) for fields in group.gather_json(dataclasses.asdict(layout))])
