"""Sampling a concentration under a gamma prior."""

import math
from collections.abc import Callable

from torch import Generator

from torchbnp.kernels import draws


def resample_concentration(
    value: float,
    log_likelihood: Callable[[float], float],
    shape: float,
    rate: float,
    generator: Generator,
) -> float:
    """A few Metropolis steps on the logarithm. Their sizes differ, so no tuning is needed."""
    rng = draws.numpy_generator(generator)

    def log_density(alpha: float) -> float:
        return log_likelihood(alpha) + shape * math.log(alpha) - rate * alpha

    value = max(value, 1e-8)
    current = log_density(value)
    for step in (1.5, 1.0, 0.5, 0.2, 0.05, 0.01):
        proposal = max(value * math.exp(step * rng.normal()), 1e-300)
        proposed = log_density(proposal)
        if proposed > current - rng.exponential():
            value = proposal
            current = proposed
    return value
