"""Minibatches from a table that several ranks share."""

from collections.abc import Iterator, Set

import torch

from torchbnp._source import Batch, Source
from torchbnp.io.sources import Check
from torchbnp.io.tables import Schema, Table
from torchbnp.kernels import draws, sparse

# A table of up to this many values is kept in memory, where its rows can be mixed freely.
RESIDENT_VALUES = 2**25
_HEAD_PLACES = 16
_BLOCK_VALUES = 2**23


def is_resident(schema: Schema) -> bool:
    return schema.sparse or schema.n_rows * schema.n_columns <= RESIDENT_VALUES


class FileSource(Source):
    """Part ``part`` of ``parts`` of a table.

    Minibatches are numbered through the whole table, from ``first_key``, whatever the number of parts. A checkpoint
    that lists them can therefore be resumed by any number of ranks.
    """

    repeatable = True
    n_rows: int

    def __init__(self, table: Table, check: Check, part: int = 0, parts: int = 1, first_key: int = 0):
        self._table, self._check, self._part, self._parts, self._first_key = table, check, part, parts, first_key
        self._total = table.schema.n_rows
        self.rows = range(self._total * part // parts, self._total * (part + 1) // parts)
        self.n_rows = len(self.rows)
        self._resident = None
        if is_resident(table.schema):
            self._resident = self.read(0, self._total).x

    def read(self, start: int, stop: int, key: int = 0) -> Batch:
        if self._resident is not None:
            return Batch.of(sparse.take(self._resident, slice(start, stop)), key)
        x = self._table.read(start, stop)
        if x.shape[0]:
            self._check(x, start)
        return Batch.of(x, key)

    def head(self, rows: int, seed: int) -> Batch | None:
        if self.n_rows <= rows:
            return self.read(self.rows.start, self.rows.stop) if self.n_rows else None
        if self._resident is not None:
            order = torch.randperm(self.n_rows, generator=draws.generator(seed))[:rows]
            return Batch.of(sparse.take(self._resident, self.rows.start + order), 0)
        starts = self.rows[:: -(-self.n_rows // _HEAD_PLACES)]
        return Batch.joined(
            [self.read(start, min(start + rows // _HEAD_PLACES, self.rows.stop)) for start in starts], 0
        )

    def batches(self, size: int, seed: int | None = None, skip: Set[int] = frozenset()) -> Iterator[Batch]:
        pending = [at for at in range(-(-self._total // size)) if self._first_key + at not in skip]
        if seed is None:
            own = pending[self._part :: self._parts]  # the ranks move through the rows' order together
        else:
            first, last = (-(-len(pending) * part // self._parts) for part in (self._part, self._part + 1))
            own = pending[first:last]
            places = torch.randperm(-(-self._total // size), generator=draws.generator(seed, 1)).tolist()
            # The short batch comes last: the first one sets the prior, and must not be a handful of rows.
            own.sort(key=lambda at: ((at + 1) * size > self._total, places[at]))
        order = None
        if seed is not None and self._resident is not None:
            order = torch.randperm(self._total, generator=draws.generator(seed))
        for at in own:
            if order is None or self._resident is None:
                yield self.read(at * size, (at + 1) * size, self._first_key + at)
            else:
                yield Batch.of(sparse.take(self._resident, order[at * size : (at + 1) * size]), self._first_key + at)

    def spans(self, size: int) -> Iterator[tuple[int, int]]:
        """The starts and stops of blocks that cover this part, of at most ``size`` rows and of bounded memory."""
        if not self._table.schema.sparse:
            size = max(1, min(size, _BLOCK_VALUES // self._table.schema.n_columns))
        return ((start, min(start + size, self.rows.stop)) for start in self.rows[::size])

    def blocks(self, size: int) -> Iterator[Batch]:
        return (self.read(start, stop) for start, stop in self.spans(size))
