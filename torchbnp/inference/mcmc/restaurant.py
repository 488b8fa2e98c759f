"""The collapsed Gibbs scan of a Chinese restaurant, for any family."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbnp.families.base import Family
from torchbnp.kernels import sparse


def scan(
    family: Family,
    rows: Tensor,
    statistics: Tensor,
    labels: Tensor,
    outside: Tensor,
    alpha: float,
    discount: float,
    uniforms: Tensor,
) -> Tensor:
    """Reseat each of N rows in turn, given all the others, and return the (N,) labels.

    There is one step for each of the ``uniforms``, so N times L of them make L scans.
    ``statistics`` (T + 1, S) are those of the T tables and, last, zeros. New tables take the first
    free label. The label -1 means outside the restaurant, which a row prefers with the log odds
    ``outside`` (N,), its density included.
    """
    form = family.kernels().scan_form(rows, statistics)
    if form is None or not len(labels):
        return tensor_scan(family, rows, statistics, labels, outside, alpha, discount, uniforms)
    from torchbnp.kernels import scans

    seats = labels.cpu().numpy().copy()
    counts = np.bincount(seats[seats >= 0], minlength=len(statistics))
    odds = (outside - form.offset).cpu().numpy()
    steps = uniforms.cpu().numpy()
    scans.restaurant(form.kind, *form.arrays(), counts, seats, odds, alpha, discount, steps)
    return torch.as_tensor(seats, device=labels.device)


def tensor_scan(
    family: Family,
    rows: Tensor,
    statistics: Tensor,
    labels: Tensor,
    outside: Tensor,
    alpha: float,
    discount: float,
    uniforms: Tensor,
) -> Tensor:
    """The same scan through the tensor methods of a family with no compiled form. It is slow."""
    tables = statistics[:-1].clone()
    prior = statistics[-1:]
    seats = labels.tolist()
    for step, uniform in enumerate(uniforms):
        row = step % len(seats)
        old = seats[row]
        features = family.features(sparse.take(rows, slice(row, row + 1))).to_dense()[0]
        if old >= 0:
            if tables[old, 0] > 1.5:
                tables[old] = tables[old] - features
            else:
                tables[old] = 0.0
        counts = tables[:, 0]
        seated = float(counts.sum())
        occupied = counts > 0
        if seated:
            new = (alpha + discount * int(occupied.sum())) / (alpha + seated)
        else:
            new = 1.0
        existing = (counts - discount).clamp_min(0) / (alpha + seated or 1.0)
        weights = torch.cat([counts.new_tensor([new]), existing])
        # Not ``predictive``, which is the density of an exact value, and leaves out the cost of a
        # row's rounding.
        without = torch.cat([prior, tables])
        after, before = family.log_normalizer(torch.cat([without + features, without])).chunk(2)
        scores = weights.log() + after - before
        cumulative = torch.cat([outside[row : row + 1], scores]).softmax(0).cumsum(0)
        chosen = int(torch.searchsorted(cumulative, uniform * cumulative[-1], right=True)) - 2
        if chosen == -1:
            if occupied.all():
                chosen = len(tables)
            else:
                chosen = int((~occupied).byte().argmax())
            if chosen == len(tables):
                tables = torch.cat([tables, prior])
        seats[row] = max(chosen, -1)
        if chosen >= 0:
            tables[chosen] += features
    return labels.new_tensor(seats)


def nowhere(like: Tensor) -> Tensor:
    """The ``outside`` of a restaurant that no row can leave."""
    return torch.full_like(like, -math.inf)
