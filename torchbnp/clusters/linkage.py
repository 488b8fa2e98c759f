"""The cluster tree: average linkage on a sparse graph of components."""

from typing import NamedTuple

import numpy as np


class Graph(NamedTuple):
    """E links among K components."""

    first: np.ndarray  # (E,)
    second: np.ndarray  # (E,)
    weights: np.ndarray  # (E,)

    def share_within(self, groups: np.ndarray) -> float:
        """The share of the weight whose links stay inside the (K,) groups."""
        return float(self.weights @ (groups[self.first] == groups[self.second]) / self.weights.sum())


class Tree(NamedTuple):
    """K - 1 joins in order. A group is named by one of its components; each join puts group [1] into group [0]."""

    joins: np.ndarray  # (K - 1, 2)

    def groups(self, clusters: int) -> np.ndarray:
        """Each component's group, 0..clusters-1, when that many are left: (K,)."""
        size = len(self.joins) + 1
        return np.unique(roots(size, self.joins[: size - clusters]), return_inverse=True)[1]


def roots(size: int, joins: np.ndarray) -> np.ndarray:
    """The name of each of ``size`` components' group after these (J, 2) joins."""
    names = np.arange(size)
    names[joins[:, 1]] = joins[:, 0]
    while True:
        further = names[names]
        if np.array_equal(further, names):
            return names
        names = further


def between(names: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """The links between the groups that (K,) ``names`` give.

    Returns both ends of each, a mask of the old links that are part of one, and which one that is.
    """
    size = len(names)
    first = names[first]
    second = names[second]
    kept = first != second
    codes = np.minimum(first, second) * size + np.maximum(first, second)
    codes, links = np.unique(codes[kept], return_inverse=True)
    return codes // size, codes % size, kept, links


def mutual_best(first: np.ndarray, second: np.ndarray, scores: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The links that score highest at both their ends, and as (J, 2) joins with the larger group first."""
    best_scores = np.full(len(sizes), -np.inf)
    for end in (first, second):
        np.maximum.at(best_scores, end, scores)
    best_links = np.full(len(sizes), -1)
    for end in (first, second):  # the last of equal links wins at both ends, so there is always one
        winners = np.flatnonzero((scores == best_scores[end]) & (scores > -np.inf))
        np.maximum.at(best_links, end[winners], winners)
    chosen = np.unique(best_links[best_links >= 0])
    chosen = chosen[(best_links[first[chosen]] == chosen) & (best_links[second[chosen]] == chosen)]
    joins = np.stack([first[chosen], second[chosen]], 1)
    return chosen, np.where(sizes[joins[:, :1]] >= sizes[joins[:, 1:]], joins, joins[:, ::-1])


def link(graph: Graph, sizes: np.ndarray, made: np.ndarray) -> np.ndarray:
    """Go on from the (J, 2) joins ``made`` until no link is left, strongest first. Returns all the joins.

    A link's strength is its weight over the product of its groups' sizes. A join never makes a stronger
    one, so all groups that are each other's best can join at once.
    """
    first, second, weights = graph
    names = roots(len(sizes), made)
    sizes = np.bincount(names, sizes, len(sizes))
    ceilings = np.full(len(sizes), np.inf)
    joins = [made]
    heights = [np.full(len(made), np.inf)]
    while True:
        first, second, kept, links = between(names, first, second)
        if not len(first):
            return np.concatenate(joins)[np.argsort(-np.concatenate(heights), kind="stable")]
        weights = np.bincount(links, weights[kept])
        strengths = weights / (sizes[first] * sizes[second])
        chosen, joined = mutual_best(first, second, strengths, sizes)
        # Rounding must not put a join before those that made its groups.
        ceilings[joined[:, 0]] = np.minimum(strengths[chosen], ceilings[joined].min(1))
        sizes[joined[:, 0]] += sizes[joined[:, 1]]
        joins.append(joined)
        heights.append(ceilings[joined[:, 0]])
        names = roots(len(sizes), joined)
