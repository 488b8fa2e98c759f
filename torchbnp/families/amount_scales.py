"""Which columns of amounts are better described on a log scale, judged from the first rows."""

import torch
from torch import Tensor

from torchbnp.families.amounts import observed_moments
from torchbnp.families.base import Sample

MOST_AMOUNTS = 64  # more columns than this that are never negative are one kind of measurement
_QUANTILES = 256
_EM_STEPS = 20
_LOG_GAIN = 0.1  # nats a row that the log scale must gain under one Gaussian
_LOG_GAIN_OF_MIXTURES = 0.01  # and under two or three
_MOST_LOSS = 0.5  # nats a row; a total beside its parts would otherwise forbid the log scale however skewed they are
_COARSEST = 0.1  # the usual step between values on the log scale, over their spread


def _mixture_fit(values: Tensor, size: int) -> Tensor:
    """The mean log density of each row of sorted (C, n) ``values`` under ``size`` Gaussians fitted to it: (C,)."""
    # Cut at the widest gaps between a few quantiles, so that a small group far from the rest gets its own Gaussian.
    quantiles = values[:, :: values.shape[1] // 32]
    widest = quantiles.diff().topk(size - 1).indices
    cuts = (quantiles[:, 1:] + quantiles[:, :-1]).gather(1, widest) / 2
    labels = (values[..., None] > cuts[:, None]).sum(2)
    shares = torch.nn.functional.one_hot(labels, size).to(values)
    floor = 1e-8 * values.var(1)[:, None, None] + 1e-300
    values = values[..., None]
    for _ in range(_EM_STEPS if size > 1 else 1):
        counts = shares.sum(1, keepdim=True) + 1e-9
        means = (shares * values).sum(1, keepdim=True) / counts
        squares = (values - means).square()
        variances = (shares * squares).sum(1, keepdim=True) / counts + floor
        scores = counts.log() - (variances.log() + squares / variances) / 2
        shares = scores.softmax(2)
    return scores.logsumexp(2).mean(1)


def _weighted_measures(x: Tensor, weights: Tensor) -> Tensor:
    """For the positive values of each column of (N, C) ``x``: their weight, and that times three measures, (4, C).

    Those are the gain of the log scale in nats a row, the coarseness of the values on it, and the log of a low value.
    """
    if len(x) < 2:
        return x.new_zeros(4, x.shape[1])
    values, order = x.T.where(x.T > 0, torch.inf).sort(1)
    sorted_weights = weights[order] * values.isfinite()
    mass = sorted_weights.sum(1)
    # Quantiles stand in for the rows, which leaves out the wildest values and makes weights equal to repeats.
    levels = torch.linspace(0.01, 0.99, _QUANTILES).to(x) * mass[:, None]
    ranks = torch.searchsorted(sorted_weights.cumsum(1), levels).clamp_max(len(x) - 1)
    quantiles = values.gather(1, ranks)
    logs = quantiles.log()

    # Groups far apart look skewed to one Gaussian, so the log scale must also hold its own against mixtures.
    gains = torch.stack([_mixture_fit(logs, size) - _mixture_fit(quantiles, size) for size in (1, 2, 3)])
    gains = gains - logs.mean(1)
    gain = gains[0] * (gains[1:].amin(0) > _LOG_GAIN_OF_MIXTURES)

    following = torch.searchsorted(values.contiguous(), quantiles, right=True).clamp_max(len(x) - 1)
    steps = (values.gather(1, following).log() - logs).nan_to_num(0.0, 0.0)
    coarseness = steps.mean(1) / logs.std(1)

    measures = torch.stack([torch.ones_like(mass), gain, coarseness, logs[:, 0]])
    return (measures * mass).where(measures.isfinite().all(0), 0.0)


def log_unexplained(sample: Sample, values: Tensor) -> Tensor:
    """The log of the share of each column's variance that a linear function of the others leaves: (N, C) to (C,)."""
    mean, spread = observed_moments(sample, values)
    z = ((values - mean) / spread.clamp_min(1e-300)).nan_to_num()
    correlations = sample.total((z.T * sample.weights) @ z) / sample.total(sample.weights.sum())
    ridge = 1e-9 * torch.eye(z.shape[1]).to(z)
    return -torch.linalg.inv(correlations + ridge).diagonal().log()


def find_knees(sample: Sample, continuous: Tensor, amounts: Tensor, hurdles: Tensor, many_zeros: Tensor) -> Tensor:
    """For each of D columns the value above which it is on the log scale, or 0. The other arguments are (D,) masks."""
    x = sample.x
    measures = x.new_zeros(4, len(continuous))
    measures[:, amounts] = sample.total(_weighted_measures(x[:, amounts], sample.weights))
    gain, coarseness, log_low = measures[1:] / measures[0]
    low = log_low.exp()
    # Beside a point mass at zero the log scale costs little, and it keeps the amounts positive.
    chosen = (coarseness < _COARSEST) & ((gain > _LOG_GAIN) | hurdles)
    # Zeros that stay with the amounts lie just below them. Otherwise the knee is far enough down to be out of reach.
    keeps_zeros = ~many_zeros & (sample.total(sample.weights @ (x <= 0).double()) > 0)
    out_of_reach = low / torch.where(many_zeros, 1e6, 1e2)
    knees = torch.where(keeps_zeros, low / 2, out_of_reach).where(chosen, 0.0)
    if chosen.any() and int(continuous.sum()) <= MOST_AMOUNTS:
        # A column that others predict along a straight line can lose more by bending than it gains.
        logs = torch.where(chosen, (x / knees).asinh(), x)
        change = (log_unexplained(sample, x[:, continuous]) - log_unexplained(sample, logs[:, continuous])) / 2
        gain[continuous] += change.clamp_min(-_MOST_LOSS)
    return knees.where((gain > _LOG_GAIN) | hurdles, 0.0)
