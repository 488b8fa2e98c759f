"""Keeping wild rows out of the sample from which a Gaussian's units and first prior are set."""

import math

import torch

from torchbnp.families.base import Sample

_WILD = 10.0  # times the range of a column's middle nine tenths
_RANGE_ROWS = 256


def without_wild_rows(sample: Sample) -> Sample:
    """The sample less the rows with a cell far outside its column, such as a code for a missing value."""
    x = sample.x
    if len(x) < 20:
        return sample
    shares = x.new_tensor([0.05, 0.95])
    step = math.ceil(len(x) / _RANGE_ROWS)
    low, high = x[::step].nanquantile(shares, dim=0)
    reach = (_WILD * (high - low)).masked_fill_(high == low, torch.inf)
    tame = ~((x < low - reach) | (x > high + reach)).any(1)
    # Where more rows have such a cell, the columns have long tails, which are part of the data.
    if tame.all() or tame.double().mean() < 0.95:
        return sample
    return sample._replace(x=x[tame], weights=sample.weights[tame])
