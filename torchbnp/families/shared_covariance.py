"""The covariance that all components share: a scale for each column, and a few directions of extra spread.

It is estimated from moments of residuals, which are the rows less their components' means. Those add up
over minibatches and ranks. Their second moments are kept only for each column and among a fixed set of
probes, so memory and time grow with the number of columns and not with its square.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_RIDGE = 0.8
_CHANCE = 3.5  # two standard errors of a log variance from one row, for tails somewhat longer than a Gaussian's
_MOST_CHANCE = 1.0
_FITTED_SHARE = 0.35  # of the axes' parameters, given the ridge


class Moments(NamedTuple):
    """Sums over residuals in D columns, with M probes. They are in units that never change."""

    rows: Tensor  # () the degrees of freedom
    squares: Tensor  # (D,)
    products: Tensor  # (M, M) of the residuals' projections on the probes

    @classmethod
    def of(cls, residuals: Tensor, probes: Tensor, rows: float | Tensor) -> "Moments":
        """From (N, D) residuals and (D, M) probes."""
        projected = residuals @ probes.to(residuals.dtype)
        return cls(
            torch.as_tensor(rows, dtype=torch.float64, device=residuals.device),
            residuals.square().sum(0).double(),
            (projected.T @ projected).double(),
        )

    def pack(self) -> Tensor:
        """As one vector, which adds up."""
        return torch.cat([value.flatten() for value in self])

    @classmethod
    def unpack(cls, packed: Tensor, probes: Tensor) -> "Moments":
        width, rank = probes.shape
        rows, squares, products = packed.split([1, width, rank * rank])
        return cls(rows[0], squares, products.view(rank, rank))


class Columns(NamedTuple):
    """What the first rows show of each of D columns, in the moments' units."""

    shares: Tensor  # (D,) of the rows that differ from its usual value
    floors: Tensor  # (D,) its least variance

    def variances(self, moments: Moments) -> Tensor:
        """Each column's variance among the rows where it varies: (D,).

        A column that is mostly zero, such as a pixel at an image's edge, has a small plain variance, by
        which its rare values would drown all other columns.
        """
        rows = moments.rows.clamp_min(1.0)
        variances = torch.maximum(moments.squares / rows / self.shares, self.floors)
        return torch.maximum(beyond_chance(variances, rows * self.shares), self.floors)


def beyond_chance(variances: Tensor, witnesses: Tensor) -> Tensor:
    """(D,) variances, each from so many rows, moved toward their median as far as sampling error explains.

    A column that happens to look narrow gives a few rows far-out values, and those would pass for a cluster.
    """
    usual = variances.median()
    error = (_CHANCE / witnesses.sqrt()).clamp_max(_MOST_CHANCE).exp()
    return torch.maximum(torch.minimum(usual, variances * error), variances / error)


class Whitening(NamedTuple):
    """A linear map under which residuals are about round: a scale for each column, and then a shrinking."""

    scales: Tensor  # (D,)
    axes: Tensor  # (D, M) orthonormal
    stretches: Tensor  # (M,) the spread along each axis, over that along all other directions
    optimism: float = 0.0  # the nats that a row gains from having helped to fit this map, as in Akaike's criterion

    @classmethod
    def fit(cls, moments: Moments, probes: Tensor, columns: Columns) -> "Whitening":
        scales = columns.variances(moments).sqrt()
        width, rank = probes.shape
        if not rank or not moments.squares.any():
            return cls(scales, probes[:, :0], scales[:0])
        basis, triangle = torch.linalg.qr(probes * scales[:, None])
        half = torch.linalg.solve_triangular(triangle.T, moments.products, upper=False)
        variances, turn = torch.linalg.eigh(torch.linalg.solve_triangular(triangle.T, half.T, upper=False))
        # In units of the mean variance, with as much of each departure from it as sampling does not explain.
        variances = variances.clamp_min(0) / (moments.squares / scales.square()).mean()
        rest = variances.median()
        if rank < width:
            rest = (width - variances.sum()).clamp_min(0) / (width - rank)
        rows = moments.rows.clamp_min(1.0)
        departures = (variances - 1).square().sum() + (width - rank) * (rest - 1).square()
        belief = (1 - width**2 / rows / departures.clamp_min(1e-12)).clamp_min(0)  # Ledoit and Wolf (2004)
        # The widest directions within components are also those along which clusters differ, so they are
        # whitened only in part.
        ridge = _RIDGE + 1 - belief
        stretches = ((belief * variances + ridge) / (belief * rest + ridge)).sqrt()
        optimism = (_FITTED_SHARE * belief * rank * (width - rank / 2) + width) / rows
        return cls(scales, basis @ turn, stretches, float(optimism))

    def along_axes(self, rows: Tensor, factors: Tensor) -> Tensor:
        """Multiply (N, D) rows by the (M,) ``factors`` along the axes."""
        if not len(factors):
            return rows
        axes = self.axes.to(rows.dtype)
        return torch.addmm(rows, rows @ axes * (factors - 1).to(rows.dtype), axes.T)

    def apply(self, rows: Tensor) -> Tensor:
        return self.along_axes(rows / self.scales.to(rows.dtype), 1 / self.stretches)

    def undo(self, rows: Tensor) -> Tensor:
        return self.along_axes(rows, self.stretches) * self.scales.to(rows.dtype)

    def log_volume(self) -> Tensor:
        """The log determinant of ``undo``."""
        return self.scales.log().sum() + self.stretches.log().sum()

    def spread(self, moments: Moments, probes: Tensor) -> Tensor:
        """The sum of the squared lengths that the residuals behind ``moments`` have under this map."""
        total = (moments.squares / self.scales.square()).sum()
        if not len(self.stretches):
            return total
        # Each axis, as a function of unscaled rows, is a combination of the probes.
        combinations = torch.linalg.solve(probes.T @ probes, probes.T @ (self.axes / self.scales[:, None]))
        along = (combinations * (moments.products @ combinations)).sum(0)
        return total - along @ (1 - self.stretches**-2)
