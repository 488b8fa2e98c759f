"""Scoring a row against the few components that matter to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.families.sphere import Groups, Sphere
from torchbnp.kernels.neighbors import Index
from torchbnp.posterior.mixture import Mixture

_CANDIDATES = 8
_SCORED_IN_FULL = 256  # components; up to here a shortlist saves nothing
_CONTENT = 1.6  # times the usual squared distance from its component, within which a row searches no further


class Shortlist:
    """Ranks round components for a row, by the predictive density or else by the variational score."""

    def __init__(self, posterior: Mixture, sphere: Sphere, *, predictive: bool):
        self._family, self._sphere, counts = posterior.family, sphere, posterior.counts
        centers, scatters = self._family.centers(posterior.statistics)
        groups, kappas = Groups(counts, centers.sub_(sphere.mean).norm(dim=1).square(), scatters), counts + sphere.kappa
        spreads = groups.residuals(sphere.kappa) + counts * sphere.blur + sphere.strength * sphere.spread
        spreads = spreads / (sphere.strength + counts) * (1 + predictive / kappas) / sphere.spread
        # The log score over D / 2, in units of the usual spread.
        bonuses = 2 * posterior.seating()[:-1].clamp_min(-100.0) / len(sphere.mean) - spreads.log()
        bonuses = bonuses - (not predictive) / kappas
        means = centers.mul_((counts / kappas)[:, None]).float()
        self._index = Index(means, _CONTENT * sphere.spread, 1 / spreads.float(), (sphere.spread * bonuses).float())

    def __call__(self, rows: Tensor, count: int) -> Tensor:
        """The positions of the best ``count`` components for each of N encoded rows: (N, count)."""
        mean = self._sphere.mean
        points = (self._family.embed(rows.detach())[:, : len(mean)] - mean).clamp_(-1e15, 1e15).float()
        return self._index.nearest(points, count)


class Scores(NamedTuple):
    """log p(row, component) under the posterior predictive, for N rows."""

    joint: Tensor  # (N, n + 1) the last column is a new component
    components: Tensor  # (N, n) the positions that the other columns stand for

    def by_group(self, labels: Tensor, size: int) -> Tensor:
        """The probability of each of ``size`` groups, into which (K,) ``labels`` put the components: (N, size)."""
        shares = self.joint[:, :-1].softmax(1)
        return shares.new_zeros(len(shares), size).scatter_add(1, labels[self.components], shares)

    def best_group(self, labels: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """The (N,) greatest of those probabilities and their groups, without a table of them all."""
        if self.components.shape[1] > _CANDIDATES:
            return self.by_group(labels, size).max(1)
        own = labels[self.components]
        best, at = ((own[:, None] == own[:, :, None]) * self.joint[:, None, :-1].softmax(2)).sum(2).max(1)
        return best, own.gather(1, at[:, None])[:, 0]


class Scorer:
    """Scores rows against a shortlist where there are many round components, and otherwise against all."""

    def __init__(self, posterior: Mixture, *, exact: bool = False):
        self._posterior, sphere = posterior.fork(), posterior.family.sphere()
        self._shortlist, self.width = None, posterior.size
        if sphere is not None and posterior.size > _SCORED_IN_FULL and not exact:
            self._shortlist, self.width = Shortlist(posterior, sphere, predictive=True), _CANDIDATES
            self._among, self._seating = posterior.family.predictor_among(posterior.with_prior()), posterior.seating()

    def __call__(self, x: Tensor) -> Scores:
        """For (N, D) data. The scores are differentiable."""
        posterior = self._posterior
        rows = posterior.family.encode(x)
        if self._shortlist is None:
            every = torch.arange(posterior.size, device=posterior.device)
            return Scores(posterior.log_joint(rows), every.expand(rows.shape[0], -1))
        found = self._shortlist(rows, _CANDIDATES)
        listed = torch.nn.functional.pad(found, (0, 1), value=posterior.size)
        return Scores(
            self._among(rows, listed) + self._seating[listed] + posterior.family.log_base(rows)[:, None], found
        )
