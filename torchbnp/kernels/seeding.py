"""A quick first partition of rows, for the inference algorithms to improve."""

import math

import torch
from torch import Generator, Tensor

from torchbnp.kernels import draws, pairs, sparse
from torchbnp.kernels.products import Products

_PROBES = 128
_CELL_VALUES = 2**13
# Distances are to the neighbour of this rank, so that a few near copies of a row make no cluster.
_NEIGHBOR = 8


def _partial_distances(points: Tensor, centers: Tensor) -> Tensor:
    """The (N, K) squared distances, less each point's squared length."""
    return (points @ (-2 * centers.T)).add_(centers.square().sum(1))


def _nearest(points: Tensor, centers: Tensor) -> Tensor:
    distances = _partial_distances(points, centers)
    if distances.is_cpu:  # where NumPy's argmin is faster than torch's
        return torch.from_numpy(distances.numpy().argmin(1))
    return distances.argmin(1)


def partition(points: Tensor, weights: Tensor, size: int, generator: Generator) -> Tensor:
    """Labels 0..k-1 for (N, D) ``points``, dense or CSR, with k at most ``size``.

    Centres are drawn in growing rounds in proportion to squared distance, as in k-means++ (Arthur
    and Vassilvitskii 2007), and take two Lloyd steps.
    """
    squares = sparse.row_sums(points * points)
    distance = torch.full_like(squares, torch.inf)
    chosen = latest = draws.choice(weights, 1, generator)
    for _ in range(4 * size):
        to_latest = _partial_distances(points, sparse.take(points, latest).to_dense()).amin(1) + squares
        distance = torch.minimum(distance, to_latest.masked_fill_(to_latest <= 1e-13 * squares, 0.0))
        if len(chosen) >= size or not distance.any():
            break
        count = min(size - len(chosen), 1 + len(chosen) // 4)
        latest = draws.choice(weights * distance, count, generator).unique()
        chosen = torch.cat([chosen, latest])
    labels = _nearest(points, sparse.take(points, chosen).to_dense())
    counted = Products(sparse.prepend_ones(points))
    for _ in range(2):
        sums = counted.label_sums(labels, len(chosen), weights)
        sums = sums[sums[:, 0] > 0]
        labels = _nearest(points, sums[:, 1:] / sums[:, :1])
    return labels.unique(return_inverse=True)[1]


def clumping(points: Tensor, labels: Tensor, generator: Generator) -> float:
    """How clumped dense (N, D) points are, compared with one Gaussian for each label.

    This is the statistic of Hopkins and Skellam (1954), as a ratio of squared distances. It is
    about 1, or less, unless a label's points are several clusters.
    """
    cells = pairs.from_labels(labels, int(labels.max()) + 1)
    probed = labels[torch.randint(len(points), (_PROBES,), generator=generator).to(labels.device)]
    most_members = max(_CELL_VALUES // points.shape[1], 2 * _NEIGHBOR)
    sizes = cells.offsets.diff()[probed, None].clamp_max(most_members)
    slots = torch.arange(max(int(sizes.max()), _NEIGHBOR), device=points.device)
    members = points[cells.rows[cells.offsets[probed, None] + slots % sizes]]
    present = slots < sizes
    members = members - (present.to(points) / sizes)[:, None] @ members
    picks = draws.uniform((_PROBES, 2, 1), points, generator) * sizes[..., None]
    two = members.take_along_dim(picks.long(), 1)
    # The second probe has the mean and the covariance of the members, but none of their finer
    # structure.
    probes = torch.stack([two[:, 0], two.sum(1) / 2**0.5], 1)
    distances = torch.cdist(probes, members, compute_mode="donot_use_mm_for_euclid_dist")
    # Copies of a row are no cluster.
    distances.masked_fill_((distances == 0) | ~present[:, None], torch.inf)
    real, blended = distances.topk(_NEIGHBOR, largest=False).values[..., -1].log().T
    return math.exp(2 * float((blended - real).nan_to_num(0.0, 0.0, 0.0).mean()))
