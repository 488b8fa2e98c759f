"""The Student t, which is the predictive density of every Gaussian family."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbnp.families.density import Density, ShortlistScorer
from torchbnp.families.exportable import lgamma
from torchbnp.kernels import blocks, neighbors, quadratic, sparse

LOG_PI = math.log(math.pi)


class StudentT(NamedTuple):
    """log p(x) = constant - power * log(1 + distance), where distance = (x - mean)' spread^-1 (x - mean).

    The spread is the usual scale matrix times the degrees of freedom. All arguments broadcast.
    """

    constant: Tensor
    power: Tensor

    @staticmethod
    def of(dof: Tensor, dimensions: Tensor | int, log_det: Tensor) -> "StudentT":
        """``log_det`` is the log determinant of the spread."""
        power = (dof + dimensions) / 2
        constant = lgamma(power) - lgamma(dof / 2) - (dimensions * LOG_PI + log_det) / 2
        return StudentT(constant, power)

    def take(self, positions: Tensor) -> "StudentT":
        return StudentT(self.constant[positions], self.power[positions])

    def log_density(self, distances: Tensor) -> Tensor:
        return torch.addcmul(self.constant, -self.power, distances.log1p())

    def log_product(self, distances: Tensor, seen: Tensor | None = None) -> Tensor:
        """The joint density of D independent columns, from (N, K, D) distances: (N, K).

        The constant is (K, D) and the power (K, 1). Only the cells where (N, D) ``seen`` is 1 count.
        """
        tails = distances.log1p()
        if seen is None:
            return self.constant.sum(1) - self.power.T * tails.sum(2)
        return seen @ self.constant.T - self.power.T * (tails @ seen[..., None])[..., 0]


class FullStudent(Density):
    """With any shape of spread. For z = (1, row), the distance is |Wz|²."""

    whiteners: Tensor  # (K, D + 1, D + 1) W
    dof: Tensor  # (K,)
    log_det: Tensor  # (K,)
    constant: Tensor  # (K,)
    power: Tensor  # (K,)

    def __init__(self, whiteners: Tensor, dof: Tensor, log_det: Tensor):
        constant, power = StudentT.of(dof, whiteners.shape[1] - 1, log_det)
        super().__init__(whiteners=whiteners, dof=dof, log_det=log_det, constant=constant, power=power)

    def forward(self, rows: Tensor) -> Tensor:
        whitened = pad(rows, (1, 0), value=1.0) @ self.whiteners.flatten(0, 1).T
        distances = whitened.unflatten(1, self.whiteners.shape[:2]).square().sum(2)
        return StudentT(self.constant, self.power).log_density(distances)

    def scores(self, rows: Tensor) -> Tensor:
        distances = quadratic.squared_norms(sparse.prepend_ones(rows), self.whiteners)
        return StudentT(self.constant, self.power).log_density(distances)

    def shortlisted(self) -> ShortlistScorer:
        student = StudentT(self.constant, self.power)
        coefficients = quadratic.coefficients(self.whiteners.mT @ self.whiteners)

        def score(rows: Tensor, positions: Tensor) -> Tensor:
            features = quadratic.features(sparse.prepend_ones(rows)).contiguous()
            distances = neighbors.products(features, coefficients, positions).clamp_min(0)
            return student.take(positions).log_density(distances)

        return score


class AlignedStudent(Density):
    """With a diagonal spread. Its subclasses take (N, D) ``seen``, which is 0 for cells to leave out.

    Such cells must hold 0 in the rows.
    """

    mean: Tensor  # (K, D)
    spread: Tensor  # (K, D), or (K, 1) if all columns share it
    dof: Tensor  # (K, 1)

    def __init__(self, mean: Tensor, spread: Tensor, dof: Tensor):
        super().__init__(mean=mean, spread=spread, dof=dof)

    def scores(self, rows: Tensor, seen: Tensor | None = None) -> Tensor:
        return self.forward(rows, seen)


class RoundStudent(AlignedStudent):
    """One Student t over all the columns."""

    def _student(self, dimensions: Tensor | int) -> StudentT:
        return StudentT.of(self.dof[:, 0], dimensions, dimensions * self.spread[:, 0].log())

    def forward(self, rows: Tensor, seen: Tensor | None = None) -> Tensor:
        if seen is None:
            student = self._student(self.mean.shape[1])
            mean_squares = self.mean.square().sum(1)
        else:
            student = self._student(seen.sum(1, keepdim=True))
            mean_squares = seen @ self.mean.square().T
        squares = rows.square().sum(1, keepdim=True) - 2 * rows @ self.mean.T + mean_squares
        return student.log_density(squares.clamp_min(0) / self.spread.T)

    def shortlisted(self) -> ShortlistScorer:
        student = self._student(self.mean.shape[1])
        mean_squares = self.mean.square().sum(1)

        def score(rows: Tensor, positions: Tensor) -> Tensor:
            products = neighbors.products(rows, self.mean, positions)
            squares = rows.square().sum(1, keepdim=True) - 2 * products + mean_squares[positions]
            distances = squares.clamp_min(0) / self.spread[positions, 0]
            return student.take(positions).log_density(distances)

        return score


class ColumnStudents(AlignedStudent):
    """An independent Student t in each column."""

    def _student(self) -> StudentT:
        return StudentT.of(self.dof, 1, self.spread.log())

    def _distances(self, rows: Tensor) -> Tensor:
        return (rows[:, None] - self.mean).square() / self.spread

    def forward(self, rows: Tensor, seen: Tensor | None = None) -> Tensor:
        return self._student().log_product(self._distances(rows), seen)

    def scores(self, rows: Tensor, seen: Tensor | None = None) -> Tensor:
        student = self._student()
        step = max(1, blocks.ELEMENTS // self.mean.numel())
        scores = []
        for start in range(0, max(len(rows), 1), step):
            block = slice(start, start + step)
            block_seen = None if seen is None else seen[block]
            scores.append(student.log_product(self._distances(rows[block]), block_seen))
        return torch.cat(scores)
