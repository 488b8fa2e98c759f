"""Sparse rows of real numbers, such as tf-idf."""

from typing import ClassVar

import torch
from torch import Tensor

from torchbnp.families.base import Sample
from torchbnp.families.projected_gaussian import ProjectedGaussian
from torchbnp.families.sphere import Sphere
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

    def calibrate(self, sample: Sample) -> None:
        x = sparse.to_csr(sample.x)
        self.center = sample.mean(x)
        squares = sample.mean(sparse.row_sums(x * x)[:, None])[0] - self.center.square().sum()
        self.unit = torch.full_like(self.center, float(squares / x.shape[1]) ** 0.5 if squares > 0 else 1.0)
        self.jitter, self.variance = torch.full_like(self.center, 1e-11), torch.ones_like(squares)
        self.basis = directions.principal(x, sample.weights, self._rank(sample), sample.total, self.center)
        self.head.calibrate(sample._replace(x=self._project(x)[0]))

    def _project(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x, center, unit = sparse.to_csr(x).double(), self.center, self.unit[0]
        squares = sparse.row_sums(x * x) - 2 * (x @ center[:, None])[:, 0] + center @ center
        return (x @ self.basis - center @ self.basis) / unit, squares / unit.square()

    def embed(self, rows: Tensor) -> Tensor:
        return rows[:, :-1]

    def sphere(self) -> Sphere | None:
        return self.head.sphere()

    def centers(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        return self.head.centers(statistics[:, :-1])
