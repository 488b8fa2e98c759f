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
    ``statistics`` (T + 1, S) are those of the T tables and, last, zeros. New tables take the first free label. The
    label -1 means outside the restaurant, which a row prefers with the log odds ``outside`` (N,), its density included.
    """
    form = family.scan_form(rows, statistics)
    if form is None or not len(labels):
        return tensor_scan(family, rows, statistics, labels, outside, alpha, discount, uniforms)
    from torchbnp.kernels import scans

    seats = labels.cpu().numpy().copy()
    counts = np.bincount(seats[seats >= 0], minlength=len(statistics))
    odds = (outside - form.offset).cpu().numpy()
    scans.restaurant(form.kind, *form.arrays(), counts, seats, odds, alpha, discount, uniforms.cpu().numpy())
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
    """The same scan through the family's tensor methods: about 100 times slower, for families with no compiled form."""
    tables, prior, seats = statistics[:-1].clone(), statistics[-1:], labels.tolist()
    for step, uniform in enumerate(uniforms):
        old = seats[at := step % len(seats)]
        features = family.features(sparse.take(rows, slice(at, at + 1))).to_dense()[0]
        if old >= 0:
            tables[old] = tables[old] - features if tables[old, 0] > 1.5 else 0.0
        counts = tables[:, 0]
        seated, occupied = float(counts.sum()), counts > 0
        new = (alpha + discount * int(occupied.sum())) / (alpha + seated) if seated else 1.0
        weights = torch.cat([counts.new_tensor([new]), (counts - discount).clamp_min(0) / (alpha + seated or 1.0)])
        # Not ``predictive``, which is the density of an exact value, and leaves out the cost of a row's rounding.
        without = torch.cat([prior, tables])
        after, before = family.log_normalizer(torch.cat([without + features, without])).chunk(2)
        scores = weights.log() + after - before
        cumulative = torch.cat([outside[at : at + 1], scores]).softmax(0).cumsum(0)
        chosen = int(torch.searchsorted(cumulative, uniform * cumulative[-1], right=True)) - 2
        if chosen == -1:
            chosen = len(tables) if occupied.all() else int((~occupied).byte().argmax())
            tables = torch.cat([tables, prior]) if chosen == len(tables) else tables
        seats[at] = max(chosen, -1)
        if chosen >= 0:
            tables[chosen] += features
    return labels.new_tensor(seats)


def nowhere(like: Tensor) -> Tensor:
    """The ``outside`` of a restaurant that no row can leave."""
    return torch.full_like(like, -math.inf)
