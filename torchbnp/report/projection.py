"""A map of rows on which neighbours stay together and clusters lie apart.

The forces are UMAP's (McInnes, Healy and Melville 2018), on all points at once. As in its supervised form, links
between clusters are weakened, so the map illustrates the clusters and is no evidence for them.
"""

import numpy as np
import torch
from torch import Tensor

from torchbnp.kernels import directions, neighbors

_DIRECTIONS, _NEIGHBORS, _OTHERS, _STEPS = 48, 10, 12, 200
_ACROSS = 0.05  # the weight of a link between clusters


def _arranged(start: np.ndarray, near: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Gradient steps from (N,) complex places, with (N, n) neighbours."""
    places, random, count = start.astype(np.complex64), np.random.default_rng(0), len(start)
    speed, ends = np.zeros_like(places), near.ravel()
    for step in range(_STEPS):
        gaps = places[near] - places[:, None]
        pulls = gaps * (weights / (1 + gaps.real**2 + gaps.imag**2))
        back = np.bincount(ends, pulls.real.ravel(), count) + 1j * np.bincount(ends, pulls.imag.ravel(), count)
        gaps = places[:, None] - places[random.integers(count, size=(count, _OTHERS))]
        squares = gaps.real**2 + gaps.imag**2
        pushes = (gaps * (1 / ((0.05 + squares) * (1 + squares)))).sum(1)
        # Pushes begin weak, so that a cluster can gather before others are in its way.
        force = pulls.sum(1) - back + pushes * min(0.3 + 12 * (step / _STEPS) ** 2, 3.0)
        speed = (0.7 * speed + 0.08 * (1 - step / _STEPS) * force).astype(np.complex64)
        places += speed
    return np.stack([places.real, places.imag], 1)


def project(points: Tensor, labels: np.ndarray, centers: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """(N, 2) places for (N, d) ``points`` with (N,) ``labels``, and for (M, d) ``centers`` those of the nearest.

    Points of one or two columns stay as they are.
    """
    narrow, middle = points.shape[1] <= 2, points.median(0).values
    points, centers = (points - middle).float(), (centers - middle).float()
    # A wild row must not take a main direction for itself.
    lengths = points.norm(dim=1, keepdim=True).clamp_min(1e-30)
    points = points * (3 * lengths.quantile(0.9) / lengths).clamp(max=1)
    if not narrow:
        basis = directions.principal(points - points.mean(0), torch.ones_like(points[:, 0]), _DIRECTIONS)
        points, centers = points @ basis, centers @ basis
    count, random = len(points), np.random.default_rng(0)
    plane = np.column_stack([points[:, :2].numpy(), random.random(count)])[:, :2]
    if count > _NEIGHBORS and not narrow:
        near = neighbors.among(points, _NEIGHBORS).numpy()
        # One more link to a random row of its cluster holds a cluster's pieces together.
        order = np.lexsort((random.random(count), labels))
        mates = np.empty(count, np.int64)
        mates[order] = np.where(labels[order] == labels[np.roll(order, 1)], np.roll(order, 1), order)
        near = np.column_stack([near, mates])
        weights = np.where(labels[near] == labels[:, None], 1, _ACROSS).astype(np.float32)
        start = (plane - plane.mean(0)) / max(plane.std(), 1e-30) @ [1, 1j]
        middles = (np.bincount(labels, start.real) + 1j * np.bincount(labels, start.imag))[labels]
        start = 4 * middles / np.bincount(labels)[labels] + 0.5 * start + 0.01 * random.normal(size=count)
        plane = _arranged(start, near, weights)
    return plane, plane[neighbors.scan(centers, points, 1)[1][:, 0].numpy()] if len(centers) else plane[:0]
