"""The first pass: the workers and the centre of ``campbell.py``, on one process or many.

Every rank is a worker. Rank 0 also holds the central posterior, in a thread of its own; its minibatches, and its
callbacks, use a copy like every other rank's.
"""

from collections import deque
from typing import Any

import torch

from torchbnp._state import Tensors
from torchbnp.distributed.exchange import Exchange
from torchbnp.inference.job import Job
from torchbnp.inference.variational import messages
from torchbnp.inference.variational.campbell import Central, address
from torchbnp.inference.variational.learner import Learner
from torchbnp.inference.variational.minibatches import Cutter, Ledger, Minibatch, Pace, pooled
from torchbnp.kernels import draws


class CentralService:
    """The central posterior as the service of an ``Exchange``. Its state is a snapshot."""

    combine, load = staticmethod(messages.combined), staticmethod(messages.rows_in)
    with_changes = staticmethod(messages.with_changes)

    def __init__(self, central: Central, pace: Pace):
        self._central, self._pace = central, pace
        self._tables = central.posterior.additive + central.posterior.tracked
        self.receipts = deque[Tensors]()  # of the updates served, each with the clock that it led to

    def serve(self, message: Tensors) -> Tensors:
        self._central.absorb(message)
        state = self._central.posterior.snapshot()
        receipt: Tensors = {name: message[name] for name in ("minibatches", "spans", "held_out") if name in message}
        self.receipts.append({**receipt, "clock": state["clock"]})
        return state

    def room(self, state: Tensors) -> int:
        return self._pace.room(int(state["n_seen"]))

    def urgent(self, message: Tensors) -> bool:
        return "new.statistics" in message  # until workers hear of a component, each finds it again

    def changes(self, old: Tensors, new: Tensors) -> Tensors:
        return messages.changes(old, new, self._tables)


class FirstPass:
    """Streams every rank's rows into ``central``, which wraps a fork of the job's posterior."""

    def __init__(self, job: Job, learner: Learner[Any], central: Central, pace: Pace):
        self._job, self._learner, self._central, self._pace = job, learner, central, pace
        self._service, self._ledger = CentralService(central, pace), Ledger(job.resumed)

    def run(self, seed: int | None) -> None:
        """``seed`` mixes the rows. With W simulated workers an update arrives W - 1 minibatches late."""
        job, pace, posterior, in_flight = self._job, self._pace, self._job.posterior, deque[Tensors]()
        cutter = Cutter(job.source.batches(pace.batch_size, seed, frozenset(self._ledger.done)), self._ledger.begun)
        if pace.first and pace.workers > 1 and not posterior.n_seen:
            self._open(cutter)
        exchange = Exchange(job.group, self._service, posterior.snapshot())
        try:
            while minibatch := cutter.take(pace.rows(int(posterior.n_seen))):
                if job.group.size > 1:
                    self._catch_up(exchange.state)  # the rows may have been long in coming
                in_flight.append(self._infer(minibatch))
                if len(in_flight) >= pace.workers // job.group.size:
                    exchange.post(in_flight.popleft())
                    self._catch_up(exchange.state)
            while in_flight:
                exchange.post(in_flight.popleft())
                self._catch_up(exchange.state)
            for _ in exchange.others():
                self._catch_up(exchange.state)
        except Exception as error:
            exchange.close(error)
            raise
        exchange.close()
        if job.group.size > 1:
            with job.group.together():
                self._catch_up(exchange.state)
            job.share_posterior()

    def _open(self, cutter: Cutter) -> None:
        """The first rows set the prior, so their update is made while no other is in flight."""
        job, group = self._job, self._job.group
        with group.together():
            first = cutter.peek()
        offers = torch.zeros(group.size, dtype=torch.int64)
        offers[group.rank] = first.x.shape[0] if first is not None and first.weights.any() else 0
        shares = self._pace.first_shares(group.reduce(offers).tolist(), pooling=self._learner.pools)
        with group.together():
            minibatch = cutter.take(shares.get(group.rank, 0))
        if len(shares) > 1:
            minibatch = pooled(minibatch, group)
        with group.together():
            message = self._infer(minibatch) if minibatch else {}
        if len(shares) == 1 and 0 not in shares:
            message = group.broadcast(message, *shares)
        with group.together():
            if message and group.rank == 0:
                self._catch_up(self._service.serve(message))
        job.share_posterior()

    def _infer(self, minibatch: Minibatch) -> Tensors:
        job, posterior, batch = self._job, self._job.posterior, minibatch.batch
        job.group.pulse.step()
        generator = draws.generator(job.seed, int(posterior.clock), batch.key, job.group.rank)
        extra = {"spans": posterior.ids.new_tensor(minibatch.spans)}
        if job.listener is not None and posterior.size and batch.weights.any():
            # Its own generator, so that watching a fit does not change it.
            score = self._learner.held_out(posterior, batch, draws.generator(batch.key))
            extra["held_out"] = posterior.statistics.new_tensor([score])
        update = self._learner.infer(posterior, batch, generator)
        message = {**address(update, posterior, batch.x.shape[0]), **extra}
        return messages.trimmed(message) if job.group.size > 1 else message

    def _catch_up(self, state: Tensors) -> None:
        """Take a state of the central posterior. Rank 0 also reports on it, and may write it to a checkpoint."""
        job, receipts, taken = self._job, self._service.receipts, []
        job.posterior.restore(state)
        # The centre may be further on by now, and the ledger must name just the rows that this state holds.
        while receipts and receipts[0]["clock"] <= state["clock"]:
            taken.append(receipt := receipts.popleft())
            self._ledger.enter(receipt["spans"])
            job.step, job.rows = job.step + len(receipt["minibatches"]), job.rows + messages.rows_in(receipt)
        if taken and job.listener is not None and self._learner.mass(job.posterior):
            metrics = {"elbo": job.posterior.elbo(), "matchings": float(self._central.matchings)}
            if scores := [receipt["held_out"] for receipt in taken if "held_out" in receipt]:
                metrics["held_out"] = float(torch.cat(scores).mean())
            job.report("minibatch", metrics)
        if job.group.rank == 0 and (self._ledger.done or self._ledger.begun) and job.checkpoint_due():
            job.checkpoint({**self._ledger.state(), "batch_size": torch.tensor(self._pace.batch_size)})
