"""Minibatches from rows in memory and from iterables."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Set
from typing import Any

import torch
from torch import Tensor

from torchbnp._source import Batch, Held, Source
from torchbnp.errors import DataError
from torchbnp.io.arrays import as_matrix, as_weights
from torchbnp.io.batches import weights_of
from torchbnp.io.tables import ReadOptions

Check = Callable[[Tensor, int], None]


class Matrix(Held):
    """One block of rows from the user, checked."""

    def __init__(self, data: Any, weights: Any, width: int, check: Check, missing: bool = True):
        x = as_matrix(data, width, missing=missing).detach()
        if x.shape[0]:
            check(x, 0)
        super().__init__(Batch.of(x, weights=None if weights is None else as_weights(weights, x.shape[0])))


class Stream(Source):
    """An iterable of batches, regrouped to the size that is asked for. Its order is never changed."""

    n_rows = None

    def __init__(
        self, data: Iterable[Any], weights: Any, rows_of: Callable[[Any, int], Any], check: Check, options: ReadOptions
    ):
        """``rows_of`` finds the rows in one batch, given their width or 0."""
        self._data, self._rows_of, self._check = data, rows_of, check
        self._width, self._missing = options.width, options.missing
        self._weights = None if weights is None else as_weights(weights)
        self._begun: Iterator[Batch] | None = None

    def _read(self) -> Iterator[Batch]:
        start = 0
        for item in self._data:
            x = as_matrix(self._rows_of(item, self._width), self._width, start, self._missing).detach()
            if not x.shape[0]:
                continue
            self._check(x, start)
            self._width, end = x.shape[1], start + x.shape[0]
            if (own := weights_of(item)) is not None and self._weights is not None:
                raise DataError("sample_weight is given twice: as an argument, and in the batches")
            weights = (
                torch.ones(end - start, dtype=torch.float64) if own is None else as_weights(own, end - start).clone()
            )
            weights = weights if self._weights is None else self._weights[start:end]
            if len(weights) < end - start:
                raise DataError(f"sample_weight has no weight for row {start + len(weights)}")
            # Copied, since a producer may fill the same buffer again while these rows wait for the next ones.
            yield Batch.of(x.clone(), weights=weights)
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
        return Batch.joined(taken) if taken else None

    def _regroup(self, size: int) -> Iterator[Batch]:
        items, self._begun = self._begun or self._read(), None
        waiting, count, keys = [], 0, itertools.count()
        for item in items:
            waiting.append(item)
            if (count := count + item.x.shape[0]) >= size:
                joined, full = Batch.joined(waiting), count - count % size
                for start in range(0, full, size):
                    yield joined.rows(slice(start, start + size), next(keys))
                waiting, count = [joined.rows(slice(full, count), 0)], count - full
        if count:
            yield Batch.joined(waiting, next(keys))

    def batches(self, size: int, seed: int | None = None, skip: Set[int] = frozenset()) -> Iterator[Batch]:
        return (batch for batch in self._regroup(size) if batch.key not in skip)
