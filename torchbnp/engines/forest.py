"""Ward's (1963) forest of rows and round components, and its cut with the highest evidence.

The bottom-up engine finds all its components this way. The top-down one takes seeds from it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.families.sphere import Groups, Sphere
from torchbnp.kernels import neighbors, repeatable, repeats
from torchbnp.priors.pitman_yor import PitmanYor

NEIGHBORS = 8
_PRIOR_REFITS = 12
_CONCENTRATION_STEPS = 20
_MANY_COPIES = 8
_PRICE_BISECTIONS = 50


class Items(NamedTuple):
    """M rows or components, each as a round group of rows."""

    means: Tensor  # (M, D) float32, measured from the prior's mean
    counts: Tensor  # (M,)
    scatters: Tensor  # (M,) the sum of the rows' squared distances from that mean

    def take(self, index: Tensor | slice) -> "Items":
        return Items(*(values[index] for values in self))

    def then(self, others: "Items") -> "Items":
        return Items(*(torch.cat(pair) for pair in zip(self, others, strict=True)))


def distinct_rows(points: Tensor, weights: Tensor) -> tuple[Items, Tensor]:
    """The different ones of (N, D) points as items, and which item each point is: (N,)."""
    firsts, row_items = repeats.distinct(points)
    counts = repeatable.totals(row_items, weights, len(firsts))
    # A few copies say no more than one row about which rows belong together.
    # Many copies are a component by themselves.
    counts = counts.where(counts >= _MANY_COPIES, counts.clamp_max(1.0))
    if len(firsts) < len(points):
        points = points[firsts]
    return Items(points, counts, torch.zeros_like(counts)), row_items


class Grouping(NamedTuple):
    """The prior under which a forest is cut."""

    sphere: Sphere
    groups: float = 0.0  # how many the rows are thought to form, which the Pitman-Yor discount multiplies
    concentration: float = 0.0  # added to alpha

    @classmethod
    def fitted(cls, sphere: Sphere, groups: float, rows: float) -> "Grouping":
        """With the concentration under which so many ``rows`` most likely form so many ``groups`` (Antoniak 1974).

        The usual alpha suits clusters. Their pieces are far more, and under it thousands of small groups
        would seem less likely than one that holds all their rows.
        """
        concentration = 0.0
        if groups > 1:
            concentration = 1.0
            for _ in range(_CONCENTRATION_STEPS):
                concentration = min((groups - 1) / math.log1p(rows / concentration), rows)
        return cls(sphere, groups, concentration)

    def scores(self, process: PitmanYor, groups: Groups) -> Tensor:
        """Each of G groups' share of the log probability of a partition that has it: (G,)."""
        discount = process.discount
        opening = math.log(process.alpha + discount * max(self.groups, 1) + self.concentration)
        seats = (groups.counts.clamp_min(1.0) - discount).lgamma() - math.lgamma(1 - discount)
        return self.sphere.log_evidence(groups) + seats + opening


class Forest(NamedTuple):
    """M items, and J merges of the groups that they form. It is on the CPU."""

    joins: np.ndarray  # (J, 2) each group is named by the smallest index of its items
    nodes: Groups  # the M items, and then what each merge made

    @property
    def leaves(self) -> Groups:
        return self.nodes.take(torch.arange(len(self.nodes.counts) - len(self.joins)))

    def cut(self, process: PitmanYor, prior: Grouping, most: int | None = None) -> Tensor:
        """For each item, the smallest index in its group: (M,).

        The groups are those with the highest evidence, or the best ``most`` if the forest has so few.
        """
        from torchbnp.kernels import ward

        scores = prior.scores(process, self.nodes).numpy()
        labels, chosen = ward.best_cut(self.joins, scores)
        if most is not None and len(chosen) > most:
            labels = ward.best_cut(self.joins, scores - self._price(scores, most))[0]
        return torch.from_numpy(labels)

    def learn_sphere(self, process: PitmanYor, sphere: Sphere, starts: int) -> Grouping:
        """Find groups and their spread in turn, from the best of ``starts`` spheres, each half as wide as the last."""
        spheres = [sphere._replace(spread=sphere.spread / 4**step, kappa=1 / 4**step) for step in range(starts)]
        start = max(map(Grouping, spheres), key=lambda prior: self.best_groups(process, prior)[0])
        return self.refine(process, start, lambda sphere, groups: Grouping(sphere))[1]

    def refine(
        self, process: PitmanYor, prior: Grouping, grouping: Callable[[Sphere, Groups], Grouping]
    ) -> tuple[float, Grouping]:
        """Fit the groups and the prior in turn. Returns what ``best_groups`` gives for the last prior, and that."""
        for _ in range(_PRIOR_REFITS):
            before = prior
            score, groups = self.best_groups(process, prior)
            prior = grouping(prior.sphere.fitted(groups), groups)
            if (before.sphere.kappa, before.sphere.spread) == (prior.sphere.kappa, prior.sphere.spread):
                break
        return score, before

    def best_groups(self, process: PitmanYor, prior: Grouping) -> tuple[float, Groups]:
        """The log probability of the rows in their best groups, less a constant for each row, and those groups."""
        from torchbnp.kernels import ward

        scores = prior.scores(process, self.nodes).numpy()
        chosen = ward.best_cut(self.joins, scores)[1]
        groups = self.nodes.take(torch.from_numpy(chosen))
        alpha = process.alpha + prior.concentration + 1
        normalizer = math.lgamma(alpha + float(groups.counts.sum())) - math.lgamma(alpha)
        return scores[chosen].sum() - normalizer, groups

    def _price(self, scores: np.ndarray, most: int) -> float:
        """The least charge on each group that leaves no more than ``most`` of them."""
        from torchbnp.kernels import ward

        low = 0.0
        high = 2.0**40
        for _ in range(_PRICE_BISECTIONS):
            middle = (low + high) / 2
            if len(ward.best_cut(self.joins, scores - middle)[1]) > most:
                low = middle
            else:
                high = middle
        return high


def _agglomerate(points: Tensor, weights: np.ndarray, lists: Tensor, fewest: int) -> tuple[np.ndarray, np.ndarray]:
    """``ward.agglomerate`` for points on any device. They are brought up to date if more than ``fewest`` are left."""
    from torchbnp.kernels import ward

    lists = lists.cpu().contiguous()
    if points.is_cpu:
        return ward.agglomerate(points.numpy(), weights, lists.numpy())
    # The loop runs on the CPU, and reads only the items that have lists or are on one.
    needed = torch.cat([lists[lists >= 0], torch.arange(len(points) - len(lists), len(points))]).unique()
    means = torch.empty(points.shape, dtype=points.dtype)
    means[needed] = points[needed].cpu()
    merges, groups = ward.agglomerate(means.numpy(), weights, lists.numpy())
    if len(points) - len(merges) > fewest:
        keepers = torch.from_numpy(np.setdiff1d(merges[:, 0], merges[:, 1]))
        points[keepers] = means[keepers].to(points.device)
    return merges, groups


def grow(items: Items, fixed: int = 0, neighbor_lists: Tensor | None = None) -> Forest:
    """Merge the items, cheapest first, until one is left. This overwrites their means.

    The first ``fixed`` items may take others, but not each other. ``neighbor_lists`` are those of the
    rest, if they are known.
    """
    from torchbnp.kernels import ward

    norms = items.means.norm(dim=1).double().square()
    leaves = Groups(*torch.stack([items.counts, norms, items.scatters]).cpu())
    weights = leaves.counts.numpy().copy()
    names = np.arange(len(weights))
    fewest = max(fixed, 1)
    joins = [np.zeros((0, 2), np.int64)]
    merged_groups = [np.zeros((0, 3))]
    points = items.means
    while len(names) > fewest:
        # Tight groups use up their lists of neighbours on each other, so those that are left get new ones.
        if neighbor_lists is None or len(joins) > 1:
            neighbor_lists = neighbors.among(points, NEIGHBORS, slice(fixed, None))
        merges, groups = _agglomerate(points, weights, neighbor_lists, fewest)
        if not len(merges):
            break
        joins.append(names[merges])
        merged_groups.append(groups)
        if len(names) - len(merges) == fewest:
            break
        points = points[torch.from_numpy(np.delete(np.arange(len(names)), merges[:, 1]))]
        weights = np.delete(weights, merges[:, 1])
        names = np.delete(names, merges[:, 1])

    all_joins = np.concatenate(joins)
    counts, merged_norms, added_scatters = np.concatenate(merged_groups).T.copy()
    scatters = ward.accumulate(all_joins, leaves.scatters.numpy(), added_scatters)
    nodes = Groups(
        torch.cat([leaves.counts, torch.from_numpy(counts)]),
        torch.cat([leaves.norms, torch.from_numpy(merged_norms)]),
        torch.cat([leaves.scatters, torch.from_numpy(scatters)]),
    )
    return Forest(all_joins, nodes)
