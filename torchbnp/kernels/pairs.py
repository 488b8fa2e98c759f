"""Responsibilities as a list of (row, component) pairs.

A row has weight in few components. After one dense product has scored them all, everything else
(sums of statistics, sub-component scores, entropies) is done for those few alone.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.kernels import sparse

# A component this many nats behind a row's best gets none of it. Any set of responsibilities gives
# a valid bound, so this costs tightness (about 1e-4 nats a row) and never correctness.
REACH = 10.0


class Pairs(NamedTuple):
    """P pairs, ordered by component and then by row."""

    rows: Tensor  # (P,)
    components: Tensor  # (P,)
    offsets: Tensor  # (K + 1,) where each component's pairs start

    @property
    def size(self) -> int:
        return len(self.offsets) - 1


class Shares(NamedTuple):
    pairs: Pairs
    log_shares: Tensor  # (P,) log responsibilities
    log_totals: Tensor  # (N,) each row's log normaliser


def nonzero(mask: Tensor) -> Tensor:
    """The flat positions of the true entries."""
    # On the CPU, NumPy's scan and its radix sort (below) are several times faster than torch's.
    if mask.device.type == "cpu":
        return torch.from_numpy(np.flatnonzero(mask.numpy()))
    return mask.flatten().nonzero()[:, 0]


def _order(keys: Tensor, size: int) -> Tensor:
    """A stable sort of ``keys`` below ``size``."""
    if keys.device.type == "cpu" and size <= 2**15:
        return torch.from_numpy(np.argsort(keys.numpy().astype(np.int16), kind="stable"))
    return keys.argsort(stable=True)


def from_labels(labels: Tensor, size: int) -> Pairs:
    """One pair a row, from (N,) labels below ``size``."""
    order = _order(labels, size)
    return regroup(order, labels.index_select(0, order), size)


def regroup(rows: Tensor, components: Tensor, size: int) -> Pairs:
    """Pairs from lists that are already in order."""
    offsets = torch.searchsorted(components, torch.arange(size + 1, device=rows.device))
    return Pairs(rows, components, offsets)


def from_scores(scores: Tensor, count: int, reach: float = REACH) -> Shares:
    """Normalise the log scores of ``count`` rows, given in C chunks of n rows: (C, K, n).

    The last may be padded.
    """
    chunks, size, length = scores.shape
    scores = scores.contiguous()
    best = scores.amax(1)
    floor = best - reach
    floor.view(-1)[count:] = torch.inf
    near = torch.empty(size, chunks, length, dtype=torch.bool, device=scores.device)
    if scores.is_cpu:
        np.greater_equal(scores.numpy(), floor.numpy()[:, None], out=near.numpy().swapaxes(0, 1))
    else:
        torch.ge(scores.transpose(0, 1), floor, out=near)
    flat = nonzero(near)
    best = best.view(-1)[:count]
    components = flat.div(max(chunks * length, 1), rounding_mode="trunc")
    rows = torch.sub(flat, components, alpha=chunks * length)
    if chunks > 1:
        # From positions in ``near``, which is (K, C, n), to positions in ``scores``.
        chunk = rows.div(length, rounding_mode="trunc")
        flat = torch.add(components, chunk, alpha=size - 1).mul_(length).add_(rows)
    relative = scores.view(-1).index_select(0, flat).sub_(best.index_select(0, rows)).double()
    log_total = relative.new_zeros(count).scatter_add_(0, rows, relative.exp()).log_()
    log_shares = relative.sub_(log_total.index_select(0, rows))
    return Shares(regroup(rows, components, size), log_shares, best + log_total)


def from_lists(scores: Tensor, listed: Tensor, size: int) -> Shares:
    """Normalise the (N, n) log scores of each row's ``listed`` components, out of ``size``."""
    scores = scores.double()
    near = scores >= scores.amax(1, keepdim=True) - REACH
    log_totals = scores.masked_fill(~near, -torch.inf).logsumexp(1)
    flat = nonzero(near)
    order = from_labels(listed.flatten()[flat], size)
    flat = flat[order.rows]
    rows = flat // listed.shape[1]
    return Shares(order._replace(rows=rows), scores.flatten()[flat] - log_totals[rows], log_totals)


def totals(pairs: Pairs, values: Tensor) -> Tensor:
    """Sum (..., P) values by component: (..., K)."""
    offsets = pairs.offsets.expand(*values.shape[:-1], -1).contiguous()
    return torch.segment_reduce(values, "sum", offsets=offsets, axis=values.ndim - 1, unsafe=True)


def entropies(pairs: Pairs, log_shares: Tensor, shares: Tensor, weights: Tensor) -> Tensor:
    """Each component's -sum r log r and sum log(1 - r), from (P,) shares r and weights: (2, K)."""
    negative = -shares
    terms = torch.stack([negative * log_shares, negative.clamp_min(1e-12 - 1).log1p_()])
    return totals(pairs, terms.mul_(weights))


def merge_losses(pairs: Pairs, responsibilities: Tensor, weights: Tensor) -> Tensor:
    """The entropy that merging components a < b would lose, at [a, b] of a (K, K) matrix.

    ``responsibilities`` and the rows' ``weights`` are given by pair, (P,).
    """
    size = pairs.size
    per_row = torch.bincount(pairs.rows)
    # A row in one component loses nothing.
    shared = nonzero(per_row.index_select(0, pairs.rows) > 1)
    order = shared[_order(pairs.rows[shared], len(per_row))]
    rows = pairs.rows[order]
    components = pairs.components[order]
    share = responsibilities[order]
    position = torch.arange(len(rows), device=rows.device)
    # Match each pair with every later pair of the same row.
    later = torch.bincount(rows).cumsum(0)[rows] - position - 1
    first = torch.repeat_interleave(later)
    distance = torch.arange(len(first), device=rows.device) - sparse.offsets_of(later)[first]
    second = first + 1 + distance
    apart = torch.xlogy(share, share)
    joint = share[first] + share[second]
    loss = (torch.xlogy(joint, joint) - apart[first] - apart[second]) * weights[order][first]
    cell = components[first] * size + components[second]
    return share.new_zeros(size * size).index_add_(0, cell, loss).view(size, size)
