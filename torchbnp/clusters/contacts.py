"""How much each component touches its neighbours, judged on its own scale, and the tree that follows."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.clusters.linkage import Graph, Tree, link, roots
from torchbnp.kernels import neighbors, repeatable

_NEIGHBORS = 30
# A component's contacts fall by e^-3 from its nearest neighbour to its tenth. With one scale for all
# components, the dense regions would join first and then take the others one by one.
_SCALE_NEIGHBOR = 10
_FALL = 3.0


class Near(NamedTuple):
    """Each of K components' n nearest, in order."""

    positions: Tensor  # (K, n)
    distances: Tensor  # (K, n) squared, or any other that grows likewise


def nearest(points: Tensor) -> Near:
    """Among (K, d) float32 points."""
    positions = neighbors.among(points, _NEIGHBORS)
    distances, order = neighbors.distances(points, points, positions).sort(1)
    return Near(positions.gather(1, order), distances)


def contacts(near: Near, sizes: Tensor) -> Graph:
    """The weight of a link is that of all pairs of rows across it."""
    beyond = (near.distances - near.distances[:, :1]).double()
    scale = beyond[:, :_SCALE_NEIGHBOR][:, -1:].clamp_min(1e-30)
    weights = (-_FALL * beyond / scale).clamp_min(-30.0).exp() * sizes[:, None] * sizes[near.positions]
    first = np.arange(len(sizes)).repeat(near.positions.shape[1])
    return Graph(first, near.positions.flatten().cpu().numpy(), weights.flatten().cpu().numpy())


def grow(points: Tensor, sizes: Tensor, near: Near, islands: np.ndarray | None = None) -> Tree:
    """The tree of K components with these (K,) sizes. Those on one of the (K,) ``islands`` join before any others."""
    weights = sizes.cpu().numpy()
    graph = contacts(near, sizes)
    joins = np.zeros((0, 2), np.int64)
    if islands is not None:
        joins = link(_within(graph, islands), weights, joins)
    joins = link(graph, weights, joins)
    while len(joins) < len(weights) - 1:
        joins = link(_between_groups(points, sizes, joins), weights, joins)
    return Tree(joins)


def _within(graph: Graph, islands: np.ndarray) -> Graph:
    """The links inside each island, and a faint star that holds it together where no contact does."""
    inside = islands[graph.first] == islands[graph.second]
    _, hubs, island_of = np.unique(islands, return_index=True, return_inverse=True)
    return Graph(
        np.r_[graph.first[inside], np.arange(len(islands))],
        np.r_[graph.second[inside], hubs[island_of]],
        np.r_[graph.weights[inside], np.full(len(islands), 1e-100)],
    )


def _between_groups(points: Tensor, sizes: Tensor, joins: np.ndarray) -> Graph:
    """Contacts from the means of the groups that ``joins`` made, for groups so far apart that they have none."""
    names, groups = np.unique(roots(len(sizes), joins), return_inverse=True)
    labels = torch.from_numpy(groups).to(points.device)
    totals = repeatable.totals(labels, sizes, len(names))
    sums = points.new_zeros(len(names), points.shape[1]).index_add_(0, labels, points * sizes[:, None].float())
    graph = contacts(nearest(sums / totals[:, None].float()), totals)
    return Graph(names[graph.first], names[graph.second], graph.weights)
