"""What a sample says of dirty rows before a Gaussian is fitted: which are wild, and how often each is repeated."""

import torch
from torch import Tensor

from torchbnp.families.base import Sample
from torchbnp.kernels import draws
from torchbnp.kernels.repeats import distinct

_WILD = 10.0  # times the range of a column's middle nine tenths
_RANGE_ROWS = 256
_FEWEST_DISTINCT = 32  # rows. Fewer that are repeated are the clusters themselves


def without_wild_rows(sample: Sample) -> Sample:
    """The sample less the rows with a cell far outside its column, such as a code for a missing value."""
    x = sample.x
    if len(x) < 20:
        return sample
    shares = x.new_tensor([0.05, 0.95])
    low, high = x[:: -(-len(x) // _RANGE_ROWS)].nanquantile(shares, dim=0)
    reach = (_WILD * (high - low)).masked_fill_(high == low, torch.inf)
    tame = ~((x < low - reach) | (x > high + reach)).any(1)
    # Where more rows have such a cell, the columns have long tails, which are part of the data.
    if tame.all() or tame.double().mean() < 0.95:
        return sample
    return sample._replace(x=x[tame], weights=sample.weights[tame])


def _own_copies(x: Tensor, weights: Tensor) -> float:
    firsts, labels = distinct(x)
    if len(firsts) < _FEWEST_DISTINCT:
        return 1.0
    totals = torch.bincount(labels, weights)
    # A few rows with very many copies are no habit of the data, and get components of their own.
    usual = float(totals[totals <= 5 * totals.quantile(0.9)].mean())
    if usual < 1.5:
        return 1.0
    # Rows on a lattice repeat by chance, as they do again when each column is shuffled by itself.
    shuffled = x[firsts].gather(0, draws.uniform((len(firsts), x.shape[1]), x, draws.generator(0)).argsort(0))
    return usual if len(distinct(shuffled)[0]) > 0.9 * len(firsts) else 1.0


def copies(sample: Sample) -> Tensor:
    """How often the usual row is present, by its copies or its weight, or 1 if rows are not copies: ()."""
    own = sample.weights.new_tensor([[_own_copies(sample.x, sample.weights)]])
    found = sample.mean(own.expand(len(sample.weights), 1))[0]
    return found.where(found >= 1.5, 1.0)
