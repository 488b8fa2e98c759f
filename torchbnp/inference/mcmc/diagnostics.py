"""Convergence of one scalar over several chains (Gelman et al. 2013, sections 11.4 and 11.5)."""

from collections.abc import Sequence

import torch
from torch import Tensor

FEWEST_DRAWS = 4

# Beyond either of these, a chain is reported as poor.
MOST_R_HAT = 1.05
LEAST_EFFECTIVE = 100


def _halves(chains: Sequence[Tensor] | Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The chains' halves, the mean variance within them, and the estimated total variance."""
    rows = [torch.as_tensor(chain, dtype=torch.float64) for chain in chains]
    shapes = {row.shape for row in rows}
    if len(shapes) != 1 or rows[0].ndim != 1 or len(rows[0]) < FEWEST_DRAWS:
        raise ValueError("chains must have shape (chains, draws), with at least 4 draws in each")
    half = len(rows[0]) // 2
    halves = torch.stack([part for row in rows for part in (row[:half], row[-half:])])
    within = halves.var(1).mean()
    return halves, within, within * (half - 1) / half + halves.mean(1).var()


def r_hat(chains: Sequence[Tensor] | Tensor) -> float:
    """Split R-hat of (chains, draws) values.

    It nears 1 as the chains come to agree, and is 1 for a constant.
    """
    _, within, whole = _halves(chains)
    if whole:
        return float((whole / within).sqrt())
    return 1.0


def effective_sample_size(chains: Sequence[Tensor] | Tensor) -> float:
    """How many independent draws would estimate the mean as well as (chains, draws) values do."""
    halves, within, whole = _halves(chains)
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
