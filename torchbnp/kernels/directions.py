"""The main directions of wide rows."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbnp.kernels import draws, sparse

_ITERATIONS = 8


def principal(
    rows: Tensor,
    weights: Tensor,
    rank: int,
    total: Callable[[Tensor], Tensor] = torch.clone,
    center: Tensor | None = None,
) -> Tensor:
    """(D, rank) orthonormal columns for (N, D) rows with (N,) weights. ``total`` sums over ranks.

    Dense rows are centred already. Sparse ones come with their (D,) mean as ``center``, and stay sparse.

    Subspace iteration (Halko et al. 2011) never forms a D x D matrix.
    """
    basis = draws.normal((rows.shape[1], min(rows.shape[1], 2 * rank + 8)), rows, draws.generator(0))
    columns = rows.T if center is None else sparse.to_csr(rows.t())

    def project(basis: Tensor) -> Tensor:
        return rows @ basis if center is None else rows @ basis - center @ basis

    for _ in range(_ITERATIONS):
        basis = torch.linalg.qr(total(columns @ (project(basis) * weights[:, None]))).Q
    projected = project(basis)
    return basis @ torch.linalg.eigh(total((projected.T * weights) @ projected))[1].flip(1)[:, :rank]
