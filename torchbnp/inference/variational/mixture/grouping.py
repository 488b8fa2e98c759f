"""Grouping rows and round components from the bottom up: Ward's forest, cut where the evidence is highest."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.families.sphere import Groups, Sphere
from torchbnp.kernels import neighbors
from torchbnp.posterior.mixture import Mixture

_NEIGHBORS = 8
_REFITS = 12


class Forest(NamedTuple):
    """M items, and J merges of the groups that they form. It is on the CPU."""

    joins: np.ndarray  # (J, 2) each group is named by its lowest item
    costs: np.ndarray  # (J,) what each merge added to the sum of squared distances
    nodes: Groups  # the M items, and then what each merge made

    def _scores(self, posterior: Mixture, sphere: Sphere) -> np.ndarray:
        counts = self.nodes.counts
        rows = float(posterior.n_seen)
        seats = posterior.process.matching_term(counts, torch.full_like(counts, -torch.inf), posterior.size, rows)
        return (sphere.log_evidence(self.nodes) + seats).numpy()

    def cut(self, posterior: Mixture, sphere: Sphere, most: int | None = None) -> Tensor:
        """Each item's lowest fellow, (M,), in the best groups; or in the best ``most``, if the forest has so few."""
        from torchbnp.kernels import ward

        scores = self._scores(posterior, sphere)
        labels, chosen = ward.best_cut(self.joins, scores)
        if most is not None and len(chosen) > most:
            low, high = 0.0, 2.0**40  # what a group must pay to stay
            for _ in range(50):
                middle = (low + high) / 2
                low, high = (
                    (middle, high) if len(ward.best_cut(self.joins, scores - middle)[1]) > most else (low, middle)
                )
            labels = ward.best_cut(self.joins, scores - high)[0]
        return torch.from_numpy(labels).to(posterior.device)

    def learn(self, posterior: Mixture, sphere: Sphere) -> Sphere:
        """Find the groups and the prior together. Each holds the other in place, so a fine start meets a coarse one."""
        from torchbnp.kernels import ward

        # Joining two rows of one component costs about its spread. Copies cost less, and whole clusters more.
        costs, found = self.costs[self.costs > 0], []
        fine = min(sphere.spread, float(np.quantile(costs, 0.75))) if len(costs) else sphere.spread
        for spread in (sphere.spread, fine):
            prior = sphere._replace(spread=spread, kappa=spread / sphere.spread)
            for _ in range(_REFITS):
                scores = self._scores(posterior, prior)
                chosen = ward.best_cut(self.joins, scores)[1]
                before, prior = prior, prior.fitted(self.nodes.take(torch.from_numpy(chosen)))
                if (before.kappa, before.spread) == (prior.kappa, prior.spread):
                    break
            found.append((scores[chosen].sum(), before))
        return max(found, key=lambda pair: pair[0])[1]


def grow(points: Tensor, counts: Tensor, scatters: Tensor, fixed: int = 0) -> Forest:
    """The forest of items with (M, D) float32 means, measured from the prior's. It overwrites ``points``.

    The first ``fixed`` items may take others, but not each other.
    """
    from torchbnp.kernels import ward

    leaves = Groups(counts.cpu(), points.norm(dim=1).cpu().double().square(), scatters.cpu())
    means, weights, items = points.cpu().numpy(), leaves.counts.numpy().copy(), np.arange(len(counts))
    joins, made = [np.zeros((0, 2), np.int64)], [np.zeros((0, 3))]
    while len(items) > max(fixed, 1):
        # Tight groups use up their lists of neighbours on each other, so those that are left get new ones.
        listed = neighbors.among(torch.from_numpy(means).to(points.device), _NEIGHBORS, fixed)
        merged, values = ward.agglomerate(means, weights, listed.cpu().contiguous().numpy())
        if not len(merged):
            break
        joins.append(items[merged])
        made.append(values)
        if len(items) - len(merged) == max(fixed, 1):
            break
        means, weights, items = (np.delete(v, merged[:, 1], 0) for v in (means, weights, items))
    sizes, norms, added = np.concatenate(made).T.copy()
    merged = np.concatenate(joins)
    groups = (sizes, norms, ward.accumulate(merged, leaves.scatters.numpy(), added))
    nodes = Groups(*(torch.cat([a, torch.from_numpy(b)]) for a, b in zip(leaves, groups, strict=True)))
    return Forest(merged, added, nodes)
