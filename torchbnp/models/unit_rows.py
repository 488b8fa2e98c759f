"""Rows scaled to unit length, for the cosine metric."""

from collections.abc import Iterator, Set

import torch
from torch import Tensor

from torchbnp._source import Batch, Source
from torchbnp.kernels import sparse


def unit_rows(x: Tensor) -> Tensor:
    """(..., D) rows over their lengths. A row of zeros stays, and missing cells count as the row's others do."""
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    tiny = torch.finfo(x.dtype).tiny
    if sparse.is_sparse(x):
        lengths = sparse.row_sums(x * x).sqrt().clamp_min(tiny)
        return sparse.with_values(x, x.values() / lengths[sparse.row_of_values(x)])
    missing = x.isnan()
    lengths = torch.linalg.vector_norm(x.masked_fill(missing, 0.0), dim=-1, keepdim=True)
    observed = 1 - missing.to(x.dtype).mean(-1, keepdim=True)
    return x * observed.sqrt() / lengths.clamp_min(tiny)


class UnitRows(Source):
    def __init__(self, source: Source):
        self._source = source
        self.repeatable = source.repeatable
        self.n_rows = source.n_rows

    def head(self, rows: int, seed: int) -> Batch | None:
        batch = self._source.head(rows, seed)
        return None if batch is None else _scaled(batch)

    def batches(self, size: int, seed: int | None = None, skip: Set[int] = frozenset()) -> Iterator[Batch]:
        return map(_scaled, self._source.batches(size, seed, skip))

    def blocks(self, size: int) -> Iterator[Batch]:
        return map(_scaled, self._source.blocks(size))


def _scaled(batch: Batch) -> Batch:
    return batch._replace(x=unit_rows(batch.x))
