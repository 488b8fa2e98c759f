"""Responsibilities as a list of (row, component) pairs.

A row has weight in few components. After one dense product has scored them all, everything else (sums of
statistics, sub-component scores, entropies) is done for those few alone.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.kernels import sparse

# A component this many nats behind a row's best gets none of it. Any set of responsibilities gives a valid bound,
# so this costs tightness (about 1e-4 nats a row) and never correctness.
_REACH = 10.0
_SMALL_PRODUCT = 2**22  # multiplications that take less time than setting up a sparse product
_DENSE_RATIO = 4  # a dense product is faster while it does no more than this many times the work


class Pairs(NamedTuple):
    """P pairs, ordered by component and then by row."""

    rows: Tensor  # (P,)
    components: Tensor  # (P,)
    offsets: Tensor  # (K + 1,) where each component's pairs start


def nonzero(mask: Tensor) -> Tensor:
    """The flat positions of the true entries."""
    # On the CPU, NumPy's scan and its radix sort (below) are 3 and 8 times faster than torch's.
    if mask.device.type == "cpu":
        return torch.from_numpy(np.flatnonzero(mask.numpy()))
    return mask.flatten().nonzero()[:, 0]


def _by_component(components: Tensor, size: int) -> tuple[Tensor, Tensor]:
    if components.device.type == "cpu" and size < 2**15:
        order = torch.from_numpy(np.argsort(components.numpy().astype(np.int16), kind="stable"))
    else:
        order = components.argsort(stable=True)
    return order, sparse.offsets_of(torch.bincount(components, minlength=size))


def from_labels(labels: Tensor, size: int) -> Pairs:
    """One pair a row, from (N,) labels below ``size``."""
    order, offsets = _by_component(labels, size)
    return Pairs(order, labels[order], offsets)


def regroup(rows: Tensor, components: Tensor, size: int) -> Pairs:
    """Pairs from lists that are already in order."""
    return Pairs(rows, components, sparse.offsets_of(torch.bincount(components, minlength=size)))


def from_scores(scores: Tensor, reach: float = _REACH) -> tuple[Pairs, Tensor, Tensor]:
    """Normalise (N, K) log scores: the pairs, their (P,) log responsibilities and the (N,) log normalisers."""
    count, size = scores.shape
    best = scores.amax(1)
    floor = (best - reach)[:, None]
    mask = torch.from_numpy(scores.numpy() >= floor.numpy()) if scores.device.type == "cpu" else scores >= floor
    flat = nonzero(mask)
    rows = flat.div(size, rounding_mode="trunc")
    components = flat - rows * size
    order, offsets = _by_component(components, size)
    rows, components = rows.index_select(0, order), components.index_select(0, order)
    relative = (scores.flatten().index_select(0, flat.index_select(0, order)) - best.index_select(0, rows)).double()
    log_total = relative.new_zeros(count).index_add_(0, rows, relative.exp()).log_()
    return Pairs(rows, components, offsets), relative - log_total.index_select(0, rows), best + log_total


def _matrix(pairs: Pairs, values: Tensor, count: int) -> Tensor:
    return sparse.csr(pairs.offsets, pairs.rows, values, (len(pairs.offsets) - 1, count))


def scores(features: Tensor, coefficients: Tensor, pairs: Pairs) -> Tensor:
    """Each pair's row of (N, S) ``features`` times its component's row of (K, S) ``coefficients``: (P,)."""
    if sparse.is_sparse(features) or len(features) * coefficients.numel() <= _SMALL_PRODUCT:
        return (features @ coefficients.T)[pairs.rows, pairs.components]
    pattern = _matrix(pairs, features.new_zeros(len(pairs.rows)), len(features))
    return torch.sparse.sampled_addmm(pattern, coefficients, features.T, beta=0.0).values()


def statistics(features: Tensor, pairs: Pairs, weights: Tensor) -> Tensor:
    """Sum the (N, S) ``features`` into each component with the pairs' (P,) ``weights``: (K, S), in float64.

    The first feature is the constant 1. Its sum is the count, which is exact whatever the features' dtype.
    """
    count, size, values = features.shape[0], len(pairs.offsets) - 1, weights
    if features.dtype != torch.float64:
        # Products with smaller weights would be subnormal, which is many times slower.
        values = torch.nn.functional.threshold(weights, 1e-20, 0.0).to(features.dtype)
    dense = count * size <= _DENSE_RATIO * len(values) or count * size * features.shape[1] <= _SMALL_PRODUCT
    if dense and not sparse.is_sparse(features):
        summed = (
            values.new_zeros(size * count)
            .index_copy_(0, pairs.components * count + pairs.rows, values)
            .view(size, count)
            @ features
        )
    else:
        summed = (_matrix(pairs, values, count) @ features).to_dense()
    summed = summed.double()
    if features.dtype != torch.float64:
        summed *= (totals(pairs, weights) / summed[:, 0].clamp_min(1e-30))[:, None]
    return summed


def totals(pairs: Pairs, values: Tensor) -> Tensor:
    """Sum (P,) values by component: (K,)."""
    return values.new_zeros(len(pairs.offsets) - 1).index_add_(0, pairs.components, values)


def entropies(pairs: Pairs, log_shares: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """For each component, -sum r log r and sum log(1 - r), from (P,) log responsibilities and row weights."""
    shares = log_shares.exp()
    return totals(pairs, -weights * shares * log_shares), totals(
        pairs, weights * (-shares.clamp(max=1 - 1e-12)).log1p()
    )


def divided(features: Tensor, pairs: Pairs, mass: Tensor, contrasts: Tensor) -> tuple[Tensor, Tensor]:
    """Share each pair's (P,) ``mass`` among its component's M parts: (K, M, S) statistics and the (K,) entropy added.

    ``contrasts`` (M - 1, K, S) are the later parts' coefficients less the first's.
    """
    logits = [scores(features, contrast, pairs).double() for contrast in contrasts]
    log_shares = torch.stack([torch.zeros_like(mass), *logits]).log_softmax(0).clamp_min_(-60.0)
    masses = log_shares.exp() * mass
    parts = torch.stack([statistics(features, pairs, part) for part in masses], 1)
    return parts, totals(pairs, -(masses * log_shares).sum(0))


def merge_losses(pairs: Pairs, responsibilities: Tensor, weights: Tensor) -> Tensor:
    """The entropy that merging components a < b would lose, at [a, b] of a (K, K) matrix.

    ``responsibilities`` and the rows' ``weights`` are given by pair, (P,).
    """
    size = len(pairs.offsets) - 1
    order = pairs.rows.argsort(stable=True)
    rows, components, share = pairs.rows[order], pairs.components[order], responsibilities[order]
    position = torch.arange(len(rows), device=rows.device)
    later = torch.bincount(rows).cumsum(0)[rows] - position - 1
    first = torch.repeat_interleave(later)
    second = first + 1 + torch.arange(len(first), device=rows.device) - sparse.offsets_of(later)[first]
    own = torch.xlogy(share, share)
    joint = share[first] + share[second]
    loss = (torch.xlogy(joint, joint) - own[first] - own[second]) * weights[order][first]
    cell = components[first] * size + components[second]
    return share.new_zeros(size * size).index_add_(0, cell, loss).view(size, size)
