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

MOST_PASSES = 300
# A pass costs in proportion to its rows, and the more rows the first had, the less it left to do. So where
# minibatches grow with the data, a pass over more rows than this must gain more for each, and show it sooner.
_FEW_ROWS = 2**14
_SHORTEST_WINDOW = 2


def summed(sweep: Callable[[Batch], Tensors], batches: Iterable[Batch], blank: Batch) -> Tensors:
    """The sum of ``sweep`` over the batches, with their "rows". ``blank`` gives the shapes if there are none."""
    totals: Tensors = {}
    rows = 0
    for batch in batches:
        values = sweep(batch)
        rows += batch.x.shape[0]
        totals = {name: totals[name] + value for name, value in values.items()} if totals else values
    return {**(totals or sweep(blank)), "rows": blank.weights.new_tensor(rows)}


class FurtherPasses(Rounds):
    """Makes ``passes`` passes, or with None goes on until they gain less than ``tolerance``, or the learner's own."""

    def __init__(self, job: Job, learner: Learner[Any], batch_size: int, passes: int | None, tolerance: float | None):
        self._job = job
        self._learner = learner
        self._batch_size = batch_size
        self._passes = passes
        self._tolerance = tolerance
        self._bounds: list[float] = job.resumed["bounds"].tolist() if "bounds" in job.resumed else []
        self._ended = bool(job.resumed.get("search", torch.zeros(1))[-1])  # a list in format 1, of which this is last

    def finished(self) -> bool:
        return self._ended or len(self._bounds) >= (MOST_PASSES if self._passes is None else self._passes)

    def left(self) -> int | None:
        return None if self._passes is None else self._passes - len(self._bounds)

    def state(self) -> Tensors:
        return {"bounds": torch.tensor(self._bounds, dtype=torch.float64), "search": torch.tensor([int(self._ended)])}

    def advance(self) -> dict[str, float]:
        job = self._job
        posterior = job.posterior
        round_ = len(self._bounds)
        generator = draws.generator(job.seed, round_, job.group.rank, 1)
        with job.group.together():
            sweep = self._learner.sweeper(posterior, round_, generator)
            totals = summed(sweep, job.blocks(self._batch_size), job.no_rows())
        totals = job.group.total(totals)
        rows = int(totals.pop("rows"))
        if rows != int(posterior.n_seen):
            warnings.warn(
                f"the data gave {rows} rows when read again, not {int(posterior.n_seen)}, so the fit ends with the "
                "last whole pass; use passes=1 for data that can be read only once",
                stacklevel=2,
            )
            self._ended = True
            return {"elbo": posterior.elbo()}
        if job.group.size > 1:
            with job.group.together():
                found = self._learner.search(posterior, totals, slice(job.group.rank, None, job.group.size))
            if found:
                totals |= job.group.total(found)
        with job.group.together():
            if job.group.rank == 0:
                floor = self._bounds[-1] if self._bounds else -math.inf
                before = posterior.elbo()
                self._learner.replace(posterior, totals, floor, generator)
                self._bounds.append(posterior.elbo())
                self._ended = self._passes is None and (self._has_stalled() or self._will_stall(before))
        shared = job.share_posterior(**self.state())
        self._bounds = shared["bounds"].tolist()
        self._ended = bool(shared["search"])
        return {"elbo": self._bounds[-1]}

    def _cost(self) -> float:
        return max(1.0, int(self._job.posterior.n_seen) / _FEW_ROWS)

    def _will_stall(self, before: float) -> bool:
        """Whether a costly pass can be spared, given the bound ``before`` the last, where gains fall predictably."""
        learner = self._learner
        if learner.next_gain is None or self._tolerance is not None or self._cost() == 1:
            return False
        expected = learner.next_gain * (self._bounds[-1] - before)
        return expected < learner.tolerance * self._cost() * learner.mass(self._job.posterior)

    def _has_stalled(self) -> bool:
        learner = self._learner
        posterior = self._job.posterior
        window = learner.window
        tolerance = self._tolerance or learner.tolerance
        if self._tolerance is None and learner.grows:
            tolerance *= self._cost()
            window = max(_SHORTEST_WINDOW, math.ceil(window / self._cost()))
        if len(self._bounds) <= window:
            return False
        gain = (self._bounds[-1] - self._bounds[-1 - window]) / window
        return gain < tolerance * learner.mass(posterior)
