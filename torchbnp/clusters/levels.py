"""Scoring the levels of the tree: silhouettes (Rousseeuw 1987), less those that one Gaussian would give.

The comparison is the gap statistic's (Tibshirani, Walther and Hastie 2001), on components in place of rows.
Silhouettes alone rise toward the finest level, whatever the structure.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.clusters import contacts
from torchbnp.clusters.linkage import Tree
from torchbnp.kernels import blocks, devices, draws, repeatable

MOST_LEVELS = 6
_SAMPLE = 512  # components whose silhouettes are averaged, and points drawn from the Gaussian
_MOST_DRAWS = 6  # of fewer points than that
_STEP = 1.2  # between the counts of clusters that are scored at first
# A score that is this share of the highest among counts within the factor is as good as that one.
_PLATEAU = 0.9
_PLATEAU_SPAN = 2.0
_DISCOUNT = 0.1  # the power of the count by which a score is divided
_CLEAR = 0.12  # a discounted score
_NEARLY_BEST = 0.8  # of the highest discounted score
_COARSE = 6  # clusters
_DISTINCT = 0.2  # a silhouette
_PEAK = 1.3  # a level beats all counts within this factor
_APART = 1.5  # and differs from other levels by this one


def _by_weight(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """A sample of the components, and the share of the weight that each stands for."""
    if len(sizes) <= _SAMPLE:
        return torch.arange(len(sizes), device=sizes.device), sizes / sizes.sum()
    marks = (torch.arange(_SAMPLE).to(sizes) + 0.5) * sizes.sum() / _SAMPLE
    chosen, times = torch.searchsorted(sizes.cumsum(0), marks).unique(return_counts=True)
    return chosen, times.to(sizes) / _SAMPLE


class Separation(NamedTuple):
    """How much nearer a point is to its own cluster than to the next one, on average."""

    silhouette: float  # as a share of the greater distance
    margin: float  # in squared distance


class Silhouettes:
    """For partitions of (K, d) points with (K,) ``sizes``, by squared distance.

    ``within`` (K,) stands for the distance between the rows of one component.
    """

    def __init__(self, points: Tensor, sizes: Tensor, within: Tensor):
        self._sample, self._shares = _by_weight(sizes)
        squares = points.square().sum(1, keepdim=True)
        ones = torch.ones_like(squares)
        # A probe times a group's mean of these sums is its mean squared distance from the group.
        self._sums = torch.cat([ones, squares, points], 1) * sizes[:, None].float()
        self._probes = torch.cat([squares, ones, -2 * points], 1)[self._sample]
        self._sizes = sizes
        self._within = within[self._sample]

    def __call__(self, groups: np.ndarray) -> float:
        return self.separation(groups).silhouette

    def separation(self, groups: np.ndarray) -> "Separation":
        labels = torch.from_numpy(groups).to(self._sample.device)
        totals = repeatable.totals(labels, self._sizes, int(groups.max()) + 1)
        if len(totals) == 1:
            return Separation(0.0, 0.0)
        means = self._sums.new_zeros(len(totals), self._sums.shape[1]).index_add_(0, labels, self._sums)
        means /= totals[:, None].float()
        homes = labels[self._sample]
        to_home = []
        to_next = []
        for block in blocks.slices(len(homes), len(totals)):
            distances = devices.for_products(self._probes[block]) @ devices.for_products(means).T
            to_home.append(distances.gather(1, homes[block, None])[:, 0])
            to_next.append(distances.scatter_(1, homes[block, None], torch.inf).amin(1))
        inner = (torch.cat(to_home) * totals[homes] + self._within * self._sizes[self._sample]) / totals[homes]
        outer = torch.cat(to_next).double()
        silhouettes = (outer - inner) / torch.maximum(inner, outer).clamp_min(1e-30)
        return Separation(*torch.stack([silhouettes @ self._shares, (outer - inner) @ self._shares]).tolist())


def _counts(size: int) -> list[int]:
    """From 2 to where most clusters are single components, which have no silhouette; and then all."""
    most = max(2, size * 3 // 5)
    counts = np.geomspace(2, most, 2 + int(math.log(most / 2, _STEP))).round()
    return np.unique([*counts, size]).astype(int).tolist()


def by_chance(means: Tensor, sizes: Tensor, place: Callable[[Tensor, Tensor], Tensor]) -> Callable[[int], float]:
    """The silhouette of n clusters among points from one Gaussian with the covariance of the (K, d) ``means``."""
    sample, shares = _by_weight(sizes)
    root = (means[sample] - shares.float() @ means[sample]) * shares.sqrt().float()[:, None]
    size = min(len(sizes), _SAMPLE)
    drawn_sizes = sizes[:: len(sizes) // size][:size]
    counts = _counts(size)[::-2][::-1]
    generator = draws.generator(0)
    scores = []
    for _ in range(min(_SAMPLE // size, _MOST_DRAWS)):
        points = place(draws.normal((size, len(sample)), means, generator) @ root, drawn_sizes)
        near = contacts.nearest(points)
        tree = contacts.grow(points, drawn_sizes, near)
        silhouettes = Silhouettes(points, drawn_sizes, near.distances[:, 0])
        scores.append([silhouettes(tree.groups(count)) for count in counts])
    # A smaller sample is compared at the same depth of its tree.
    depths = np.log(counts) / math.log(size)
    mean_scores = np.mean(scores, 0)
    return lambda count: float(np.interp(math.log(count, len(sizes)), depths, mean_scores))


def scan(tree: Tree, score: Callable[[np.ndarray], float]) -> dict[int, float]:
    """``score`` at counts of clusters from 2 to K, and more closely round the best of them."""
    scores = {count: score(tree.groups(count)) for count in _counts(len(tree.joins) + 1)}
    climb(tree, score, scores, max(scores, key=scores.__getitem__))
    return scores


def climb(tree: Tree, score: Callable[[np.ndarray], float], scores: dict[int, float], start: int) -> int:
    """The count near ``start`` that scores highest. The counts that are tried on the way are added to ``scores``."""
    while True:
        counts = sorted(scores)
        highest = max((count for count in counts if _ratio(count, start) <= _PEAK), key=scores.__getitem__)
        place = counts.index(highest)
        beside = counts[max(place - 1, 0) : place + 2]
        halfway = {(count + highest) // 2 for count in beside} - set(scores)
        if not halfway:
            return highest
        scores.update({count: score(tree.groups(count)) for count in halfway})


def best(scores: dict[int, float], independence: float = 1.0) -> int:
    """The finest peak of the scores that is clear, or nearly as high as the highest.

    Cats and dogs are further apart than their breeds, but whoever has well-separated breeds wants them.
    Scores are discounted for the count, since with enough rows any small neighbourhood looks separate.
    Near copies make small groups look separate too, so a clear score is divided by ``independence``, up to 1.
    """
    peaks = [count for count in scores if scores[count] >= _highest_near(scores, count, _PLATEAU_SPAN) * _PLATEAU]
    if not peaks:  # no score is above chance
        return max(scores, key=scores.__getitem__)
    discounted = {count: scores[count] * count**-_DISCOUNT for count in peaks}
    needed = min(_CLEAR / independence, _NEARLY_BEST * max(discounted.values()))
    return max(count for count in peaks if discounted[count] >= needed)


def widest(tree: Tree, silhouettes: Silhouettes) -> int | None:
    """The coarse level whose clusters lie furthest apart, if they are distinct, even as one long cloud's slices are."""
    counts = range(2, min(_COARSE, len(tree.joins) + 1) + 1)
    separations = {count: silhouettes.separation(tree.groups(count)) for count in counts}
    count = max(counts, key=lambda count: separations[count].margin)
    return count if separations[count].silhouette > _DISTINCT else None


def choose(scores: dict[int, float], automatic: int, least: float, coarse: int | None = None) -> list[int]:
    """``automatic``, ``coarse``, and the highest peaks of ``scores`` above ``least`` that differ enough."""
    levels = [automatic]
    if coarse is not None and _ratio(coarse, automatic) >= _APART:
        levels.append(coarse)
    for count in sorted(scores, key=scores.__getitem__, reverse=True):
        is_peak = scores[count] > least and scores[count] >= _highest_near(scores, count, _PEAK)
        if is_peak and all(_ratio(count, level) >= _APART for level in levels):
            levels.append(count)
    return sorted(levels[:MOST_LEVELS])


def _highest_near(scores: dict[int, float], count: int, factor: float) -> float:
    return max(score for other, score in scores.items() if _ratio(count, other) <= factor)


def _ratio(first: int, second: int) -> float:
    return max(first / second, second / first)
