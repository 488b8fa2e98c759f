"""The main directions of wide rows."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbnp.kernels import draws, sparse

_ITERATIONS = 8
_ROUGH_ITERATIONS = 2


def rough_span(rows: Tensor, rank: int, total: Callable[[Tensor], Tensor] = torch.clone) -> Tensor:
    """(D, rank) orthonormal columns that span about the main directions of (N, D) centred rows, at little cost."""
    basis = draws.normal((rows.shape[1], rank), rows, draws.generator(0))
    for _ in range(_ROUGH_ITERATIONS):
        basis = torch.linalg.qr(total(rows.T @ (rows @ basis))).Q
    return basis


def principal(
    rows: Tensor,
    weights: Tensor,
    rank: int,
    total: Callable[[Tensor], Tensor] = torch.clone,
    center: Tensor | None = None,
) -> Tensor:
    """(D, rank) orthonormal columns for (N, D) rows with (N,) weights.

    ``total`` sums over ranks.

    Dense rows are centred already. Sparse ones come with their (D,) mean as ``center``, and stay
    sparse.

    Subspace iteration (Halko et al. 2011) never forms a D x D matrix.
    """
    size = min(rows.shape[1], 2 * rank + 8)
    basis = draws.normal((rows.shape[1], size), rows, draws.generator(0))
    if center is None:
        columns = rows.T
    else:
        columns = sparse.to_csr(rows.t())

    def project(basis: Tensor) -> Tensor:
        if center is None:
            return rows @ basis
        return rows @ basis - center @ basis

    for _ in range(_ITERATIONS):
        basis = torch.linalg.qr(total(columns @ (project(basis) * weights[:, None]))).Q
    projected = project(basis)
    _, rotation = torch.linalg.eigh(total((projected.T * weights) @ projected))
    return basis @ rotation.flip(1)[:, :rank]
