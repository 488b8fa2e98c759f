"""The posterior predictive density of a set of components, as a module."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchbnp.kernels import blocks, sparse

# From N rows and the (N, n) positions of the components to score each under, to (N, n) scores.
ShortlistScorer = Callable[[Tensor, Tensor], Tensor]

_SHORTLISTED_ROWS = 128


class Density(nn.Module):
    """The log predictive densities of K components, less the family's ``log_base``.

    A subclass writes ``forward``, from N dense encoded rows to (N, K). It has fixed shapes and no branch on the data,
    so that ``torch.export``, ``torch.compile`` and ``vmap`` can follow it. Each buffer is a scalar or has K rows.
    """

    def __init__(self, **buffers: Tensor):
        super().__init__()
        self._buffers.update(buffers)

    def scores(self, rows: Tensor) -> Tensor:
        """``forward`` by the fastest means, which may branch on the data and take sparse rows."""
        return self.forward(rows)

    def take(self, components: Tensor) -> Self:
        """The density of the components at these positions."""
        subset = object.__new__(type(self))
        subset.__dict__.update(self.__dict__, _buffers={}, _modules=dict(self._modules))
        for name, value in self._buffers.items():
            subset._buffers[name] = value[components] if value is not None and value.ndim else value
        for name, child in self._modules.items():
            if isinstance(child, Density):
                subset._modules[name] = child.take(components)
        return subset

    def shortlisted(self) -> ShortlistScorer:
        """A function that scores each row under a few components of its own."""

        def score(rows: Tensor, positions: Tensor) -> Tensor:
            scores = []
            row_blocks = rows.split(_SHORTLISTED_ROWS)
            position_blocks = positions.split(_SHORTLISTED_ROWS)
            for block_rows, block_positions in zip(row_blocks, position_blocks, strict=True):
                used, columns = block_positions.unique(return_inverse=True)
                scores.append(self.take(used).scores(block_rows).gather(1, columns))
            return torch.cat(scores)

        return score


class NormalizerRatio(Density):
    """The form that suits every family: how much a row would add to each component's log normaliser."""

    statistics: Tensor  # (K, S)
    before: Tensor  # (K,)

    def __init__(self, family: Any, statistics: Tensor):
        super().__init__(statistics=statistics, before=family.log_normalizer(statistics))
        self.family = family

    def forward(self, rows: Tensor) -> Tensor:
        features = self.family.features(rows)
        if sparse.is_sparse(features):
            features = features.to_dense()
        return self.family.log_normalizer(features[:, None] + self.statistics) - self.before

    def scores(self, rows: Tensor) -> Tensor:
        row_blocks = blocks.slices(rows.shape[0], self.statistics.numel())
        return torch.cat([self.forward(sparse.take(rows, block)) for block in row_blocks])
