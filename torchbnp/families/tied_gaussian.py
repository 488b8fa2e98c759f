"""Many small round components, for embeddings and other wide data."""

import torch
from torch import Tensor

from torchbnp.families.aspects import Geometry
from torchbnp.families.axis_aligned import AlignedGeometry
from torchbnp.families.base import Sample
from torchbnp.families.continuous import wide_units
from torchbnp.families.isotropic_gaussian import IsotropicGaussian
from torchbnp.families.sphere import STRENGTH, Groups, Sphere

# An embedding's columns share a unit, and their proportions carry meaning. A table's are standardised: all of them if
# the quartiles of their spreads differ by the first factor, and any one that is wider than most by the second.
_MIXED_UNITS = 8.0
_OTHER_UNIT = 50.0


class TiedGaussian(IsotropicGaussian):
    """Round Gaussians in all the columns, whose variances are tied to one that is learned.

    A cluster takes as many of them as its shape needs, often one for every five or ten rows, and each holds D + 2
    numbers. Only a component with dozens of rows can have a variance far from the others'.
    """

    _resolution_rows = 256

    def __init__(self) -> None:
        super().__init__()

    def _units(self, spread: Tensor) -> Tensor:
        low, high = spread.quantile(spread.new_tensor([0.25, 0.75]))
        if high > _MIXED_UNITS * low:
            return spread
        return wide_units(spread).where(spread < _OTHER_UNIT * high, spread)

    def calibrate(self, sample: Sample) -> None:
        super().calibrate(sample)
        self.prior_dof = self.prior.new_tensor(STRENGTH * len(self.unit))
        spread = float(self.prior[-1]) * self._width
        self._take_sphere(self._sphere()._replace(kappa=1.0, spread=spread))

    def _sphere(self) -> Sphere:
        kappa = float(self.prior[0])
        mean = self.prior[1:-1] / self.prior[0]
        strength = float(self.prior_dof) / len(mean)
        scale = float(self.prior[-1]) - kappa * float(mean @ mean)
        return Sphere(mean, kappa, scale / strength, strength, float(self.jitter.sum()))

    def _take_sphere(self, sphere: Sphere) -> None:
        kappa = self.prior.new_tensor([sphere.kappa])
        scale = self.prior.new_tensor([sphere.spread * sphere.strength])
        self.prior = self._natural(sphere.mean, kappa, scale)

    def _scale(self, statistics: Tensor) -> Tensor:
        counts = statistics[..., :1]
        sums = statistics[..., 1:-1]
        prior_sums = self.prior[1:-1]
        # |prior_sums + sums|², expanded, reads the (..., S) statistics twice and copies none of them.
        lengths = (sums.norm(dim=-1).square() + 2 * (sums @ prior_sums) + prior_sums @ prior_sums)[..., None]
        squares = statistics[..., -1:] + self.prior[-1]
        scatter = squares - lengths / (counts + self.prior[0])
        return torch.maximum(scatter, 1e-15 * squares) + counts * self.jitter.sum()

    def adapt(self, statistics: Tensor) -> None:
        sphere = self._sphere()
        statistics = statistics[statistics[:, 0] > 0]
        counts = statistics[:, 0]
        centers, scatters = self.geometry().centers(statistics)

        def groups_around(mean: Tensor) -> Groups:
            return Groups(counts, torch.cdist(mean[None], centers)[0].square(), scatters)

        weights = groups_around(sphere.mean).ordinary() / (1 + sphere.kappa / counts)
        mean = weights @ centers / weights.sum()
        self._take_sphere(sphere._replace(mean=mean).fitted(groups_around(mean)))

    def geometry(self) -> Geometry:
        return _RoundGeometry(self)


class _RoundGeometry(AlignedGeometry):
    family: TiedGaussian

    def sphere(self) -> Sphere:
        return self.family._sphere()

    def centers(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        centers = statistics[:, 1:-1] / statistics[:, :1].clamp_min(1e-300)
        scatters = statistics[:, -1] - statistics[:, 0] * centers.norm(dim=1).square()
        return centers, scatters.clamp_min(0)
