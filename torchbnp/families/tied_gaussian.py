"""Many small round components, for embeddings and other wide data."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbnp.families.base import Sample
from torchbnp.families.continuous import wide_units
from torchbnp.families.isotropic_gaussian import IsotropicGaussian
from torchbnp.families.sphere import STRENGTH, Groups, Sphere
from torchbnp.kernels import neighbors

# An embedding's columns share a unit, and their proportions carry meaning. A table's are standardised: all of them if
# the quartiles of their spreads differ by the first factor, and any one that is wider than most by the second.
_MIXED_UNITS, _OTHER_UNIT = 8.0, 50.0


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
        self._take_sphere(self.sphere()._replace(kappa=1.0, spread=float(self.prior[-1]) * len(self.unit)))

    def sphere(self) -> Sphere:
        kappa, mean = float(self.prior[0]), self.prior[1:-1] / self.prior[0]
        strength, scale = float(self.prior_dof) / len(mean), float(self.prior[-1]) - kappa * float(mean @ mean)
        return Sphere(mean, kappa, scale / strength, strength, float(self.jitter.sum()))

    def centers(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        centers = statistics[:, 1:-1] / statistics[:, :1].clamp_min(1e-300)
        return centers, (statistics[:, -1] - statistics[:, 0] * centers.norm(dim=1).square()).clamp_min(0)

    def _scale(self, statistics: Tensor) -> Tensor:
        # |prior + sums|², expanded, reads the (..., S) statistics twice and copies none of them.
        counts, sums, own = statistics[..., :1], statistics[..., 1:-1], self.prior[1:-1]
        lengths = (sums.norm(dim=-1).square() + 2 * (sums @ own) + own @ own)[..., None]
        squares = statistics[..., -1:] + self.prior[-1]
        return torch.maximum(squares - lengths / (counts + self.prior[0]), 1e-15 * squares) + counts * self.jitter.sum()

    def predictor_among(self, statistics: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        mean, spread, constant, power = self.student(statistics)
        squares = mean.square().sum(1)

        def predict(rows: Tensor, at: Tensor) -> Tensor:
            products = neighbors.products(rows, mean, at)
            distances = (rows.square().sum(1, keepdim=True) - 2 * products + squares[at]).clamp_min(0)
            return constant[at] - power[at] * (distances / spread[at, 0]).log1p()

        return predict

    def _take_sphere(self, sphere: Sphere) -> None:
        kappa, scale = self.prior.new_tensor([[sphere.kappa], [sphere.spread * sphere.strength]])
        self.prior = self._natural(sphere.mean, kappa, scale)

    def adapt(self, statistics: Tensor) -> None:
        sphere, statistics = self.sphere(), statistics[statistics[:, 0] > 0]
        centers, scatters = self.centers(statistics)

        def groups(mean: Tensor) -> Groups:
            return Groups(statistics[:, 0], torch.cdist(mean[None], centers)[0].square(), scatters)

        weights = groups(sphere.mean).ordinary() / (1 + sphere.kappa / statistics[:, 0])
        mean = weights @ centers / weights.sum()
        self._take_sphere(sphere._replace(mean=mean).fitted(groups(mean)))
