"""Finding the round components that matter to a row."""

from torch import Tensor

from torchbnp.engines.bottom_up import geometry
from torchbnp.families.sphere import Groups
from torchbnp.kernels.neighbors import Index
from torchbnp.posterior.mixture import Mixture
from torchbnp.posterior.scorer import NEAR_ENOUGH, Candidates


class RoundShortlist:
    """Ranks round components for a row, by the predictive density or else by the variational score."""

    def __init__(self, posterior: Mixture, *, predictive: bool):
        sphere = geometry.sphere_of(posterior)
        self._posterior = posterior.fork()
        self._sphere = sphere
        counts = posterior.counts
        centers, scatters = posterior.family.geometry().centers(posterior.statistics)
        centers.sub_(sphere.mean)
        groups = Groups(counts, centers.norm(dim=1).square(), scatters)
        kappas = counts + sphere.kappa

        # Each component's spread, in units of the usual one.
        spreads = groups.residuals(sphere.kappa) + counts * sphere.blur + sphere.strength * sphere.spread
        spreads = spreads / (sphere.strength + counts) * (1 + predictive / kappas) / sphere.spread
        # The part of the log score that no row changes, over D / 2.
        bonuses = 2 * posterior.seating()[:-1].clamp_min(-100.0) / len(sphere.mean) - spreads.log()
        if not predictive:
            bonuses = bonuses - 1 / kappas

        means = centers.mul_((counts / kappas)[:, None]).float()
        radius = NEAR_ENOUGH * sphere.spread
        self._index = Index(means, radius, 1 / spreads.float(), (sphere.spread * bonuses).float())

    def __call__(self, rows: Tensor, count: int) -> Candidates:
        points = geometry.coordinates(self._posterior, self._sphere, rows.detach()) - self._sphere.mean
        return Candidates(self._index.nearest(points.clamp_(-1e15, 1e15).float(), count))
