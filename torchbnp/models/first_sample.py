"""A first look at every rank's data, before any model is built."""

import torch

from torchbnp._source import Batch, Source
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
    width, total_rows, sampled_rows = _shape_on_all_ranks(source, head, group)

    x = torch.zeros(0, width)
    weights = torch.zeros(0, dtype=torch.float64)
    if head is not None:
        kept = head.weights.nonzero()[:_SAMPLE_ROWS, 0]
        x = sparse.take(head.x, kept)
        weights = head.weights[kept]
    sample = Sample(x.to(group.device).double(), weights.to(group.device), group.reduce, total_rows or sampled_rows)
    return sample, total_rows


def _shape_on_all_ranks(source: Source, head: Batch | None, group: Group) -> tuple[int, int | None, int]:
    """The number of columns, of all rows if it is known, and of rows in the heads."""
    facts = torch.zeros(group.size, 4, dtype=torch.int64)
    facts[group.rank, 0] = -1 if source.n_rows is None else source.n_rows
    if head is not None:
        facts[group.rank, 1:] = torch.tensor([*head.x.shape, int(head.weights.any())])
    n_rows, sampled, widths, weighted = group.reduce(facts).T
    if not sampled.any():
        raise DataError("the data has no rows")
    if not weighted.any():
        raise DataError("sample_weight is zero for every row; at least one weight must be positive")
    width = int(widths.max())
    for rank, other in enumerate(widths.tolist()):
        if other not in (0, width):
            raise DataError(f"rank {rank} has {other} columns, but rank {int(widths.argmax())} has {width}")
    if width > MAX_COLUMNS:
        raise DataError(f"the data has {width:,} columns; the limit is {MAX_COLUMNS:,}")
    total_rows = None if (n_rows < 0).any() else int(n_rows.sum())
    return width, total_rows, int(sampled.sum())
