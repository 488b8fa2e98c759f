"""How often the usual row is repeated.

Copies are not new evidence. Counted as such, they pay for a component round every distinct row.
"""

import warnings
from collections.abc import Iterator, Set

import torch
from torch import Tensor

from torchbnp._source import Batch, Held, Source
from torchbnp.distributed.group import Group
from torchbnp.families.base import Sample
from torchbnp.kernels import draws, repeats
from torchbnp.models.first_sample import first_sample

_FEWEST_DISTINCT = 32  # rows. Fewer that are repeated are the clusters themselves
_CHEAP_VALUES = 2**24  # that are read to count copies when the sample shows none
_MOST_VALUES = 2**28  # and when it shows some
_LATTICE_COLUMNS = 64  # wider rows are never equal by chance
_BLOCK_ROWS = 2**15


def _probes(x: Tensor) -> Tensor:
    """The hashes of the distinct (N, D) rows, or none where equal rows need not be copies."""
    keys, sets = repeats.keys(x).unique(return_inverse=True)
    if len(keys) < _FEWEST_DISTINCT:
        return keys[:0]
    if x.shape[1] > _LATTICE_COLUMNS:
        return keys
    # Rows on a lattice repeat by chance, as they do again when each column is shuffled by itself.
    x = x.new_empty(len(keys), x.shape[1]).index_copy_(0, sets, x)
    shuffled = x.gather(0, draws.uniform(x.shape, x, draws.generator(0)).argsort(0))
    return keys if len(repeats.keys(shuffled).unique()) > 0.9 * len(keys) else keys[:0]


def usual_copies(sample: Sample, source: Source, group: Group) -> float:
    """The median total weight, on all ranks, of the copies of a sampled row; or 1 if that is under 1.5."""
    local_probes = _probes(sample.x)
    gathered = group.gather({"keys": local_probes})
    probes = torch.cat([message["keys"].to(local_probes.device) for message in gathered]).unique()
    if not len(probes):
        return 1.0
    values = sample.expected_rows * sample.x.shape[1]
    totals = sample.weights.new_zeros(len(probes))
    suspect = bool(group.reduce(torch.tensor(int(len(sample.x) > len(local_probes) + 2))))
    if not suspect and isinstance(source, Held) and group.size == 1 and float(sample.weights.max()) < 1.5:
        return 1.0  # rows in memory are sampled at random, so their sample would have shown copies
    with group.together():
        batches = [(sample.x, sample.weights)]
        reread = source.repeatable and (source.n_rows or 0) > len(sample.x)
        if reread and values <= (_MOST_VALUES if suspect else _CHEAP_VALUES):
            batches = ((batch.x, batch.weights) for batch in source.blocks(_BLOCK_ROWS))  # type: ignore[assignment]
        for x, weights in batches:
            keys = repeats.keys(x.to(probes.device, torch.float64))
            places = torch.searchsorted(probes, keys).clamp_max_(len(probes) - 1)
            totals.index_add_(0, places, weights.to(totals) * (probes[places] == keys))
    usual = float(group.reduce(totals).median())
    return usual if usual >= 1.5 else 1.0


class _Scaled(Source):
    """The rows of ``source``, with their weights times ``factor``."""

    def __init__(self, source: Source, factor: float):
        self._source = source
        self._factor = factor
        self.repeatable = source.repeatable
        self.n_rows = source.n_rows

    def _scaled(self, batch: Batch) -> Batch:
        return batch._replace(weights=batch.weights * self._factor)

    def head(self, rows: int, seed: int) -> Batch | None:
        batch = self._source.head(rows, seed)
        return None if batch is None else self._scaled(batch)

    def batches(self, size: int, seed: int | None = None, skip: Set[int] = frozenset()) -> Iterator[Batch]:
        return map(self._scaled, self._source.batches(size, seed, skip))


def as_usual_rows(source: Source, copies: float, group: Group) -> Source:
    """The rows of an update, for a model whose usual row has had the weight ``copies``.

    Weights compare rows with each other, so those that are given keep their meaning. A row that comes with none is
    a usual row, and shares that weight with its copies in the batch.
    """
    if copies == 1:
        return source
    with group.together():
        head = source.head(_FEWEST_DISTINCT, 0)
    if not group.reduce(torch.tensor(0 if head is None else int(head.weights.any()))):
        return source
    sample, _ = first_sample(source, group, 0)
    if not group.reduce((sample.weights != 1).sum()):
        return _Scaled(source, copies / min(usual_copies(sample, source, group), copies))
    if len(sample.weights) >= _FEWEST_DISTINCT and 2 * float(sample.weights.max()) < copies:
        warnings.warn(
            f"the usual row of this model has had the weight {copies:g}, so these lighter rows each count for less "
            "than half a row; scale their sample_weight up, or leave it out",
            stacklevel=2,
        )
    return source
