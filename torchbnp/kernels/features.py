"""Which features each row uses, given the features.

Rows are updated together, one feature at a time.
"""

import torch
from torch import Generator, Tensor

from torchbnp.kernels import draws

_MEAN_FIELD_SWEEPS = 5
_MOST_USES = 32


def mean_field(x: Tensor, features: Tensor, logits: Tensor, noise: Tensor) -> Tensor:
    """For (K, D) ``features``, the (N, K) probabilities of use that maximise the Gaussian bound.

    The ascent starts from least squares, since from zeros a row keeps whichever of two like
    features it meets first.
    """
    gram = features @ features.T / noise
    linear = features @ x.T / noise
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    uses = torch.linalg.solve(gram + 4 * identity, linear + 4 * logits.sigmoid()[:, None])
    uses = uses.clamp_(0, 1).contiguous()
    linear += (logits - gram.diagonal() / 2)[:, None]
    others = gram * (1 - identity)
    for _ in range(_MEAN_FIELD_SWEEPS):
        for k in range(len(gram)):
            uses[k] = (linear[k] - others[k] @ uses).clamp_(-40, 40).sigmoid_()
    return uses.T


def bernoulli_entropy(uses: Tensor) -> Tensor:
    return torch.special.entr(uses) + torch.special.entr(1 - uses)


def gibbs_binary(
    x: Tensor,
    uses: Tensor,
    features: Tensor,
    logits: Tensor,
    noise: Tensor,
    free: Tensor,
    generator: Generator,
) -> Tensor:
    """Redraw the (N, K) binary ``uses`` where ``free`` is true, in a random order of features."""
    gram = features @ features.T / noise
    uses = uses.T.contiguous().to(x.dtype)
    linear = features @ x.T / noise + (logits - gram.diagonal() / 2)[:, None]
    for k in torch.randperm(len(gram), generator=generator).tolist():
        chance = (linear[k] - gram[k] @ uses + gram[k, k] * uses[k]).sigmoid_()
        drawn = draws.uniform(chance.shape, chance, generator) < chance
        uses[k] = torch.where(free[:, k], drawn, uses[k])
    return uses.T


def _count_step(
    x: Tensor,
    rates: Tensor,
    uses: Tensor,
    step: Tensor,
    feature: Tensor,
    log_rate: Tensor,
) -> Tensor:
    """The log posterior ratio of adding ``step`` to one feature's (N,) Poisson ``uses``."""
    new = uses + step
    log_ratios = (step[:, None] * feature / rates).clamp_min(-1 + 1e-15).log1p()
    fit = (x * log_ratios).sum(1) - step * feature.sum()
    prior = step * log_rate - (new.clamp_min(0) + 1).lgamma() + (uses + 1).lgamma()
    return (fit + prior).masked_fill_(new < 0, -torch.inf)


def metropolis_counts(
    x: Tensor,
    uses: Tensor,
    features: Tensor,
    log_rates: Tensor,
    background: Tensor,
    free: Tensor,
    generator: Generator,
) -> Tensor:
    """Propose one use more or fewer of each feature where ``free`` is true, for counts ``x``."""
    uses = uses.to(x.dtype, copy=True)
    rates = background + uses @ features
    for k in torch.randperm(len(features), generator=generator).tolist():
        coin, threshold = draws.uniform((2, len(x)), x, generator)
        step = 2.0 * (coin < 0.5).to(x.dtype) - 1
        log_ratio = _count_step(x, rates, uses[:, k], step, features[k], log_rates[k])
        step = step * (free[:, k] & (threshold.log() < log_ratio))
        uses[:, k] += step
        rates = torch.maximum(rates + step[:, None] * features[k], background)
    return uses


def best_counts(
    x: Tensor,
    features: Tensor,
    log_rates: Tensor,
    background: Tensor,
) -> tuple[Tensor, Tensor]:
    """A local mode of the (N, K) uses, and the chance that each is positive given the others."""
    uses = x.new_ones(len(x), len(features))
    for _ in range(30):
        uses = uses * ((x / (background + uses @ features)) @ features.T) / (features.sum(1) + 1e-3)
    uses = uses.round()
    chances = torch.zeros_like(uses)
    for _ in range(_MOST_USES):
        before = uses.clone()
        for k in range(len(features)):
            rates = background + uses @ features
            current = uses[:, k]
            # No change, one use more, one fewer, and none at all.
            steps = torch.stack([0 * current, 0 * current + 1, -current.clamp(max=1), -current])
            by_step = [_count_step(x, rates, current, step, features[k], log_rates[k]) for step in steps]
            ratios = torch.stack(by_step)
            chances[:, k] = torch.where(current > 0, -ratios[3], ratios[1]).sigmoid()
            uses[:, k] += steps.gather(0, ratios.argmax(0)[None])[0]
        if torch.equal(before, uses):
            break
    return uses, chances
