"""Scoring the levels of the tree: silhouettes (Rousseeuw 1987), less those that one Gaussian would give.

The comparison is the gap statistic's (Tibshirani, Walther and Hastie 2001), on components in place of rows.
Without it the nine embedding sets have a mean of 0.41, not 0.60.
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
_TEMPERATURE = 0.7  # times the noise of a score. From 0.5 to 1, the nine sets' mean moves by 0.002
_PEAK, _APART = 1.3, 1.5  # a level beats all counts within the first factor, and other levels by the second


def _by_weight(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """A sample of the components, and the share of the weight that each stands for."""
    if len(sizes) <= _SAMPLE:
        return torch.arange(len(sizes), device=sizes.device), sizes / sizes.sum()
    marks = (torch.arange(_SAMPLE).to(sizes) + 0.5) * sizes.sum() / _SAMPLE
    chosen, times = torch.searchsorted(sizes.cumsum(0), marks).unique(return_counts=True)
    return chosen, times.to(sizes) / _SAMPLE


class Silhouettes:
    """For partitions of (K, d) points with (K,) ``sizes``, by squared distance.

    ``alone`` (K,) stands for the distance between the rows of one component.
    """

    def __init__(self, points: Tensor, sizes: Tensor, alone: Tensor):
        self._at, self._shares = _by_weight(sizes)
        squares, ones = points.square().sum(1, keepdim=True), torch.ones_like(points[:, :1])
        self._sums = torch.cat([ones, squares, points], 1) * sizes[:, None].float()
        self._probes = torch.cat([squares, ones, -2 * points], 1)[self._at]
        self._sizes, self._alone = sizes, alone[self._at]

    def __call__(self, groups: np.ndarray) -> float:
        labels, at = torch.from_numpy(groups).to(self._at.device), self._at
        totals = torch.bincount(labels, self._sizes)
        if len(totals) == 1:
            return 0.0
        means = self._sums.new_zeros(len(totals), self._sums.shape[1]).index_add_(0, labels, self._sums)
        means /= totals[:, None].float()
        inner, outer = [], []
        for block in blocks.slices(len(at), len(totals)):
            distances, own = self._probes[block] @ means.T, labels[at[block], None]
            inner.append(distances.gather(1, own)[:, 0])
            outer.append(distances.scatter_(1, own, torch.inf).amin(1))
        total, own = totals[labels[at]], self._sizes[at]
        a, b = (torch.cat(inner) * total + self._alone * own) / total, torch.cat(outer).double()
        return float(((b - a) / torch.maximum(a, b).clamp_min(1e-30)) @ self._shares)


def _counts(size: int) -> list[int]:
    """From 2 to where most clusters are single components, which have no silhouette; and then all."""
    most = max(2, size * 3 // 5)
    return np.unique([*np.geomspace(2, most, 2 + int(math.log(most / 2, _STEP))).round(), size]).astype(int).tolist()


def by_chance(means: Tensor, sizes: Tensor, place: Callable[[Tensor, Tensor], Tensor]) -> Callable[[int], float]:
    """The silhouette of n clusters among points from one Gaussian with the covariance of the (K, d) ``means``."""
    (at, shares), count, generator = _by_weight(sizes), min(len(sizes), _SAMPLE), draws.generator(0)
    root = (means[at] - shares.float() @ means[at]) * shares.sqrt().float()[:, None]
    some, counts, scores = sizes[:: len(sizes) // count][:count], _counts(count)[::-2][::-1], []
    for _ in range(min(_SAMPLE // count, _MOST_DRAWS)):
        points = place(draws.normal((count, len(at)), means, generator) @ root, some)
        near = contacts.nearest(points)
        tree, silhouettes = contacts.grow(points, some, near), Silhouettes(points, some, near.distances[:, 0])
        scores.append([silhouettes(tree.groups(clusters)) for clusters in counts])
    # A smaller sample is compared at the same depth of its tree.
    depths, mean = np.log(counts) / math.log(count), np.mean(scores, 0)
    return lambda clusters: float(np.interp(math.log(clusters, len(sizes)), depths, mean))


def scan(tree: Tree, score: Callable[[np.ndarray], float]) -> dict[int, float]:
    """``score`` at counts of clusters from 2 to K, and more closely round the best of them."""
    size = len(tree.joins) + 1
    found = {count: score(tree.groups(count)) for count in _counts(size)}
    while True:
        counts, best = sorted(found), max(found, key=found.__getitem__)
        beside = counts[max(counts.index(best) - 1, 0) : counts.index(best) + 2]
        if not (halfway := {(count + best) // 2 for count in beside} - set(found)):
            return found
        found.update({count: score(tree.groups(count)) for count in halfway})


def best(scores: dict[int, float], noise: float) -> int:
    """The median count, when each is weighed by its score. So a sharp peak wins, and else the middle of a plateau.

    On a plateau the highest score falls anywhere: taking it gives news20_minilm 0.23, not 0.39.
    """
    counts = sorted(scores)
    values, widths = np.array([scores[count] for count in counts]), np.gradient(np.log(counts)) if counts[1:] else 1.0
    weights = np.cumsum(np.exp((values - values.max()) / (_TEMPERATURE * noise)) * widths)
    return counts[np.searchsorted(weights, weights[-1] / 2)]


def choose(scores: dict[int, float], automatic: int, least: float) -> list[int]:
    """``automatic``, and the highest peaks of ``scores`` that are above ``least`` and differ enough from each other."""
    levels = [automatic]
    for count in sorted(scores, key=scores.__getitem__, reverse=True):
        rivals = (score for other, score in scores.items() if max(count / other, other / count) <= _PEAK)
        peak = scores[count] > least and scores[count] >= max(rivals)
        if peak and all(max(count / other, other / count) >= _APART for other in levels):
            levels.append(count)
    return sorted(levels[:MOST_LEVELS])
