"""What an inference algorithm needs from its data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Set
from typing import NamedTuple

from torch import Tensor


class Batch(NamedTuple):
    x: Tensor  # (N, D), dense or CSR, already checked
    weights: Tensor  # (N,) float64
    key: int  # names these rows in a checkpoint


class Source(ABC):
    """This rank's rows."""

    repeatable: bool  # whether they can be read more than once
    n_rows: int | None  # how many there are, if that is known before reading

    @abstractmethod
    def head(self, rows: int, seed: int) -> Batch | None:
        """Up to about ``rows`` rows, as typical as can be had, without using them up. None if there are no rows."""

    @abstractmethod
    def batches(self, size: int, seed: int | None = None, skip: Set[int] = frozenset()) -> Iterator[Batch]:
        """Every row once, but for the batches that ``skip`` names; mixed by ``seed`` if possible, else in order."""

    def blocks(self, size: int) -> Iterator[Batch]:
        """Every row once, in order, for a full pass. The keys mean nothing."""
        return self.batches(size)
