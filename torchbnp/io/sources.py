"""Minibatches from rows in memory and from iterables."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Set
from typing import Any

import torch
from torch import Tensor

from torchbnp._source import Batch, Source
from torchbnp.errors import DataError
from torchbnp.io.arrays import as_matrix, as_weights
from torchbnp.kernels import draws, sparse

Check = Callable[[Tensor, int], None]


def join(batches: list[Batch], key: int) -> Batch:
    return Batch(sparse.stack([b.x for b in batches]), torch.cat([b.weights for b in batches]), key)


def _rows(batch: Batch, index: Tensor | slice, key: int) -> Batch:
    return Batch(sparse.take(batch.x, index), batch.weights[index], key)


class Matrix(Source):
    """Rows in memory."""

    repeatable = True
    n_rows: int

    def __init__(self, data: Any, weights: Any, width: int, check: Check):
        x = as_matrix(data, width).detach()
        self.n_rows = x.shape[0]
        if self.n_rows:
            check(x, 0)
        ones = torch.ones(self.n_rows, dtype=torch.float64, device=x.device)
        self.whole = Batch(x, ones if weights is None else as_weights(weights, self.n_rows).to(x.device), 0)

    def _order(self, seed: int) -> Tensor:
        return torch.randperm(self.n_rows, generator=draws.generator(seed)).to(self.whole.x.device)

    def head(self, rows: int, seed: int) -> Batch | None:
        if self.n_rows <= rows:
            return self.whole if self.n_rows else None
        order = self._order(seed)
        return _rows(self.whole, order[self.whole.weights[order] > 0][:rows], 0)

    def batches(self, size: int, seed: int | None = None, skip: Set[int] = frozenset()) -> Iterator[Batch]:
        order = None if seed is None or self.n_rows <= size else self._order(seed)
        for key, start in enumerate(range(0, self.n_rows, size)):
            if key not in skip:
                block = slice(start, start + size)
                yield _rows(self.whole, block if order is None else order[block], key)


class Stream(Source):
    """An iterable of batches, regrouped to the size that is asked for. Its order is never changed."""

    n_rows = None

    def __init__(self, data: Iterable[Any], weights: Any, width: int, check: Check):
        self.repeatable = not isinstance(data, Iterator)
        self._data, self._width, self._check = data, width, check
        self._weights = None if weights is None else as_weights(weights)
        self._begun: Iterator[Batch] | None = None

    def _read(self) -> Iterator[Batch]:
        start = 0
        for item in self._data:
            x = as_matrix(item, self._width, start).detach()
            if not x.shape[0]:
                continue
            self._check(x, start)
            self._width, end = x.shape[1], start + x.shape[0]
            weights = (
                torch.ones(end - start, dtype=torch.float64) if self._weights is None else self._weights[start:end]
            )
            if len(weights) < end - start:
                raise DataError(f"sample_weight has no weight for row {start + len(weights)}")
            # Copied, since a producer may fill the same buffer again while these rows wait for the next ones.
            yield Batch(x.clone(), weights.to(x.device), 0)
            start = end
        if self._weights is not None and start < len(self._weights):
            raise DataError(f"sample_weight has {len(self._weights)} weights for {start} rows")

    def head(self, rows: int, seed: int) -> Batch | None:
        rest, taken, count = self._begun or self._read(), [], 0
        for batch in rest:
            taken.append(batch)
            if (count := count + int((batch.weights > 0).sum())) >= rows:
                break
        self._begun = itertools.chain(taken, rest)
        return join(taken, 0) if taken else None

    def _regroup(self, size: int) -> Iterator[Batch]:
        items, self._begun = self._begun or self._read(), None
        waiting, count, keys = [], 0, itertools.count()
        for item in items:
            waiting.append(item)
            if (count := count + item.x.shape[0]) >= size:
                joined, full = join(waiting, 0), count - count % size
                for start in range(0, full, size):
                    yield _rows(joined, slice(start, start + size), next(keys))
                waiting, count = [_rows(joined, slice(full, count), 0)], count - full
        if count:
            yield join(waiting, next(keys))

    def batches(self, size: int, seed: int | None = None, skip: Set[int] = frozenset()) -> Iterator[Batch]:
        return (batch for batch in self._regroup(size) if batch.key not in skip)
