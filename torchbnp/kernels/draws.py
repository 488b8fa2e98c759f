"""Random draws from an explicit CPU generator, placed on the device of a given tensor."""

import hashlib
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Generator, Tensor

FEW_CATEGORIES = 16


def generator(*keys: int) -> Generator:
    """A generator that depends on all of ``keys``, such as a seed, a step and a rank."""
    packed = b"".join((int(key) % 2**64).to_bytes(8) for key in keys)
    digest = hashlib.blake2b(packed, digest_size=8).digest()
    return Generator().manual_seed(int.from_bytes(digest))


def numpy_generator(source: Generator) -> np.random.Generator:
    """A NumPy generator seeded from ``source``, for distributions that torch cannot seed."""
    return np.random.default_rng(int(torch.randint(2**62, (), generator=source)))


def uniform(shape: Sequence[int], like: Tensor, source: Generator) -> Tensor:
    """Draws from [0, 1), with the dtype and device of ``like``."""
    return torch.rand(tuple(shape), generator=source, dtype=like.dtype).to(like.device)


def normal(shape: Sequence[int], like: Tensor, source: Generator) -> Tensor:
    """Standard normal draws, with the dtype and device of ``like``."""
    return torch.randn(tuple(shape), generator=source, dtype=like.dtype).to(like.device)


def log_gamma(shape: Tensor, source: Generator) -> Tensor:
    """Logarithms of Gamma(``shape``, 1) draws.

    They stay finite where a small shape's draw would underflow.
    """
    rng = numpy_generator(source)
    shapes = shape.cpu().numpy()
    draws = np.log(rng.standard_gamma(shapes + 1.0))
    draws = draws - rng.standard_exponential(shapes.shape) / shapes
    return torch.as_tensor(draws).to(shape)


def log_dirichlet(concentration: Tensor, source: Generator) -> Tensor:
    """Logarithms of Dirichlet draws along the last dimension."""
    return log_gamma(concentration, source).log_softmax(-1)


def categorical(scores: Tensor, source: Generator) -> Tensor:
    """One index for each row of unnormalised log probabilities: (N, K) to (N,)."""
    if scores.shape[1] <= FEW_CATEGORIES:
        # torch is slow along short rows, so the categories are walked one contiguous vector at a
        # time.
        weights = scores.T.contiguous()
        # An exponential that underflows is many times slower, and a weight at this floor is lost in
        # any sum.
        cumulative = (weights - weights.amax(0)).clamp_min_(-80.0).exp_()
        for before, after in itertools.pairwise(cumulative):
            after += before
        threshold = (1 - uniform((len(scores),), scores, source)) * cumulative[-1]
        return (threshold - cumulative[:-1]).sign_().clamp_min_(0).sum(0).long()
    cumulative = scores.softmax(-1).cumsum_(-1)
    # Drawing from (0, total] means that a category of probability zero is never chosen.
    threshold = (1 - uniform((len(scores), 1), scores, source)) * cumulative[:, -1:]
    return torch.searchsorted(cumulative, threshold)[:, 0]


def choice(weights: Tensor, count: int, source: Generator) -> Tensor:
    """``count`` indices, with replacement, in proportion to the (K,) ``weights``."""
    cumulative = weights.double().cumsum(0)
    thresholds = (1 - uniform((count,), cumulative, source)) * cumulative[-1]
    return torch.searchsorted(cumulative, thresholds)
