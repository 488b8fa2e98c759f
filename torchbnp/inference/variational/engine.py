"""The first pass: figure 1 of Campbell et al. (2015), on one process or many.

Each rank repeats: take the central posterior, infer a minibatch's posterior against it, send the statistics. Rank 0
also holds the central posterior. Its own minibatches, and its callbacks, use a copy like every other rank's.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from typing import Any

import torch

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.distributed.exchange import Exchange
from torchbnp.inference.job import Job
from torchbnp.inference.variational.central import Central, address
from torchbnp.inference.variational.learner import Learner
from torchbnp.kernels import draws

# After this many updates for each rank, one more hardly moves the posterior. Minibatches can then be larger, and a
# rank can infer the next while the last one travels.
_UPDATES_TO_MATURITY, _MATURE_BATCHES = 16, 8


class FirstPass:
    """Streams every rank's batches into ``central``, which wraps a fork of the job's posterior."""

    def __init__(self, job: Job, learner: Learner[Any], central: Central):
        self._job, self._learner, self._central = job, learner, central
        self.done: list[int] = job.resumed["done"].tolist() if "done" in job.resumed else []
        self._unreported: list[Tensors] = []

    def run(self, batches: Iterator[Batch], simulated_workers: int, *, growing: bool) -> None:
        """With W simulated workers an update arrives W - 1 minibatches late, as if they took turns.

        ``growing`` joins several batches into one minibatch once the posterior is mature.
        """
        job, in_flight = self._job, deque[Tensors]()
        exchange = Exchange(job.group, self._serve)
        try:
            for batch in batches:
                more = itertools.islice(batches, _MATURE_BATCHES - 1 if growing and self._mature() else 0)
                in_flight.append(self._infer([batch, *more]))
                if len(in_flight) >= simulated_workers:
                    self._submit(exchange, in_flight.popleft())
            while in_flight:
                self._submit(exchange, in_flight.popleft())
            for _ in exchange.others():
                self._report(exchange)
        except Exception as error:
            exchange.close(error)
            raise
        exchange.close()
        if self._unreported:
            self._report(exchange)
        job.share_posterior()

    def _mature(self) -> bool:
        return int(self._job.posterior.clock) >= _UPDATES_TO_MATURITY * self._job.group.size

    def _infer(self, batches: list[Batch]) -> Tensors:
        job, posterior = self._job, self._job.posterior
        batch = batches[0] if len(batches) == 1 else Batch.joined(batches, batches[0].key)
        generator = draws.generator(job.seed, int(posterior.clock), batch.key, job.group.rank)
        extra = {}
        if job.listener is not None and posterior.size and batch.weights.any():
            # Its own generator, so that watching a fit does not change it.
            extra["held_out"] = torch.tensor(self._learner.held_out(posterior, batch, draws.generator(batch.key)))
        return {**address(self._learner.infer(posterior, batch, generator), posterior, batches), **extra}

    def _submit(self, exchange: Exchange, message: Tensors) -> None:
        answer = (exchange.post if self._mature() else exchange.request)(message)
        if answer and self._job.group.rank:
            self._job.posterior.restore(answer)
        self._report(exchange)

    def _serve(self, message: Tensors) -> Tensors:
        self._central.absorb(message)
        self.done.extend(message["keys"].tolist())
        self._unreported.append({name: message[name] for name in ("rows", "held_out") if name in message})
        return self._central.posterior.snapshot() if self._job.group.size > 1 else {}

    def _report(self, exchange: Exchange) -> None:
        job = self._job
        if job.group.rank:
            return
        with exchange.lock:
            job.posterior.restore(self._central.posterior.snapshot())
            updates, self._unreported, finished = self._unreported, [], len(self.done)
        job.step, job.rows = job.step + len(updates), job.rows + sum(int(u["rows"]) for u in updates)
        if updates and job.listener is not None and self._learner.mass(job.posterior):
            metrics = {"elbo": job.posterior.elbo(), "matchings": float(self._central.matchings)}
            if scores := [float(update["held_out"]) for update in updates if "held_out" in update]:
                metrics["held_out"] = sum(scores) / len(scores)
            job.report("minibatch", metrics)
        if finished and job.checkpoint_due():
            job.checkpoint({"done": torch.tensor(self.done[:finished])})
