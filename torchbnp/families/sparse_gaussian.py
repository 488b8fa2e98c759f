"""Sparse rows of real numbers, such as tf-idf."""

from typing import ClassVar

import torch
from torch import Tensor

from torchbnp.families.aspects import Geometry
from torchbnp.families.base import Sample
from torchbnp.families.projected_gaussian import ProjectedGaussian
from torchbnp.families.projection import ProjectionGeometry
from torchbnp.families.tied_gaussian import TiedGaussian
from torchbnp.kernels import directions, sparse


class SparseGaussian(ProjectedGaussian):
    """``TiedGaussian`` on the main directions of sparse rows (latent semantic analysis), which are never made dense.

    Args:
        rank: the number of directions, which are those of the first rows. None takes the root of the number of
            rows, and at most 128.
    """

    accepts_sparse: ClassVar[bool] = True
    _most_directions = 128

    def __init__(self, rank: int | None = None):
        super().__init__(rank)
        self.head = TiedGaussian()
        self.head._learns_covariance = False  # the directions' lengths show how much each matters

    def calibrate(self, sample: Sample) -> None:
        x = sparse.to_csr(sample.x)
        self.center = sample.mean(x)
        total_variance = sample.mean(sparse.row_sums(x * x)[:, None])[0] - self.center.square().sum()
        unit = float(total_variance / x.shape[1]) ** 0.5 if total_variance > 0 else 1.0
        self.unit = torch.full_like(self.center, unit)
        self.jitter = torch.full_like(self.center, 1e-11)
        self.variance = torch.ones_like(total_variance)
        self.basis = directions.principal(x, sample.weights, self._rank(sample), sample.total, self.center)
        projected, _ = self._project(x)
        self.head.calibrate(sample._replace(x=projected))

    def _project(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_frozen:
            return super()._project(x)
        # Subtracting the centre would make the rows dense, so it is taken out of the products afterwards.
        x = sparse.to_csr(x).double()
        center = self.center
        unit = self.unit[0]
        projected = x @ self.basis - center @ self.basis
        squares = sparse.row_sums(x * x) - 2 * (x @ center[:, None])[:, 0] + center @ center
        return projected / unit, squares / unit.square()

    def geometry(self) -> Geometry:
        return _SparseGeometry(self)


class _SparseGeometry(ProjectionGeometry):
    def embed(self, rows: Tensor) -> Tensor:
        # The head's components are round in its own units.
        return rows[:, :-1]
