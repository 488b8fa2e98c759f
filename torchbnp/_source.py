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


class Held(Source):
    """Rows in memory."""

    repeatable = True
    n_rows: int

    def __init__(self, whole: Batch):
        self.whole = whole
        self.n_rows = whole.x.shape[0]

    @property
    def _is_small(self) -> bool:
        """Whether the rows can be mixed by their own values, so that neither their order nor a seed matters."""
        x = self.whole.x
        return not sparse.is_sparse(x) and len(x) <= _HASHED_ROWS and x.numel() <= _HASHED_VALUES

    def head(self, rows: int, seed: int) -> Batch | None:
        if self.n_rows <= rows:
            return self.whole if self.n_rows else None
        weighted = pairs.nonzero(self.whole.weights > 0)
        if self._is_small and len(weighted):
            weighted = weighted[repeats.fixed_order(self.whole.x[weighted])]
            seed = 0
        chosen = draws.numpy_generator(draws.generator(seed)).choice(len(weighted), min(rows, len(weighted)), False)
        return self.whole.rows(weighted[torch.as_tensor(chosen)], 0)

    def batches(self, size: int, seed: int | None = None, skip: Set[int] = frozenset()) -> Iterator[Batch]:
        order = None
        if seed is not None and size < self.n_rows < 2 * size and self._is_small:
            order = repeats.fixed_order(self.whole.x)
        elif seed is not None and self.n_rows > size:
            order = torch.randperm(self.n_rows, generator=draws.generator(seed)).to(self.whole.x.device)
        for key, start in enumerate(range(0, self.n_rows, size)):
            if key not in skip:
                block = slice(start, start + size)
                yield self.whole.rows(block if order is None else order[block], key)
