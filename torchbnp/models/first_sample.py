"""A first look at every rank's data, before any model is built."""

import torch

from torchbnp._source import Source
from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.families.base import Sample
from torchbnp.kernels import sparse

MAX_COLUMNS = 2**24
_SAMPLE_ROWS = 4096


def first_sample(source: Source, group: Group, seed: int) -> tuple[Sample, int | None]:
    """A sample of this rank's rows, and the number of rows on all ranks if it is known.

    The group's device becomes that of the data.
    """
    with group.together():
        head = source.head(_SAMPLE_ROWS, seed)
    if head is not None and head.x.device.type != "cpu":
        group.device = head.x.device
    facts = torch.zeros(group.size, 4, dtype=torch.int64)
    facts[group.rank, 0] = -1 if source.n_rows is None else source.n_rows
    if head is not None:
        facts[group.rank, 1:] = torch.tensor([*head.x.shape, int(head.weights.any())])
    known, sampled, widths, weighted = group.reduce(facts).T
    if not sampled.any():
        raise DataError("the data has no rows")
    if not weighted.any():
        raise DataError("sample_weight is zero for every row; at least one weight must be positive")
    width = int(widths.max())
    if (other := ((widths > 0) & (widths != width)).nonzero()).numel():
        rank = int(other[0])
        raise DataError(f"rank {rank} has {int(widths[rank])} columns, but rank {int(widths.argmax())} has {width}")
    if width > MAX_COLUMNS:
        raise DataError(f"the data has {width:,} columns; the limit is {MAX_COLUMNS:,}")
    x, weights = torch.zeros(0, width), torch.zeros(0, dtype=torch.float64)
    if head is not None:
        kept = head.weights.nonzero()[:_SAMPLE_ROWS, 0]
        x, weights = sparse.take(head.x, kept), head.weights[kept]
    total = None if (known < 0).any() else int(known.sum())
    sample = Sample(x.to(group.device).double(), weights.to(group.device), group.reduce, total or int(sampled.sum()))
    return sample, total
