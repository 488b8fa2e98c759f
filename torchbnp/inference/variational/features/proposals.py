"""Guessing features from residuals.

Rows use features independently, so the directions in which the residuals are independent and two-valued
are the features themselves. Births one at a time find sums and differences of them instead, which no
later step undoes.
"""

import math

import torch
from torch import Generator, Tensor

from torchbnp.kernels import draws

_MOST_DIRECTIONS = 32
_ROWS_A_DIRECTION = 8
_STARTS = 4
_ROTATION_STEPS = 15


def spectrum(residuals: Tensor) -> tuple[Tensor, Tensor]:
    """The variances of centred (N, D) residuals along their main directions, largest first, and those as rows."""
    centered = residuals - residuals.mean(0)
    if len(centered) < centered.shape[1]:
        _, values, directions = torch.linalg.svd(centered, full_matrices=False)
        return values.square() / len(centered), directions
    values, directions = torch.linalg.eigh(centered.T @ centered / len(centered))
    return values.flip(0).clamp_min(0), directions.T.flip(0)


def noise_guess(residuals: Tensor) -> Tensor:
    """The noise's variance, if most directions of the (N, D) residuals hold noise alone."""
    variances, _ = spectrum(residuals)
    return variances.median() * min(1.0, len(residuals) / residuals.shape[1])


def _orthogonal(matrix: Tensor) -> Tensor:
    """The nearest orthogonal matrix."""
    left, _, right = torch.linalg.svd(matrix)
    return left @ right


def _two_levels(sources: Tensor) -> Tensor:
    """Divide each column's values in two by k-means: 1 for the upper group and 0 for the lower."""

    def mean_of(chosen: Tensor) -> Tensor:
        return (sources * chosen).sum(0) / chosen.sum(0).clamp_min(1)

    is_upper = sources > 0
    for _ in range(4):
        is_upper = sources > (mean_of(is_upper) + mean_of(~is_upper)) / 2
    return is_upper.to(sources.dtype)


def _fast_ica(white: Tensor, rotation: Tensor, *, by_skew: bool) -> Tensor:
    """Turn (N, r) whitened rows toward independence (Hyvärinen 1999), by their skew or their kurtosis."""
    for _ in range(_ROTATION_STEPS):
        sources = white @ rotation
        if by_skew:
            rotation = _orthogonal(white.T @ sources**2 / len(white))
        else:
            moments = white.T @ sources**3 / len(white)
            rotation = _orthogonal(moments - 3 * rotation)
    return rotation


def _toward_two_levels(white: Tensor, rotation: Tensor) -> tuple[Tensor, float]:
    """Turn the rows further, so that each source has two values. Returns the rotation and how well it fits."""
    for _ in range(_ROTATION_STEPS):
        levels = _two_levels(white @ rotation)
        agreement = white.T @ torch.nn.functional.normalize(levels - levels.mean(0), dim=0)
        rotation = _orthogonal(agreement)
    return rotation, float((agreement * rotation).sum())


def independent(residuals: Tensor, noise: Tensor, generator: Generator) -> list[Tensor]:
    """Rival (N, any) guesses at the uses of a feature for each direction that stands above the noise.

    The first, if there is any, takes rows that use no feature to be zero.
    """
    count, width = residuals.shape
    variances, directions = spectrum(residuals)
    # Just above the Marchenko-Pastur edge, which is the largest variance that noise alone would show.
    edge = 1.05 * noise * (1 + math.sqrt(width / count)) ** 2
    rank = min(int((variances > edge).sum()), _MOST_DIRECTIONS, count // _ROWS_A_DIRECTION)
    if not rank:
        return []
    whitener = directions[:rank].T / variances[:rank].sqrt()
    white = (residuals - residuals.mean(0)) @ whitener

    best_rotation = whitener
    best_fit = -math.inf
    for start in range(_STARTS):
        rotation = _orthogonal(draws.normal((rank, rank), white, generator))
        # A feature's uses may lack skew or lack kurtosis, so the starts take them in turn.
        rotation = _fast_ica(white, rotation, by_skew=start % 2 == 1)
        rotation, fit = _toward_two_levels(white, rotation)
        if fit > best_fit:
            best_rotation = rotation
            best_fit = fit

    levels = _two_levels(white @ best_rotation)
    # An unused feature adds nothing, so the level nearer to zero is "off".
    source_means = residuals.mean(0) @ whitener @ best_rotation
    uses = torch.where(source_means > 0, levels, 1 - levels)
    if not _leaves_offset(residuals, uses, noise):
        return [uses]
    # Zero then says nothing. The rarer level is "on", and a feature that every row uses takes the offset.
    rarer = torch.where(levels.mean(0) < 0.5, levels, 1 - levels)
    return [uses, torch.cat([rarer, torch.ones_like(levels[:, :1])], 1)]


def _leaves_offset(residuals: Tensor, uses: Tensor, noise: Tensor) -> bool:
    """Whether rows that use none of these (N, r) guesses would have a mean that stands above the noise."""
    shares = uses.mean(0)
    inverse = torch.linalg.pinv((uses - shares).T @ (uses - shares), hermitian=True)
    offset = residuals.mean(0) - shares @ inverse @ (uses - shares).T @ residuals
    variance = noise * (1 / len(uses) + shares @ inverse @ shares)
    return bool(offset.square().mean() > math.log(len(uses)) * variance)


def outstanding(residuals: Tensor) -> Tensor:
    """(N, 2) guessed uses: every row, for an offset, and the rows like the worst one, for a rare feature."""
    feature = residuals[residuals.square().sum(1).argmax()]
    for threshold in (0.3, 0.5, 0.5):
        uses = (residuals @ feature >= threshold * feature.square().sum()).to(residuals.dtype)
        feature = uses @ residuals / uses.sum().clamp_min(1)
    return torch.stack([torch.ones_like(uses), uses], 1)
