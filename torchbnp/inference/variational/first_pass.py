"""The first pass: the workers and the centre of ``campbell.py``, on one process or many.

Every rank is a worker. Rank 0 also holds the central posterior, in a thread of its own; its minibatches,
and its callbacks, use a copy like every other rank's.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch

from torchbnp._state import Tensors
from torchbnp.distributed.exchange import Exchange
from torchbnp.inference.job import Job
from torchbnp.inference.variational import campbell, messages
from torchbnp.inference.variational.learner import Learner, Update
from torchbnp.inference.variational.messages import Message
from torchbnp.inference.variational.minibatches import Cutter, Ledger, Minibatch, Pace, pooled
from torchbnp.kernels import draws
from torchbnp.kernels.devices import on_host, placed
from torchbnp.posterior.components import Components


class _Receipt(NamedTuple):
    """What is left of a message that the centre has taken."""

    clock: int  # of the posterior that it led to
    minibatches: int
    rows: int
    notes: Tensors


class CentralService:
    """The central posterior as the service of an ``Exchange``. Its state is a snapshot."""

    def __init__(self, central: campbell.Central, pace: Pace):
        self._central = central
        self._pace = pace
        self.receipts = deque[_Receipt]()

    def serve(self, message: Tensors) -> Tensors:
        unpacked = Message.unpack(message)
        self._central.absorb(unpacked)
        state = self._central.posterior.snapshot()
        clock = int(on_host(state["clock"]))
        self.receipts.append(_Receipt(clock, len(unpacked.minibatches), unpacked.rows, unpacked.notes))
        return state

    def combine(self, first: Tensors, second: Tensors) -> Tensors:
        return Message.unpack(first).then(Message.unpack(second)).pack()

    def load(self, message: Tensors) -> int:
        return Message.unpack(message).rows

    def room(self, state: Tensors) -> int:
        return self._pace.room(int(state["n_seen"]))

    def urgent(self, message: Tensors) -> bool:
        return bool(Message.unpack(message).new)  # until workers hear of a component, each finds it again

    def changes(self, old: Tensors, new: Tensors) -> Tensors:
        posterior = self._central.posterior
        return messages.changes(old, new, posterior.additive + posterior.tracked)

    def with_changes(self, old: Tensors, reply: Tensors) -> Tensors:
        return messages.with_changes(old, reply)


class _Link:
    """A ``campbell.Link`` over an exchange. With W simulated workers a message leaves W - 1 minibatches late."""

    def __init__(self, job: Job, exchange: Exchange, workers: int, catch_up: Callable[[Tensors], None]):
        self._job = job
        self._exchange = exchange
        self._workers = workers
        self._catch_up = catch_up
        self._in_flight = deque[Message]()

    def latest(self) -> Components:
        if self._job.group.size > 1:
            self._catch_up(self._exchange.state)  # the rows may have been long in coming
        return self._job.posterior

    def send(self, message: Message) -> None:
        if self._job.group.size > 1:
            message = message.trimmed()
        self._in_flight.append(message)
        if len(self._in_flight) >= self._workers:
            self._post_oldest()

    def finish(self) -> None:
        """Deliver what is left, and on rank 0 follow the other ranks' updates to their end."""
        while self._in_flight:
            self._post_oldest()
        for _ in self._exchange.others():
            self._catch_up(self._exchange.state)

    def _post_oldest(self) -> None:
        self._exchange.post(self._in_flight.popleft().pack())
        self._catch_up(self._exchange.state)


class FirstPass:
    """Streams every rank's rows into ``central``, which wraps a fork of the job's posterior."""

    def __init__(self, job: Job, learner: Learner[Any], central: campbell.Central, pace: Pace):
        self._job = job
        self._learner = learner
        self._central = central
        self._pace = pace
        self._service = CentralService(central, pace)
        self._ledger = Ledger(job.resumed)

    def run(self, seed: int | None) -> None:
        """``seed`` mixes the rows."""
        job = self._job
        pace = self._pace
        batches = job.source.batches(pace.batch_size, seed, frozenset(self._ledger.done))
        cutter = Cutter(batches, self._ledger.begun)
        if pace.first and pace.workers > 1 and not job.posterior.n_seen:
            self._open(cutter)

        exchange = Exchange(job.group, self._service, job.posterior.snapshot())
        link = _Link(job, exchange, pace.workers // job.group.size, self._catch_up)
        try:
            campbell.work(self._minibatches(cutter), self._infer, link)
            link.finish()
        except Exception as error:
            exchange.close(error)
            raise
        exchange.close()

        with job.group.together():
            if job.group.size > 1:
                self._catch_up(exchange.state)
            if job.group.rank == 0:
                self._learner.conclude(job.posterior)
        job.share_posterior()

    def _minibatches(self, cutter: Cutter) -> Iterator[Minibatch]:
        while minibatch := cutter.take(self._pace.rows(int(on_host(self._job.posterior.n_seen)))):
            yield minibatch

    def _open(self, cutter: Cutter) -> None:
        """The first rows set the prior, so their update is made while no other is in flight."""
        job = self._job
        group = job.group
        with group.together():
            first = cutter.peek()
        offers = torch.zeros(group.size, dtype=torch.int64)
        if first is not None and first.weights.any():
            offers[group.rank] = first.x.shape[0]
        shares = self._pace.first_shares(group.reduce(offers).tolist(), pooling=self._learner.pools)
        with group.together():
            minibatch = cutter.take(shares.get(group.rank, 0))
        if len(shares) > 1:
            minibatch = pooled(minibatch, group)

        packed: Tensors = {}
        with group.together():
            if minibatch is not None:
                packed = campbell.address(self._infer(job.posterior, minibatch), job.posterior).pack()
        if len(shares) == 1 and 0 not in shares:
            packed = group.broadcast(packed, *shares)
        with group.together():
            if packed and group.rank == 0:
                self._catch_up(self._service.serve(packed))
        job.share_posterior()

    def _infer(self, prior: Components, minibatch: Minibatch) -> Update:
        job = self._job
        batch = minibatch.batch
        job.group.pulse.step()
        notes = {"spans": placed(torch.tensor(minibatch.spans, dtype=torch.int64), prior.device)}
        if job.listener is not None and prior.size and batch.weights.any():
            # Its own generator, so that watching a fit does not change it.
            score = self._learner.held_out(prior, batch, draws.generator(batch.key))
            notes["held_out"] = prior.statistics.new_tensor([score])
        generator = draws.generator(job.seed, int(on_host(prior.clock)), batch.key, job.group.rank)
        update = self._learner.infer(prior, batch, generator)
        return update._replace(rows=batch.x.shape[0], notes=notes)

    def _catch_up(self, state: Tensors) -> None:
        """Take a state of the central posterior. Rank 0 also reports on it, and may write it to a checkpoint."""
        job = self._job
        job.posterior.restore(state)
        # The centre may be further on by now, and the ledger must name just the rows that this state holds.
        receipts = self._service.receipts
        taken = []
        while receipts and receipts[0].clock <= int(on_host(state["clock"])):
            receipt = receipts.popleft()
            self._ledger.enter(receipt.notes["spans"])
            job.step += receipt.minibatches
            job.rows += receipt.rows
            taken.append(receipt)
        if taken and job.listener is not None and self._learner.mass(job.posterior):
            self._report(taken)
        if job.group.rank == 0 and (self._ledger.done or self._ledger.begun) and job.checkpoint_due():
            job.checkpoint({**self._ledger.state(), "batch_size": torch.tensor(self._pace.batch_size)})

    def _report(self, receipts: list[_Receipt]) -> None:
        metrics = {"elbo": self._job.posterior.elbo(), "matchings": float(self._central.matchings)}
        scores = [receipt.notes["held_out"] for receipt in receipts if "held_out" in receipt.notes]
        if scores:
            metrics["held_out"] = float(torch.cat(scores).mean())
        job = self._job
        job.report("minibatch", metrics, None if job.total_rows is None else job.total_rows - job.rows)
