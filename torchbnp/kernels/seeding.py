"""A quick first partition of rows, for the inference algorithms to improve."""

import torch
from torch import Generator, Tensor

from torchbnp.kernels import draws, sparse
from torchbnp.kernels.products import Products


def _nearest(points: Tensor, centers: Tensor) -> tuple[Tensor, Tensor]:
    gap, labels = (points @ (-2 * centers.T)).add_(centers.square().sum(1)).min(1)
    return gap, labels


def partition(points: Tensor, weights: Tensor, size: int, generator: Generator) -> Tensor:
    """Labels 0..k-1 for (N, D) ``points``, dense or CSR, with k at most ``size``.

    Centres are drawn in growing rounds in proportion to squared distance, as in k-means++ (Arthur and
    Vassilvitskii 2007), and take two Lloyd steps.
    """
    squares = sparse.row_sums(points * points)
    distance = torch.full_like(squares, torch.inf)
    chosen = latest = draws.choice(weights, 1, generator)
    for _ in range(4 * size):
        gap = _nearest(points, sparse.take(points, latest).to_dense())[0] + squares
        distance = torch.minimum(distance, gap.masked_fill_(gap <= 1e-13 * squares, 0.0))
        if len(chosen) >= size or not distance.any():
            break
        latest = draws.choice(weights * distance, min(size - len(chosen), 1 + len(chosen) // 4), generator).unique()
        chosen = torch.cat([chosen, latest])
    labels = _nearest(points, sparse.take(points, chosen).to_dense())[1]
    counted = Products(sparse.prepend_ones(points))
    for _ in range(2):
        sums = counted.label_sums(labels, len(chosen), weights)
        sums = sums[sums[:, 0] > 0]
        labels = _nearest(points, sums[:, 1:] / sums[:, :1])[1]
    return labels.unique(return_inverse=True)[1]
