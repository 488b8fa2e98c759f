"""Levels of a binary space partition.

The hyperplanes come from 2-means. Unlike axis-aligned cuts they fall between clusters, so far fewer
nodes hold a mixture of them.
"""

import torch
from torch import Generator, Tensor

from torchbnp.kernels import blocks, draws

Level = tuple[Tensor, Tensor]  # the (nodes, D) normals and (nodes,) offsets
_FEW_PLANES = 16  # up to here, multiplying by all of them is faster than gathering one for each row


def _descend(points: Tensor, labels: Tensor, normals: Tensor, offsets: Tensor) -> Tensor:
    """Each point's child: twice its node's label, plus its side of that node's hyperplane."""
    if len(normals) <= _FEW_PLANES:
        heights = (normals @ points.T).gather(0, labels[None])[0]
    else:
        heights = normals.index_select(0, labels).mul_(points).sum(1)
    return (heights > offsets.index_select(0, labels)).long().add_(labels, alpha=2)


def _cuts(points: Tensor, labels: Tensor, size: int, generator: Generator) -> Level:
    """For each of ``size`` nodes a hyperplane across its main axis, then moved by Lloyd steps."""

    def sums(values: Tensor, by: Tensor, count: int) -> Tensor:
        return values.new_zeros(count, values.shape[1]).index_add_(0, by, values)

    def means(values: Tensor, by: Tensor, count: int) -> Tensor:
        return sums(values, by, count) / torch.bincount(by, minlength=count).clamp_min(1)[:, None]

    centers = means(points, labels, size)
    points = points - centers.index_select(0, labels)
    normals = draws.normal(centers.shape, centers, generator)
    for _ in range(3):
        heights = (points * normals.index_select(0, labels)).sum(1, keepdim=True)
        normals = sums(points * heights, labels, size)
        normals = torch.nn.functional.normalize(normals, dim=1, eps=1e-30)
    offsets = torch.zeros_like(centers[:, 0])
    for _ in range(3):
        children = _descend(points, labels, normals, offsets)
        low, high = means(points, children, 2 * size).view(size, 2, -1).unbind(1)
        normals = high - low
        offsets = ((high - low) * (high + low)).sum(1) / 2
    return normals, offsets + (normals * centers).sum(1)


def fit(points: Tensor, labels: Tensor, size: int, depth: int, generator: Generator) -> list[Level]:
    """``depth`` levels below ``size`` nodes, from (N, D) points and their nodes' (N,) labels."""
    levels: list[Level] = []
    for level in range(depth):
        if levels:
            labels = _descend(points, labels, *levels[-1])
        levels.append(_cuts(points, labels, size << level, generator))
    return levels


def route(points: Tensor, labels: Tensor, levels: list[Level]) -> Tensor:
    """The (N,) nodes that (N, D) points reach from the nodes ``labels``."""
    reached = []
    for block in blocks.slices(len(points), _FEW_PLANES + 2 * points.shape[1], times=2):
        nodes = labels[block]
        for level in levels:
            nodes = _descend(points[block], nodes, *level)
        reached.append(nodes)
    return torch.cat(reached)
