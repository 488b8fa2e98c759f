"""Finding the round components that matter to a row."""

import torch
from torch import Tensor

from torchbnp.engines.bottom_up import geometry
from torchbnp.engines.forest import Items
from torchbnp.families.sphere import Groups
from torchbnp.kernels import blocks, threads
from torchbnp.kernels.neighbors import Index
from torchbnp.posterior.mixture import Mixture
from torchbnp.posterior.scorer import NEAR_ENOUGH, Candidates

_MANY_ROWS = 8192
_PLAIN = 1.1  # times the usual squared distance. Groups that differ by less are not told apart in any case


def plain_homes(components: Items, rows: Items, spread: float) -> tuple[Tensor, Tensor | slice]:
    """For each of M rows the nearest component, on the CPU; and which rows are not plainly of that one.

    A row is if it lies about as near as the component's own do. Few rows are all left open, since that costs little.
    """
    if not len(components.counts) or len(rows.counts) < _MANY_ROWS:
        return torch.zeros(len(rows.counts), dtype=torch.int64), slice(None)
    homes = Index(components.means, NEAR_ENOUGH * spread).nearest(rows.means, 1)[:, 0]

    def distances(block: slice) -> Tensor:
        return (rows.means[block] - components.means[homes[block]]).square_().sum(1)

    slices = blocks.slices(len(homes), 4 * rows.means.shape[1])
    is_far = threads.joined(distances, slices, shared=homes.is_cpu) > _PLAIN * spread
    has_copies = rows.counts > 1  # which may be a component by themselves
    return homes.cpu(), (is_far | has_copies).nonzero()[:, 0].cpu()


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
        rows = rows.detach()
        hidden = self._posterior.family.geometry().gaps(rows)
        if hidden is None or not hidden.any():
            return Candidates(self._nearest(rows, count))
        has_gaps = hidden.any(1)
        positions = self._posterior.ids.new_zeros(len(rows), min(count, self._posterior.size))
        ceilings = rows.new_full((len(rows),), -torch.inf)
        positions[has_gaps], ceilings[has_gaps] = self._on_observed_cells(rows[has_gaps], positions.shape[1])
        if not has_gaps.all():
            positions[~has_gaps] = self._nearest(rows[~has_gaps], count)
        return Candidates(positions, ceilings)

    def _nearest(self, rows: Tensor, count: int) -> Tensor:
        points = geometry.points(self._posterior, self._sphere, rows)
        return self._index.nearest(points.clamp_(-1e15, 1e15), count)

    def _on_observed_cells(self, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The best components by the predictive density, and the total score of the rest.

        Each pattern of gaps has distances of its own, which no index serves.
        """
        posterior = self._posterior
        density = posterior.family.density(posterior.statistics)
        seating = posterior.seating()[:-1]
        positions = []
        rest = []
        for block in blocks.slices(len(rows), posterior.size):
            scores = density.scores(rows[block]) + seating
            positions.append(scores.topk(count).indices)
            rest.append(scores.scatter_(1, positions[-1], -torch.inf).logsumexp(1))
        return torch.cat(positions), torch.cat(rest)
