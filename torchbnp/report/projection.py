"""A map of rows on which neighbours stay together and clusters lie apart.

The forces are UMAP's (McInnes, Healy and Melville 2018), on all points at once. As in its supervised form,
links between clusters are weakened, so the map illustrates the clusters and is no evidence for them.
While they move, places on the map are complex numbers.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbnp.kernels import directions, neighbors

_DIRECTIONS = 48  # in which neighbours are sought
_NEIGHBORS = 10  # that pull each point
_REPELLERS = 12  # random points that push it, at each step
_STEPS = 200
_WEIGHT_ACROSS = 0.05  # of a link between clusters
_WEIGHT_AT_OTHER_LEVELS = 0.2  # of a link that holds together a coarser or a finer cluster


def project(
    points: Tensor, labels: np.ndarray, centers: Tensor, other_levels: Sequence[np.ndarray] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """(N, 2) places for (N, d) ``points`` with (N,) ``labels``, and (M, 2) for (M, d) ``centers``.

    A centre takes the place of its nearest point. Points of one or two columns are not rearranged. The clusters of
    ``other_levels``, each of (N,) labels, are held together too, though more loosely.
    """
    is_wide = points.shape[1] > 2
    middle = points.median(0).values
    points = _pulled_in((points - middle).float())
    centers = (centers - middle).float()
    if is_wide:
        weights = torch.ones_like(points[:, 0])
        basis = directions.principal(points - points.mean(0), weights, _DIRECTIONS)
        points = points @ basis
        centers = centers @ basis

    random = np.random.default_rng(0)
    # Points of one column are spread at random along the second axis.
    plane = np.column_stack([points[:, :2].numpy(), random.random(len(points))])[:, :2]
    if is_wide and len(points) > _NEIGHBORS:
        links = np.column_stack([neighbors.among(points, _NEIGHBORS).numpy(), _mates(labels, random)])
        strengths = np.where(labels[links] == labels[:, None], 1, _WEIGHT_ACROSS).astype(np.float32)
        links = np.column_stack([links, *(_mates(level, random) for level in other_levels)])
        strengths = np.pad(strengths, ((0, 0), (0, len(other_levels))), constant_values=_WEIGHT_AT_OTHER_LEVELS)
        coarser = [level for level in other_levels if level.max() < labels.max()]
        plane = _arranged(_first_places(plane, [labels, *coarser], random), links, strengths)
    if not len(centers):
        return plane, plane[:0]
    _, nearest = neighbors.scan(centers, points, 1)
    return plane, plane[nearest[:, 0].numpy()]


def _pulled_in(points: Tensor) -> Tensor:
    """Shorten the longest points, so that a wild row does not take a main direction for itself."""
    lengths = points.norm(dim=1, keepdim=True).clamp_min(1e-30)
    return points * (3 * lengths.quantile(0.9) / lengths).clamp(max=1)


def _mates(labels: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """For each point a random one of its cluster. A link to it holds the cluster's pieces together."""
    order = np.lexsort((random.random(len(labels)), labels))
    previous = np.roll(order, 1)
    mates = np.empty(len(labels), np.int64)
    mates[order] = np.where(labels[order] == labels[previous], previous, order)
    return mates


def _first_places(plane: np.ndarray, levels: Sequence[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """The (N, 2) main directions, with the clusters' means drawn apart: (N,) complex."""
    standardized = (plane - plane.mean(0)) / max(plane.std(), 1e-30)
    places = standardized @ [1, 1j]
    means = [_sum_by(labels, places)[labels] / np.bincount(labels)[labels] for labels in levels]
    return 4 * np.mean(means, 0) + 0.5 * places + 0.01 * random.normal(size=len(places))


def _sum_by(keys: np.ndarray, values: np.ndarray, n_keys: int = 0) -> np.ndarray:
    """``np.bincount`` for complex weights."""
    return np.bincount(keys, values.real, n_keys) + 1j * np.bincount(keys, values.imag, n_keys)


def _arranged(start: np.ndarray, links: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Gradient steps with momentum from (N,) complex places, with (N, n) links. Returns (N, 2)."""
    random = np.random.default_rng(0)
    count = len(start)
    places = start.astype(np.complex64)
    velocity = np.zeros_like(places)
    for step in range(_STEPS):
        offsets = places[links] - places[:, None]
        pulls = offsets * (strengths / (1 + offsets.real**2 + offsets.imag**2))
        attraction = pulls.sum(1) - _sum_by(links.ravel(), pulls.ravel(), count)

        offsets = places[:, None] - places[random.integers(count, size=(count, _REPELLERS))]
        squares = offsets.real**2 + offsets.imag**2
        repulsion = (offsets * (1 / ((0.05 + squares) * (1 + squares)))).sum(1)

        # Repulsion begins weak, so that a cluster can gather before others are in its way.
        elapsed = step / _STEPS
        force = attraction + repulsion * min(0.3 + 12 * elapsed**2, 3.0)
        velocity = (0.7 * velocity + 0.08 * (1 - elapsed) * force).astype(np.complex64)
        places += velocity
    return np.stack([places.real, places.imag], 1)
