"""A quick first partition of rows, for the inference algorithms to improve."""

import math

import torch
from torch import Generator, Tensor

from torchbnp.kernels import draws, pairs, sparse
from torchbnp.kernels.products import Products

_PROBES, _CELL_VALUES = 128, 2**13
_NEIGHBOR = 8  # distances are to this one, so that a few near copies of each row are no clump


def _gaps(points: Tensor, centers: Tensor) -> Tensor:
    """The (N, K) squared distances, less each point's squared length."""
    return (points @ (-2 * centers.T)).add_(centers.square().sum(1))


def _nearest(points: Tensor, centers: Tensor) -> Tensor:
    gaps = _gaps(points, centers)
    return torch.from_numpy(gaps.numpy().argmin(1)) if gaps.is_cpu else gaps.argmin(1)  # NumPy's is 6 times faster


def partition(points: Tensor, weights: Tensor, size: int, generator: Generator) -> Tensor:
    """Labels 0..k-1 for (N, D) ``points``, dense or CSR, with k at most ``size``.

    Centres are drawn in growing rounds in proportion to squared distance, as in k-means++ (Arthur and
    Vassilvitskii 2007), and take two Lloyd steps.
    """
    squares = sparse.row_sums(points * points)
    distance = torch.full_like(squares, torch.inf)
    chosen = latest = draws.choice(weights, 1, generator)
    for _ in range(4 * size):
        gap = _gaps(points, sparse.take(points, latest).to_dense()).amin(1) + squares
        distance = torch.minimum(distance, gap.masked_fill_(gap <= 1e-13 * squares, 0.0))
        if len(chosen) >= size or not distance.any():
            break
        latest = draws.choice(weights * distance, min(size - len(chosen), 1 + len(chosen) // 4), generator).unique()
        chosen = torch.cat([chosen, latest])
    labels = _nearest(points, sparse.take(points, chosen).to_dense())
    counted = Products(sparse.prepend_ones(points))
    for _ in range(2):
        sums = counted.label_sums(labels, len(chosen), weights)
        sums = sums[sums[:, 0] > 0]
        labels = _nearest(points, sums[:, 1:] / sums[:, :1])
    return labels.unique(return_inverse=True)[1]


def clumping(points: Tensor, labels: Tensor, generator: Generator) -> float:
    """How much nearer dense (N, D) points are to their neighbours than they would be if each label's were Gaussian.

    This is the statistic of Hopkins and Skellam (1954), as a ratio of squared distances. It is about 1, or less,
    unless a label's points are several clusters.
    """
    cells = pairs.from_labels(labels, int(labels.max()) + 1)
    own = labels[torch.randint(len(points), (_PROBES,), generator=generator).to(labels.device)]
    sizes = cells.offsets.diff()[own, None].clamp_max(max(_CELL_VALUES // points.shape[1], 2 * _NEIGHBOR))
    slots = torch.arange(max(int(sizes.max()), _NEIGHBOR), device=points.device)
    members, present = points[cells.rows[cells.offsets[own, None] + slots % sizes]], slots < sizes
    members = members - (present.to(points) / sizes)[:, None] @ members
    two = members.take_along_dim((draws.uniform((_PROBES, 2, 1), points, generator) * sizes[..., None]).long(), 1)
    # The second probe has the mean and the covariance of the members, but none of their finer structure.
    probes = torch.stack([two[:, 0], two.sum(1) / 2**0.5], 1)
    distances = torch.cdist(probes, members, compute_mode="donot_use_mm_for_euclid_dist")
    distances.masked_fill_((distances == 0) | ~present[:, None], torch.inf)  # copies of a row are no cluster
    real, blended = distances.topk(_NEIGHBOR, largest=False).values[..., -1].log().T
    return math.exp(2 * float((blended - real).nan_to_num(0.0, 0.0, 0.0).mean()))
