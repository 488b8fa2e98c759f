"""Convergence of one scalar over several chains (Gelman et al. 2013, sections 11.4 and 11.5)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

FEWEST_DRAWS = 4

# Beyond either of these, a chain is reported as poor.
MOST_R_HAT = 1.05
LEAST_EFFECTIVE = 100


def _halves(chains: Sequence[Tensor] | Tensor) -> Tensor:
    """Each chain cut in two: (2 chains, draws / 2)."""
    rows = [torch.as_tensor(chain, dtype=torch.float64) for chain in chains]
    shapes = {row.shape for row in rows}
    if len(shapes) != 1 or rows[0].ndim != 1 or len(rows[0]) < FEWEST_DRAWS:
        raise ValueError("chains must have shape (chains, draws), with at least 4 draws in each")
    half = len(rows[0]) // 2
    return torch.stack([part for row in rows for part in (row[:half], row[-half:])])


def _variances(halves: Tensor) -> tuple[Tensor, Tensor]:
    """The mean variance within the halves, and the estimated total variance."""
    length = halves.shape[1]
    within = halves.var(1).mean()
    return within, within * (length - 1) / length + halves.mean(1).var()


def _r_hat_of_ranks(halves: Tensor) -> float:
    """R-hat of the normal quantiles of the values' ranks. Equal values share their mean rank."""
    _, places, counts = halves.unique(return_inverse=True, return_counts=True)
    if len(counts) == 1:
        return 1.0
    ranks = counts.cumsum(0) - (counts.double() - 1) / 2
    quantiles = torch.special.ndtri((ranks - 3 / 8) / (halves.numel() + 1 / 4))
    within, whole = _variances(quantiles[places])
    return float((whole / within).sqrt())


def r_hat(chains: Sequence[Tensor] | Tensor) -> float:
    """The rank-normalised, folded, split R-hat of (chains, draws) values (Vehtari et al. 2021).

    It nears 1 as the chains come to agree in both their middle and their spread, and is 1 for a constant.
    """
    halves = _halves(chains)
    if halves.isnan().any():
        return math.nan
    ordered = halves.flatten().sort().values
    middle = len(ordered) // 2
    median = ordered[middle - 1 : middle + 1].mean()
    return max(_r_hat_of_ranks(halves), _r_hat_of_ranks((halves - median).abs()))


def effective_sample_size(chains: Sequence[Tensor] | Tensor) -> float:
    """How many independent draws would estimate the mean as well as (chains, draws) values do."""
    halves = _halves(chains)
    within, whole = _variances(halves)
    length = halves.shape[1]
    if not whole:
        return float(halves.numel())
    power = torch.fft.rfft(halves - halves.mean(1, keepdim=True), 2 * length).abs().square()
    autocovariances = torch.fft.irfft(power, 2 * length)[:, :length].mean(0) / length
    correlations = 1 - (within - autocovariances) / whole
    correlations[0] = 1.0
    # Geyer's (1992) rule: the sums of neighbouring lags are positive and fall, until noise takes
    # over.
    sums = correlations[: length // 2 * 2].view(-1, 2).sum(1).cummin(0).values.clamp_min(0)
    return halves.numel() / max(float(2 * sums.sum() - 1), 0.1)
