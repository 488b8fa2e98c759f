"""Which features each row uses, given the features. Rows are updated together, one feature at a time."""

import torch
from torch import Generator, Tensor

from torchbnp.kernels import draws

_MEAN_FIELD_SWEEPS = 5
_MOST_USES = 32


def mean_field(x: Tensor, features: Tensor, logits: Tensor, noise: Tensor) -> Tensor:
    """The (N, K) probabilities of use that maximise the linear-Gaussian bound, for (K, D) ``features``.

    The ascent starts from least squares, since from zeros a row keeps whichever of two like features it meets first.
    """
    gram, pull = features @ features.T / noise, features @ x.T / noise
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    uses = torch.linalg.solve(gram + 4 * identity, pull + 4 * logits.sigmoid()[:, None]).clamp_(0, 1).contiguous()
    pull += (logits - gram.diagonal() / 2)[:, None]
    others = gram * (1 - identity)
    for _ in range(_MEAN_FIELD_SWEEPS):
        for k in range(len(gram)):
            uses[k] = (pull[k] - others[k] @ uses).clamp_(-40, 40).sigmoid_()
    return uses.T


def bernoulli_entropy(uses: Tensor) -> Tensor:
    return torch.special.entr(uses) + torch.special.entr(1 - uses)


def gibbs_binary(
    x: Tensor, uses: Tensor, features: Tensor, logits: Tensor, noise: Tensor, free: Tensor, generator: Generator
) -> Tensor:
    """Redraw the (N, K) binary ``uses`` where ``free`` is true, visiting the features in a random order."""
    gram, uses = features @ features.T / noise, uses.T.contiguous().to(x.dtype)
    pull = features @ x.T / noise + (logits - gram.diagonal() / 2)[:, None]
    for k in torch.randperm(len(gram), generator=generator).tolist():
        chance = (pull[k] - gram[k] @ uses + gram[k, k] * uses[k]).sigmoid_()
        uses[k] = torch.where(free[:, k], draws.uniform(chance.shape, chance, generator) < chance, uses[k])
    return uses.T


def _count_step(x: Tensor, rates: Tensor, uses: Tensor, step: Tensor, feature: Tensor, log_rate: Tensor) -> Tensor:
    """The log posterior ratio of (N,) ``uses`` of one feature changed by ``step``, under a Poisson prior."""
    new = uses + step
    fit = (x * (step[:, None] * feature / rates).clamp_min(-1 + 1e-15).log1p()).sum(1) - step * feature.sum()
    prior = step * log_rate - (new.clamp_min(0) + 1).lgamma() + (uses + 1).lgamma()
    return (fit + prior).masked_fill_(new < 0, -torch.inf)


def metropolis_counts(
    x: Tensor, uses: Tensor, features: Tensor, log_rates: Tensor, background: Tensor, free: Tensor, generator: Generator
) -> Tensor:
    """Propose one use more or less of each feature, where ``free`` is true, for Poisson counts ``x``."""
    uses = uses.to(x.dtype, copy=True)
    rates = background + uses @ features
    for k in torch.randperm(len(features), generator=generator).tolist():
        coin, bar = draws.uniform((2, len(x)), x, generator)
        step = 2.0 * (coin < 0.5).to(x.dtype) - 1
        step = step * (free[:, k] & (bar.log() < _count_step(x, rates, uses[:, k], step, features[k], log_rates[k])))
        uses[:, k] += step
        rates = torch.maximum(rates + step[:, None] * features[k], background)
    return uses


def best_counts(x: Tensor, features: Tensor, log_rates: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
    """A local mode of the (N, K) uses, and the probability that each is positive given the others."""
    uses = x.new_ones(len(x), len(features))
    for _ in range(30):
        uses = uses * ((x / (background + uses @ features)) @ features.T) / (features.sum(1) + 1e-3)
    uses, chances = uses.round(), torch.zeros_like(uses)
    for _ in range(_MOST_USES):
        before = uses.clone()
        for k in range(len(features)):
            rates, own = background + uses @ features, uses[:, k]
            steps = torch.stack([0 * own, 0 * own + 1, -own.clamp(max=1), -own])
            ratios = torch.stack([_count_step(x, rates, own, step, features[k], log_rates[k]) for step in steps])
            chances[:, k] = torch.where(own > 0, -ratios[3], ratios[1]).sigmoid()
            uses[:, k] += steps.gather(0, ratios.argmax(0)[None])[0]
        if torch.equal(before, uses):
            break
    return uses, chances
