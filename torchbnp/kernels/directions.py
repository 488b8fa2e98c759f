"""The main directions of wide rows."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbnp.kernels import draws

_ITERATIONS = 8


def principal(rows: Tensor, weights: Tensor, rank: int, total: Callable[[Tensor], Tensor] = torch.clone) -> Tensor:
    """(D, rank) orthonormal columns for centred (N, D) rows with (N,) weights. ``total`` sums over ranks.

    Subspace iteration (Halko et al. 2011) never forms a D x D matrix.
    """
    basis = draws.normal((rows.shape[1], min(rows.shape[1], 2 * rank + 8)), rows, draws.generator(0))
    for _ in range(_ITERATIONS):
        basis = torch.linalg.qr(total(rows.T @ (rows @ basis * weights[:, None]))).Q
    projected = rows @ basis
    return basis @ torch.linalg.eigh(total((projected.T * weights) @ projected))[1].flip(1)[:, :rank]
