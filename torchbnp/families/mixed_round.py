"""The geometry of ``Mixed`` around round components, in which every kind of column has coordinates."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbnp.families import factor_coordinates
from torchbnp.families.amounts import split_marks
from torchbnp.families.base import Sample
from torchbnp.families.factor_coordinates import FactorCoordinates
from torchbnp.families.mixed_aspects import MixedGeometry
from torchbnp.families.sphere import Groups, Sphere


class RoundMixedGeometry(MixedGeometry):
    """The Gaussian's coordinates, and after them the factors'."""

    @property
    def _coordinates(self) -> FactorCoordinates:
        family = self.family
        return FactorCoordinates(family.levels, family.amounts, family.steps, family.amount_scales)

    @property
    def _head_sphere(self) -> Sphere:
        sphere = self.head.sphere()
        assert sphere is not None
        return sphere

    def _factor_columns(self, rows: Tensor) -> list[Tensor]:
        return [columns for _, columns in self.family._factor_rows(rows)]

    def _head_points(self, rows: Tensor) -> Tensor:
        return self.head.embed(self.family._head_rows(rows))[:, : len(self._head_sphere.mean)]

    def calibrate(self, sample: Sample) -> None:
        """Set the family's steps and scales, and a first spread."""
        family = self.family
        rows = family.encode(sample.x)
        family.steps = torch.full_like(family.levels.strengths, factor_coordinates.STEP)
        columns = self._factor_columns(rows)
        family.amount_scales = factor_coordinates.amount_scales(sample, columns[1])
        family.steps = self._coordinates.fitted_steps(sample, self._head_points(rows), *columns)
        family.factor_spread = sample.mean(self._coordinates.of_rows(*columns).square().sum(1, keepdim=True))

    def adapt(self, statistics: Tensor) -> None:
        statistics = statistics[statistics[:, 0] > 0]
        counts = statistics[:, 0]
        centers, scatters = self._factor_centers(statistics)
        residuals = Groups(counts, centers.square().sum(1), scatters).residuals(self._head_sphere.kappa)
        self.family.factor_spread = (residuals.sum() / counts.sum())[None]

    def embed(self, rows: Tensor) -> Tensor:
        return torch.cat([self._head_points(rows), self._coordinates.of_rows(*self._factor_columns(rows))], 1)

    def gaps(self, rows: Tensor) -> Tensor:
        hidden = super().gaps(rows)
        if hidden is None:
            hidden = rows.new_zeros(len(rows), len(self._head_sphere.mean), dtype=torch.bool)
        return torch.cat([hidden, self._coordinates.gaps(*self._factor_columns(rows))], 1)

    def settled(self, rows: Tensor, points: Tensor, variance: Tensor) -> Tensor:
        """An amount that is absent gets a value too. That places the row, and adds nothing to the statistics."""
        rows = super().settled(rows, points, variance)
        scales = self.family.amount_scales
        marks, values = split_marks(self._factor_columns(rows)[1])
        values.copy_(values.where(marks > 0, points[:, points.shape[1] - len(scales) :] / scales))
        return rows

    def sphere(self) -> Sphere:
        sphere = self._head_sphere
        width = len(self._coordinates.owners()) + len(self.family.amount_scales)
        spread = sphere.spread + float(self.family.factor_spread)
        return sphere._replace(mean=pad(sphere.mean, (0, width)), spread=spread)

    def _factor_centers(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        return self._coordinates.centers(statistics[:, :1], *self.family._parts(statistics)[1:])

    def centers(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        head_centers, head_scatters = super().centers(statistics)
        centers, scatters = self._factor_centers(statistics)
        return torch.cat([head_centers, centers], 1), head_scatters + scatters
