"""How many rows a worker takes at a time, and the record of which rows have been learned."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.distributed.group import Group
from torchbnp.kernels.devices import on_host

# Rows that are inferred at the same time cannot learn from each other, nor from the moves made meanwhile. So the rows
# that a worker misses, because the others have them in flight, are only this share of the rows seen.
_IN_FLIGHT = 1 / 16
_FEWEST_ROWS = 64
# Beyond its first rows a posterior changes slowly, and workers run further ahead of a slow link or a busy centre.
_FIRST_ROWS = 2**16
_LATER_IN_FLIGHT = 1 / 2
# Batches in a lone worker's minibatch: among those first rows, and later.
_EARLY_BATCHES = 2
_MOST_BATCHES = 8


class Pace(NamedTuple):
    batch_size: int  # of the source's batches, which checkpoints number
    workers: int  # real and simulated
    first: int | None  # the rows of the first minibatch, if no other is to be in flight meanwhile
    elastic: bool  # whether a minibatch may be part of a batch, or several
    half_life: float | None

    def _allowance(self, n_seen: int, later_share: float = _IN_FLIGHT) -> int:
        seen = min(n_seen, self.half_life or math.inf)
        later = max(0, seen - _FIRST_ROWS)
        return int((_IN_FLIGHT * (seen - later) + later_share * later) / max(self.workers - 1, 1))

    def rows(self, n_seen: int) -> int:
        """The size of the next minibatch."""
        if not n_seen:
            return self.first or self.batch_size
        if not self.elastic:
            return self.batch_size
        if self.workers == 1:
            return self.batch_size * (_MOST_BATCHES if n_seen >= _FIRST_ROWS else _EARLY_BATCHES)
        return max(_FEWEST_ROWS, min(self._allowance(n_seen), _MOST_BATCHES * self.batch_size))

    def first_shares(self, offers: list[int], *, pooling: bool) -> dict[int, int]:
        """The rows that ranks give to the first minibatch, of those that each offers. As few ranks as can fill it."""
        ranks = sorted(range(len(offers)), key=lambda rank: -offers[rank])
        left = self.rows(0)
        if not pooling:
            return {ranks[0]: left} if offers[ranks[0]] else {}
        shares = {}
        for rank in ranks:
            share = min(offers[rank], left)
            if share:
                shares[rank] = share
                left -= share
        return shares

    def room(self, n_seen: int) -> int:
        """How many of a worker's rows may still be on their way to the centre while it infers the next minibatch."""
        return max(0, self._allowance(n_seen, _LATER_IN_FLIGHT) - self.rows(n_seen))


class Minibatch(NamedTuple):
    batch: Batch
    spans: list[tuple[int, int]]  # for each batch in it, the key and how many rows have been taken; -1 for all


def pooled(minibatch: Minibatch | None, group: Group) -> Minibatch | None:
    """On rank 0, the minibatches of all ranks as one.

    This is the only place where inference sends rows. A cluster with a row or two on each rank shows in no summary
    that a rank could make by itself.
    """
    message = {}
    if minibatch is not None:
        batch = minibatch.batch
        message = {"x": batch.x.to_dense(), "weights": batch.weights, "spans": torch.tensor(minibatch.spans)}
    parts = list(filter(None, map(group.unpack, group.gather_packed(message))))
    if not parts:
        return None
    x, weights, spans = (torch.cat([part[name] for part in parts]) for name in ("x", "weights", "spans"))
    return Minibatch(Batch.of(x, int(spans[0, 0]), weights), [(key, taken) for key, taken in on_host(spans).tolist()])


class Cutter:
    """Cuts minibatches from a source's batches, leaving out the first ``begun[key]`` rows of each."""

    def __init__(self, batches: Iterator[Batch], begun: dict[int, int]):
        self._batches = batches
        self._begun = dict(begun)
        self._open: Batch | None = None

    def peek(self) -> Batch | None:
        """The batch that the next rows will come from."""
        self._open = self._open or next(self._batches, None)
        return self._open

    def take(self, rows: int) -> Minibatch | None:
        """The next ``rows`` rows, or as many as are left."""
        pieces = []
        spans = []
        while rows and (batch := self.peek()):
            size = batch.x.shape[0]
            start = self._begun.pop(batch.key, 0)
            stop = min(start + rows, size)
            rows -= stop - start
            pieces.append(batch if stop - start == size else batch.rows(slice(start, stop), batch.key))
            if stop < size:
                spans.append((batch.key, stop))
                self._begun[batch.key] = stop
            else:
                spans.append((batch.key, -1))
                self._open = None
        if not pieces:
            return None
        return Minibatch(pieces[0] if len(pieces) == 1 else Batch.joined(pieces, pieces[0].key), spans)


class Ledger:
    """The batches that the posterior holds, and how many rows of those that it holds in part."""

    def __init__(self, state: Tensors):
        self.done: list[int] = state["done"].tolist() if "done" in state else []
        self.begun: dict[int, int] = dict(state["begun"].tolist()) if "begun" in state else {}

    def enter(self, spans: Tensor) -> None:
        """Take the (any, 2) spans of minibatches. Those of one batch come from one worker, and so in order."""
        for key, taken in on_host(spans).tolist():
            if taken < 0:
                self.done.append(key)
                self.begun.pop(key, None)
            else:
                self.begun[key] = taken

    def state(self) -> Tensors:
        done = torch.tensor(self.done, dtype=torch.int64)
        begun = torch.tensor(list(self.begun.items()), dtype=torch.int64)
        return {"done": done, "begun": begun.view(-1, 2)}
