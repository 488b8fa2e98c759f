"""Quadratic features, which turn Gaussian scores and statistics into matrix products.

A symmetric P x P matrix is packed by wrapped diagonals: entry ``s * P + i`` is element
``(i, (i + s) % P)``, and the first ``P (P + 1) / 2`` entries name every element once. In that order
a block's features are one broadcast product, with no gather.
"""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchbnp.kernels import blocks


def _shifted(z: Tensor, dim: int = -1) -> Tensor:
    """The P entries along ``dim``, turned by 0 to P / 2 places.

    ``dim`` counts the turns, and a new last one has P.
    """
    size = z.shape[dim]
    return torch.cat([z, z.narrow(dim, 0, size // 2)], dim).unfold(dim, size, 1)


def features(z: Tensor) -> Tensor:
    """The packed outer product of each row with itself: (N, P) to (N, P (P + 1) / 2)."""
    shifted = _shifted(z)
    size = z.shape[1]
    # Left to itself, torch lays the product out in an order that needs a second copy.
    if z.requires_grad:
        out = None
    else:
        out = z.new_empty(shifted.shape)
    return torch.mul(shifted, z[:, None], out=out).flatten(1)[:, : size * (size + 1) // 2]


def features_in_turn(z: Tensor) -> Iterator[Tensor]:
    """The (..., S, n) features of each entry of (C, ..., n, P) ``z``.

    Each overwrites the last, and so stays in cache.

    They are laid out by feature, so that the innermost loop runs over n rows and not over P
    columns.
    """
    shifted = _shifted(z.mT, -2).mT
    size = z.shape[-1]
    out = z.new_empty(shifted.shape[1:])
    packed = out.flatten(-3, -2)[..., : size * (size + 1) // 2, :]
    for turned, unturned in zip(shifted, shifted[..., :1, :, :], strict=True):
        torch.mul(turned, unturned, out=out)
        yield packed


@functools.lru_cache(maxsize=16)
def _layout(size: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Indices that pack, indices that unpack, and how often each packed entry is in the matrix."""
    with torch.inference_mode(False):
        entry = torch.arange(size * (size + 1) // 2, device=device)
        row = entry % size
        column = (row + entry // size) % size
        source = entry.new_empty(size, size)
        source[row, column] = source[column, row] = entry
        return row * size + column, source.flatten(), 2.0 - (row == column).double()


def pack(matrices: Tensor) -> Tensor:
    """Symmetric (..., P, P) to (..., P (P + 1) / 2)."""
    index = _layout(matrices.shape[-1], matrices.device)[0]
    return matrices.flatten(-2).gather(-1, index.expand(*matrices.shape[:-2], -1))


def unpack(packed: Tensor) -> Tensor:
    """The inverse of ``pack``."""
    size = math.isqrt(2 * packed.shape[-1])
    index = _layout(size, packed.device)[1]
    return packed.gather(-1, index.expand(*packed.shape[:-1], -1)).unflatten(-1, (size, size))


def coefficients(matrices: Tensor) -> Tensor:
    """For each symmetric Q, the vector c for which ``features(z) @ c`` is z'Qz."""
    return pack(matrices) * _layout(matrices.shape[-1], matrices.device)[2]


def forms(vectors: Tensor) -> Tensor:
    """The inverse of ``coefficients``."""
    multiplicity = _layout(math.isqrt(2 * vectors.shape[-1]), vectors.device)[2]
    return unpack(vectors / multiplicity.to(vectors.dtype))


def squared_norms(z: Tensor, whiteners: Tensor) -> Tensor:
    """|W z|² for (N, P) rows and (K, P, P) matrices W: (N, K).

    With few components or few rows, applying each W is faster than making the rows' features.
    """
    count, size = whiteners.shape[:2]
    parts = []
    if min(len(z), 4 * count) < size:
        stacked = whiteners.flatten(0, 1).T
        for block in blocks.slices(len(z), count * size):
            parts.append((z[block] @ stacked).view(-1, count, size).square().sum(2))
    else:
        columns = coefficients(whiteners.mT @ whiteners).T
        for block in blocks.slices(len(z), len(columns)):
            parts.append((features(z[block]) @ columns).clamp_min(0))
    if len(parts) == 1:
        return parts[0]
    return torch.cat(parts)
