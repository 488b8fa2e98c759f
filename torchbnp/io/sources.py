"""Minibatches from rows in memory and from iterables."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Set
from typing import Any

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
    """An iterable of batches, regrouped to the size that is asked for. Its order is never changed.

    Args:
        start_pass: gives the batches from the first on.
        weights: (N,) for all the rows, or None.
        rows_of: finds the rows in one batch, given their width or 0.
    """

    n_rows = None

    def __init__(
        self,
        start_pass: Callable[[], Iterable[Any]],
        weights: Any,
        rows_of: Callable[[Any, int], Any],
        check: Check,
        options: ReadOptions,
    ):
        self._start_pass = start_pass
        self._weights = None if weights is None else as_weights(weights)
        self._rows_of = rows_of
        self._check = check
        self._width = options.width
        self._missing = options.missing
        self._begun: Iterator[Batch] | None = None  # the pass that ``head`` has looked into

    def _read(self) -> Iterator[Batch]:
        start = 0
        for item in self._start_pass():
            x = as_matrix(self._rows_of(item, self._width), self._width, start, self._missing).detach()
            if not x.shape[0]:
                continue
            self._check(x, start)
            self._width = x.shape[1]
            stop = start + x.shape[0]
            # Copied, since a producer may fill the same buffer again while these rows wait for the next ones.
            yield Batch.of(x.clone(), weights=self._weights_of(item, start, stop))
            start = stop
        if self._weights is not None and start < len(self._weights):
            raise DataError(f"sample_weight has {len(self._weights)} weights for {start} rows")

    def _weights_of(self, item: Any, start: int, stop: int) -> Tensor | None:
        in_batch = weights_of(item)
        if self._weights is None:
            return None if in_batch is None else as_weights(in_batch, stop - start).clone()
        if in_batch is not None:
            raise DataError("sample_weight is given twice: as an argument, and in the batches")
        if len(self._weights) < stop:
            raise DataError(f"sample_weight has no weight for row {len(self._weights)}")
        return self._weights[start:stop]

    def head(self, rows: int, seed: int) -> Batch | None:
        rest = self._begun or self._read()
        taken = []
        count = 0
        for batch in rest:
            taken.append(batch)
            count += int((batch.weights > 0).sum())
            if count >= rows:
                break
        self._begun = itertools.chain(taken, rest)
        return Batch.joined(taken) if taken else None

    def _regroup(self, size: int) -> Iterator[Batch]:
        items = self._begun or self._read()
        self._begun = None
        keys = itertools.count()
        waiting = []
        count = 0
        for item in items:
            waiting.append(item)
            count += item.x.shape[0]
            if count < size:
                continue
            joined = Batch.joined(waiting)
            filled = count - count % size
            for start in range(0, filled, size):
                yield joined.rows(slice(start, start + size), next(keys))
            waiting = [joined.rows(slice(filled, count), 0)]
            count -= filled
        if count:
            yield Batch.joined(waiting, next(keys))

    def batches(self, size: int, seed: int | None = None, skip: Set[int] = frozenset()) -> Iterator[Batch]:
        return (batch for batch in self._regroup(size) if batch.key not in skip)
