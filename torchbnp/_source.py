"""What an inference algorithm needs from its data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence, Set
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.kernels import draws, pairs, repeats, sparse

_HASHED_ROWS = 2**17
_HASHED_VALUES = 2**24


class Batch(NamedTuple):
    x: Tensor  # (N, D), dense or CSR, already checked
    weights: Tensor  # (N,) float64
    key: int  # names these rows in a checkpoint
    groups: Tensor  # (N,) each row's group, for the HDP; -1 where there is none

    @classmethod
    def of(cls, x: Tensor, key: int = 0, weights: Tensor | None = None) -> "Batch":
        ones = torch.ones(x.shape[0], dtype=torch.float64, device=x.device)
        return cls(x, ones if weights is None else weights.to(x.device), key, -ones.long())

    @classmethod
    def joined(cls, batches: Sequence["Batch"], key: int = 0) -> "Batch":
        x = sparse.stack([batch.x for batch in batches])
        weights = torch.cat([batch.weights for batch in batches])
        groups = torch.cat([batch.groups for batch in batches])
        return cls(x, weights, key, groups)

    def rows(self, index: Tensor | slice, key: int = 0) -> "Batch":
        return Batch(sparse.take(self.x, index), self.weights[index], key, self.groups[index])

    def to(self, device: torch.device) -> "Batch":
        return Batch(self.x.to(device), self.weights.to(device), self.key, self.groups.to(device))


class Source(ABC):
    """This rank's rows."""

    by_values = True  # whether few rows in memory are mixed by their own values, and not by the seed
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


def _is_small(x: Tensor) -> bool:
    """Whether the rows can be mixed by their own values, so that neither their order nor a seed matters."""
    return not sparse.is_sparse(x) and len(x) <= _HASHED_ROWS and x.numel() <= _HASHED_VALUES


def sampled(x: Tensor, among: Tensor, count: int, seed: int) -> Tensor:
    """Up to ``count`` of the indices ``among`` of (N, D) rows, as if at random."""
    if _is_small(x) and len(among):
        among = among[repeats.fixed_order(x[among])]
        seed = 0
    chosen = draws.numpy_generator(draws.generator(seed)).choice(len(among), min(count, len(among)), False)
    return among[torch.as_tensor(chosen)]


def mixed(x: Tensor, batch_size: int, seed: int, *, by_values: bool) -> Tensor:
    """An order for (N, D) rows, as if at random: (N,)."""
    if by_values and x.shape[0] < 2 * batch_size and _is_small(x):
        return repeats.fixed_order(x)
    return torch.randperm(x.shape[0], generator=draws.generator(seed)).to(x.device)


class Held(Source):
    """Rows in memory."""

    repeatable = True
    n_rows: int

    def __init__(self, whole: Batch):
        self.whole = whole
        self.n_rows = whole.x.shape[0]

    def head(self, rows: int, seed: int) -> Batch | None:
        if self.n_rows <= rows:
            return self.whole if self.n_rows else None
        weighted = pairs.nonzero(self.whole.weights > 0)
        return self.whole.rows(sampled(self.whole.x, weighted, rows, seed), 0)

    def batches(self, size: int, seed: int | None = None, skip: Set[int] = frozenset()) -> Iterator[Batch]:
        order = None
        if seed is not None and self.n_rows > size:
            order = mixed(self.whole.x, size, seed, by_values=self.by_values)
        for key, start in enumerate(range(0, self.n_rows, size)):
            if key not in skip:
                block = slice(start, start + size)
                yield self.whole.rows(block if order is None else order[block], key)
