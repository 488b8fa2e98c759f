"""How much each component touches its neighbours, judged on its own scale, and the tree that follows."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.clusters.linkage import Graph, Tree, link, roots
from torchbnp.kernels import neighbors

# A component's contacts fall by e^-3 from its nearest neighbour to its tenth. With one scale for all components,
# the dense regions join first and then take the others one by one: satimage has 0.39, not 0.57.
_NEIGHBORS, _SCALE_NEIGHBOR, _FALL = 30, 10, 3.0
_NO_JOINS = np.zeros((0, 2), np.int64)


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


def grow(points: Tensor, sizes: Tensor, near: Near, blocks: np.ndarray | None = None) -> Tree:
    """The tree of K components with these (K,) sizes. Those in one of the (K,) ``blocks`` join before any others."""
    joins, weights, graph = _NO_JOINS, sizes.cpu().numpy(), contacts(near, sizes)
    if blocks is not None:
        inside = blocks[graph.first] == blocks[graph.second]
        # A faint star in each block holds it together where no contact does.
        hubs = np.unique(blocks, return_index=True, return_inverse=True)
        star = np.arange(len(blocks)), hubs[1][hubs[2]], np.full(len(blocks), 1e-100)
        joins = link(Graph(*(np.r_[own[inside], more] for own, more in zip(graph, star, strict=True))), weights, joins)
    while len(joins := link(graph, weights, joins)) < len(weights) - 1:
        # Groups that are far apart have no contacts, so they get their own, from their means.
        names, labels = np.unique(roots(len(weights), joins), return_inverse=True)
        at = torch.from_numpy(labels).to(points.device)
        totals = torch.bincount(at, sizes)
        means = points.new_zeros(len(names), points.shape[1]).index_add_(0, at, points * sizes[:, None].float())
        graph = contacts(nearest(means / totals[:, None].float()), totals)
        graph = Graph(names[graph.first], names[graph.second], graph.weights)
    return Tree(joins)
