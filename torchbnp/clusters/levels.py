"""Scoring the levels of the tree: silhouettes (Rousseeuw 1987), less those that one Gaussian would give.

The comparison is the gap statistic's (Tibshirani, Walther and Hastie 2001), on components in place of rows.
Silhouettes alone rise toward the finest level, whatever the structure.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbnp.clusters import contacts
from torchbnp.clusters.linkage import Tree
from torchbnp.kernels import blocks, draws

MOST_LEVELS = 6
_SAMPLE = 512  # components whose silhouettes are averaged, and points drawn from the Gaussian
_MOST_DRAWS = 6  # of fewer points than that
_STEP = 1.2  # between the counts of clusters that are scored at first
_TEMPERATURE = 0.7  # times the noise of a score
_PEAK = 1.3  # a level beats all counts within this factor
_APART = 1.5  # and differs from other levels by this one


def _by_weight(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """A sample of the components, and the share of the weight that each stands for."""
    if len(sizes) <= _SAMPLE:
        return torch.arange(len(sizes), device=sizes.device), sizes / sizes.sum()
    marks = (torch.arange(_SAMPLE).to(sizes) + 0.5) * sizes.sum() / _SAMPLE
    chosen, times = torch.searchsorted(sizes.cumsum(0), marks).unique(return_counts=True)
    return chosen, times.to(sizes) / _SAMPLE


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
        labels = torch.from_numpy(groups).to(self._sample.device)
        totals = torch.bincount(labels, self._sizes)
        if len(totals) == 1:
            return 0.0
        means = self._sums.new_zeros(len(totals), self._sums.shape[1]).index_add_(0, labels, self._sums)
        means /= totals[:, None].float()
        homes = labels[self._sample]
        to_home = []
        to_next = []
        for block in blocks.slices(len(homes), len(totals)):
            distances = self._probes[block] @ means.T
            to_home.append(distances.gather(1, homes[block, None])[:, 0])
            to_next.append(distances.scatter_(1, homes[block, None], torch.inf).amin(1))
        inner = (torch.cat(to_home) * totals[homes] + self._within * self._sizes[self._sample]) / totals[homes]
        outer = torch.cat(to_next).double()
        return float(((outer - inner) / torch.maximum(inner, outer).clamp_min(1e-30)) @ self._shares)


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
    while True:
        counts = sorted(scores)
        highest = max(scores, key=scores.__getitem__)
        place = counts.index(highest)
        beside = counts[max(place - 1, 0) : place + 2]
        halfway = {(count + highest) // 2 for count in beside} - set(scores)
        if not halfway:
            return scores
        scores.update({count: score(tree.groups(count)) for count in halfway})


def best(scores: dict[int, float], noise: float) -> int:
    """The median count, when each is weighed by its score.

    So a sharp peak wins, and otherwise the middle of a plateau, on which the highest score falls anywhere.
    """
    counts = sorted(scores)
    if len(counts) == 1:
        return counts[0]
    values = np.array([scores[count] for count in counts])
    widths = np.gradient(np.log(counts))
    weights = np.cumsum(np.exp((values - values.max()) / (_TEMPERATURE * noise)) * widths)
    return counts[np.searchsorted(weights, weights[-1] / 2)]


def choose(scores: dict[int, float], automatic: int, least: float) -> list[int]:
    """``automatic``, and the highest peaks of ``scores`` that are above ``least`` and differ enough from each other."""
    levels = [automatic]
    for count in sorted(scores, key=scores.__getitem__, reverse=True):
        rivals = [score for other, score in scores.items() if _ratio(count, other) <= _PEAK]
        is_peak = scores[count] > least and scores[count] >= max(rivals)
        if is_peak and all(_ratio(count, level) >= _APART for level in levels):
            levels.append(count)
    return sorted(levels[:MOST_LEVELS])


def _ratio(first: int, second: int) -> float:
    return max(first / second, second / first)
