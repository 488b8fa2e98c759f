"""A source that notes which rows pass through it."""

from collections.abc import Iterator, Set

import torch
from torch import Tensor

from torchbnp._source import Batch, Source
from torchbnp.clusters.calibration import MOST_KEYS, SAMPLE_ROWS
from torchbnp.kernels import draws, repeats, sparse


def row_keys(x: Tensor) -> Tensor:
    """A 32-bit hash of each of (N, D) rows, the same for float32 and float64: (N,)."""
    x = x.detach()
    if sparse.is_sparse(x):
        x = x.double() @ draws.uniform((x.shape[1], 2), x.values().double(), draws.generator(0))
    return (repeats.keys(x.float()) >> 32).int()


class Watched(Source):
    """Keeps the highest ``keys`` of the first whole reading, and as a ``sample`` the rows with the lowest.

    So neither depends on the order of the rows.
    """

    def __init__(self, source: Source):
        self._source = source
        self.repeatable = source.repeatable
        self.n_rows = source.n_rows
        self.is_complete = False
        self._start()

    @property
    def keys(self) -> Tensor:
        return torch.cat(self._keys).sort().values[-MOST_KEYS:]

    def head(self, rows: int, seed: int) -> Batch | None:
        return self._source.head(rows, seed)

    def batches(self, size: int, seed: int | None = None, skip: Set[int] = frozenset()) -> Iterator[Batch]:
        batches = self._source.batches(size, seed, skip)
        return batches if skip and self.repeatable else self._watch(batches)

    def blocks(self, size: int) -> Iterator[Batch]:
        return self._watch(self._source.blocks(size))

    def _start(self) -> None:
        self._keys = [torch.zeros(0, dtype=torch.int32)]
        self._sample_keys = self._keys[0]
        self.sample: Tensor | None = None  # (N, D), by rising key

    def _watch(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        if self.is_complete:
            yield from batches
            return
        self._start()
        for batch in batches:
            weighted = batch if batch.weights.all() else batch.rows(batch.weights.nonzero()[:, 0])
            if weighted.x.shape[0]:
                self._note(weighted.x)
            yield batch
        self.is_complete = True

    def _note(self, x: Tensor) -> None:
        keys = row_keys(x).cpu()
        self._keys.append(keys)
        if len(self._keys) > 64:
            self._keys = [self.keys]
        lowest, chosen = keys.topk(min(SAMPLE_ROWS, len(keys)), largest=False)
        rows = sparse.take(x, chosen.to(x.device)).detach()
        if self.sample is not None:
            lowest = torch.cat([self._sample_keys, lowest])
            lowest, chosen = lowest.topk(min(SAMPLE_ROWS, len(lowest)), largest=False)
            rows = sparse.take(sparse.stack([self.sample.to(rows.dtype), rows]), chosen.to(x.device))
        self._sample_keys = lowest
        self.sample = rows
