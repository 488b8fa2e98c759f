"""Further passes over data that can be read again.

A pass scores every row against the posterior that the last pass left, and its sums replace that posterior's
statistics. So no row counts twice, nothing is kept for each batch, and the order of the rows does not matter.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.inference.job import Job, Rounds
from torchbnp.inference.variational.learner import Learner
from torchbnp.kernels import draws

_MOST_PASSES = 300


def summed(sweep: Callable[[Batch], Tensors], batches: Iterable[Batch], blank: Batch) -> Tensors:
    """The sum of ``sweep`` over the batches, with their "rows". ``blank`` gives the shapes if there are none."""
    totals: Tensors = {}
    rows = 0
    for batch in batches:
        values, rows = sweep(batch), rows + batch.x.shape[0]
        totals = {name: totals[name] + value for name, value in values.items()} if totals else values
    return {**(totals or sweep(blank)), "rows": blank.weights.new_tensor(rows)}


class FurtherPasses(Rounds):
    """Makes ``passes`` passes, or with None goes on until even the learner's wider search has stalled."""

    def __init__(self, job: Job, learner: Learner[Any], batch_size: int, passes: int | None, tolerance: float):
        self._job, self._learner, self._batch_size, self._passes = job, learner, batch_size, passes
        self._tolerance = tolerance
        self._bounds: list[float] = job.resumed["bounds"].tolist() if "bounds" in job.resumed else []
        # When the present search began, whether it is the wider one, and whether the fit has converged.
        self._search = job.resumed.get("search", torch.zeros(3, dtype=torch.int64)).tolist()

    def finished(self) -> bool:
        return bool(self._search[2]) or len(self._bounds) >= (_MOST_PASSES if self._passes is None else self._passes)

    def state(self) -> Tensors:
        return {"bounds": torch.tensor(self._bounds, dtype=torch.float64), "search": torch.tensor(self._search)}

    def advance(self) -> dict[str, float]:
        job, posterior, round_ = self._job, self._job.posterior, len(self._bounds)
        generator = draws.generator(job.seed, round_, job.group.rank, 1)
        with job.group.together():
            sweep = self._learner.sweeper(posterior, round_, generator)
            totals = summed(sweep, job.blocks(self._batch_size), job.no_rows())
        totals = job.group.total(totals)
        if (rows := int(totals.pop("rows"))) != int(posterior.n_seen):
            warnings.warn(
                f"the data gave {rows} rows when read again, not {int(posterior.n_seen)}, so the fit ends with the "
                "last whole pass; use passes=1 for data that can be read only once",
                stacklevel=2,
            )
            self._search[2] = True
            return {"elbo": posterior.elbo()}
        with job.group.together():
            if job.group.rank == 0:
                self._learner.replace(posterior, totals, self._bounds[-1] if self._bounds else -math.inf, generator)
                self._bounds.append(posterior.elbo())
                self._judge(generator)
        shared = job.share_posterior(**self.state())
        self._bounds, self._search = shared["bounds"].tolist(), shared["search"].tolist()
        return {"elbo": self._bounds[-1]}

    def _judge(self, generator: torch.Generator) -> None:
        posterior, (began, wider, _), now = self._job.posterior, self._search, len(self._bounds) - 1
        window = self._learner.window
        if now - began >= window:
            gain = (self._bounds[now] - self._bounds[now - window]) / window
            stalled = gain < self._tolerance * self._learner.mass(posterior)
            if wider:
                self._learner.explore(posterior, False, generator)
                self._search = [now, False, stalled and self._passes is None]
            elif stalled:
                found = self._learner.explore(posterior, True, generator)
                self._search = [now, found, not found and self._passes is None]
        if self.finished() and self._search[1]:
            self._learner.explore(posterior, False, generator)
