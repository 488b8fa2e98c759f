"""Minibatches from a table that several ranks share."""

import math
from collections.abc import Iterator, Set

import torch

from torchbnp._source import Batch, Source, mixed, sampled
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
        self._table = table
        self._check = check
        self._part = part
        self._parts = parts
        self._first_key = first_key
        self._total = table.schema.n_rows
        self.rows = range(self._total * part // parts, self._total * (part + 1) // parts)
        self.n_rows = len(self.rows)
        self._resident = None  # all rows of the table, also those of the other parts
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
        return self.sample(self.rows, rows, seed)

    def sample(self, among: range, count: int, seed: int) -> Batch | None:
        """About ``count`` of these rows of the table: at random if it is in memory, and else from all over them."""
        if not among:
            return None
        if len(among) <= count:
            return self.read(among.start, among.stop)
        if self._resident is not None:
            chosen = sampled(self._resident, torch.arange(among.start, among.stop), count, seed)
            return Batch.of(sparse.take(self._resident, chosen), 0)
        starts = among[:: math.ceil(len(among) / _HEAD_PLACES)]
        length = count // _HEAD_PLACES
        return Batch.joined([self.read(start, min(start + length, among.stop)) for start in starts], 0)

    def _batch_numbers(self, size: int, seed: int | None, skip: Set[int]) -> list[int]:
        """Which of the table's batches this part reads, in order."""
        n_batches = math.ceil(self._total / size)
        pending = [number for number in range(n_batches) if self._first_key + number not in skip]
        if seed is None:
            return pending[self._part :: self._parts]  # the ranks move through the rows' order together
        first = math.ceil(len(pending) * self._part / self._parts)
        last = math.ceil(len(pending) * (self._part + 1) / self._parts)
        places = torch.randperm(n_batches, generator=draws.generator(seed, 1)).tolist()
        # The short batch comes last: the first one sets the prior, and must not be a handful of rows.
        return sorted(pending[first:last], key=lambda number: ((number + 1) * size > self._total, places[number]))

    def batches(self, size: int, seed: int | None = None, skip: Set[int] = frozenset()) -> Iterator[Batch]:
        order = None
        if seed is not None and self._resident is not None:
            order = mixed(self._resident, size, seed, by_values=self.by_values)
        for number in self._batch_numbers(size, seed, skip):
            start = number * size
            key = self._first_key + number
            if order is None or self._resident is None:
                yield self.read(start, start + size, key)
            else:
                yield Batch.of(sparse.take(self._resident, order[start : start + size]), key)

    def spans(self, size: int) -> Iterator[tuple[int, int]]:
        """The starts and stops of blocks that cover this part, of at most ``size`` rows and of bounded memory."""
        if not self._table.schema.sparse:
            size = max(1, min(size, _BLOCK_VALUES // self._table.schema.n_columns))
        return ((start, min(start + size, self.rows.stop)) for start in self.rows[::size])

    def blocks(self, size: int) -> Iterator[Batch]:
        return (self.read(start, stop) for start, stop in self.spans(size))
