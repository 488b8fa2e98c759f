"""Guessing features from residuals.

Rows use features independently, so the directions in which the residuals are independent and two-valued are the
features themselves. Births one at a time find sums and differences of them instead, which no later step undoes.
"""

import math

import torch
from torch import Generator, Tensor

from torchbnp.kernels import draws

_MOST_DIRECTIONS = 32


def spectrum(residuals: Tensor) -> tuple[Tensor, Tensor]:
    """The variances of centred (N, D) residuals along their main directions, largest first, and those as rows."""
    centered = residuals - residuals.mean(0)
    if len(centered) < centered.shape[1]:
        _, values, directions = torch.linalg.svd(centered, full_matrices=False)
        return values.square() / len(centered), directions
    values, directions = torch.linalg.eigh(centered.T @ centered / len(centered))
    return values.flip(0).clamp_min(0), directions.T.flip(0)


def noise_guess(residuals: Tensor) -> Tensor:
    """Most directions hold noise alone."""
    return spectrum(residuals)[0].median() * min(1.0, len(residuals) / residuals.shape[1])


def _orthogonal(matrix: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(matrix)
    return left @ right


def _two_levels(sources: Tensor) -> Tensor:
    """Which values of each column are in the upper of its two means' groups."""
    upper = sources > 0
    for _ in range(4):
        high, low = ((sources * side).sum(0) / side.sum(0).clamp_min(1) for side in (upper, ~upper))
        upper = sources > (high + low) / 2
    return upper.to(sources.dtype)


def independent(residuals: Tensor, noise: Tensor, generator: Generator) -> Tensor:
    """(N, r) guessed uses, one for each direction that stands above the noise."""
    count, width = residuals.shape
    values, directions = spectrum(residuals)
    # The Marchenko-Pastur edge: the largest variance that noise alone would show.
    rank = min(int((values > 1.05 * noise * (1 + math.sqrt(width / count)) ** 2).sum()), _MOST_DIRECTIONS, count // 8)
    if not rank:
        return residuals[:, :0]
    whitener = directions[:rank].T / values[:rank].sqrt()
    white, best, best_fit = (residuals - residuals.mean(0)) @ whitener, whitener, -math.inf
    for start in range(4):
        rotation = _orthogonal(draws.normal((rank, rank), white, generator))
        # FastICA (Hyvärinen 1999) on kurtosis or on skew, since a feature's uses lack one or the other.
        for _ in range(15):
            sources = white @ rotation
            moments = white.T @ sources**2 / count if start % 2 else white.T @ sources**3 / count - 3 * rotation
            rotation = _orthogonal(moments)
        for _ in range(15):
            levels = _two_levels(white @ rotation)
            agreement = white.T @ torch.nn.functional.normalize(levels - levels.mean(0), dim=0)
            rotation = _orthogonal(agreement)
        if (fit := float((agreement * rotation).sum())) > best_fit:
            best, best_fit = rotation, fit
    levels = _two_levels(white @ best)
    # An unused feature adds nothing, so the level nearer to zero is "off".
    return torch.where(residuals.mean(0) @ whitener @ best > 0, levels, 1 - levels)


def outstanding(residuals: Tensor) -> Tensor:
    """(N, 2) guessed uses: every row, for an offset, and the rows like the worst one, for a rare feature."""
    feature = residuals[residuals.square().sum(1).argmax()]
    for threshold in (0.3, 0.5, 0.5):
        uses = (residuals @ feature >= threshold * feature.square().sum()).to(residuals.dtype)
        feature = uses @ residuals / uses.sum().clamp_min(1)
    return torch.stack([torch.ones_like(uses), uses], 1)
