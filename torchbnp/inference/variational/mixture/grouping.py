"""Grouping rows and round components from the bottom up: Ward's forest, cut where the evidence is highest."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.families.sphere import STRENGTH, Groups, Sphere, quantile
from torchbnp.kernels import neighbors, repeats
from torchbnp.posterior.mixture import Mixture

NEIGHBORS = 8
_REFITS = 12
# In few columns, groups of any size tile a density about as well. With one size tried, a grid of 2,500 has 0, not 1.
_SCALES = 12
_MANY_COPIES = 8


class Forest(NamedTuple):
    """M items, and J merges of the groups that they form. It is on the CPU."""

    joins: np.ndarray  # (J, 2) each group is named by its lowest item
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

    def _best(self, posterior: Mixture, sphere: Sphere) -> tuple[float, Groups]:
        from torchbnp.kernels import ward

        scores = self._scores(posterior, sphere)
        chosen = ward.best_cut(self.joins, scores)[1]
        return scores[chosen].sum(), self.nodes.take(torch.from_numpy(chosen))

    def learn(self, posterior: Mixture, sphere: Sphere, starts: int = 1) -> Sphere:
        """Find the groups and the prior in turn, from the best of ``starts`` priors that are each half as wide."""
        priors = [sphere._replace(spread=sphere.spread / 4**at, kappa=1 / 4**at) for at in range(starts)]
        prior = max(priors, key=lambda prior: self._best(posterior, prior)[0]) if starts > 1 else priors[0]
        for _ in range(_REFITS):
            before, prior = prior, prior.fitted(self._best(posterior, prior)[1])
            if (before.kappa, before.spread) == (prior.kappa, prior.spread):
                break
        return before


def distinct_rows(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The M different ones of (N, D) points, their (M,) weights as items, and which of them each point is: (N,)."""
    firsts, sets = repeats.distinct(points)
    totals = torch.bincount(sets, weights)
    # A few copies say no more than one row about which rows belong together. Many are a component by themselves.
    # Without this, banking77 with a fifth of its rows tripled has twice the components, and 0.52, not 0.55.
    totals = totals.where(totals >= _MANY_COPIES, totals.clamp_max(1.0))
    return points[firsts] if len(firsts) < len(points) else points, totals, sets


def round_groups(posterior: Mixture, points: Tensor, weights: Tensor) -> Tensor:
    """Labels 0..k-1 of the round groups, all of about one size, that best explain (N, D) points."""
    # A few wild rows must set neither the middle nor the sizes that are tried.
    mean = points.median(0).values
    items, counts, sets = distinct_rows((points - mean).clamp_(-1e15, 1e15).float(), weights)
    spread = float(quantile(items.square().sum(1), torch.ones_like(counts), 0.9))
    forest = grow(items, counts, torch.zeros_like(counts))
    sphere = forest.learn(posterior, Sphere(mean, 1.0, spread, STRENGTH, 0.0), _SCALES)
    return forest.cut(posterior, sphere)[sets].unique(return_inverse=True)[1]


def grow(points: Tensor, counts: Tensor, scatters: Tensor, fixed: int = 0, listed: Tensor | None = None) -> Forest:
    """The forest of items with (M, D) float32 means, measured from the prior's. It overwrites ``points``.

    The first ``fixed`` items may take others, but not each other. ``listed`` is the neighbours of the rest, if known.
    """
    from torchbnp.kernels import ward

    leaves = Groups(counts.cpu(), points.norm(dim=1).cpu().double().square(), scatters.cpu())
    means, weights, items = points.cpu().numpy(), leaves.counts.numpy().copy(), np.arange(len(counts))
    joins, made = [np.zeros((0, 2), np.int64)], [np.zeros((0, 3))]
    while len(items) > max(fixed, 1):
        # Tight groups use up their lists of neighbours on each other, so those that are left get new ones.
        if listed is None or len(joins) > 1:
            listed = neighbors.among(torch.from_numpy(means).to(points.device), NEIGHBORS, slice(fixed, None))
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
    return Forest(merged, nodes)
