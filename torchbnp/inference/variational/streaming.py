"""Streaming, distributed variational inference (Campbell, Straub, Fisher and How 2015)."""

from dataclasses import dataclass
from typing import Any

import torch

from torchbnp._checks import flag, positive, whole
from torchbnp.inference.job import Inference, Job, run_rounds
from torchbnp.inference.variational.central import RevisingCentral
from torchbnp.inference.variational.features.learner import FeatureLearner
from torchbnp.inference.variational.first_pass import FirstPass
from torchbnp.inference.variational.learner import Learner, Moves
from torchbnp.inference.variational.matching import check_solver
from torchbnp.inference.variational.minibatches import Pace
from torchbnp.inference.variational.passes import FurtherPasses
from torchbnp.inference.variational.topics.learner import TopicLearner
from torchbnp.posterior.components import MAX_COMPONENTS
from torchbnp.posterior.hierarchical import Topics
from torchbnp.posterior.latent_features import BinaryFeatures

_GROWING_COLUMNS = 256  # wider minibatches already dwarf the cost of an update
_ENOUGH_TO_BEGIN = 0.25  # of a minibatch, for each rank
_LARGEST_BLOCK = 2**15  # rows
# A mixture's learner comes from its engine.
_LEARNERS: dict[type, type[Learner[Any]]] = {
    BinaryFeatures: FeatureLearner,
    Topics: TopicLearner,
}


@dataclass(frozen=True)
class StreamingVI(Inference):
    """Minibatch posteriors, merged into a central one. There is no learning rate, and no K to choose.

    Args:
        batch_size: rows in a minibatch. None chooses by model, and lets the rows in flight follow the rows seen.
        passes: how often each row is read. None is once for a one-shot stream, and otherwise until converged.
        matching: identify components that several workers found at once, by the Hungarian method. Without it they
            are paired by their order, which is the paper's baseline.
        solver: "scipy", or "lapsolver", which needs the extra of that name.
        half_life: the number of later rows that halve a row's weight. None never forgets. Forgetting reads the rows
            once, in their order.
        splits, merges: allow these moves in the central posterior.
        tolerance: passes stop when they gain less than this, in nats a row. None chooses by model and rows.
        simulated_workers: delay updates as this many workers on each rank would, to study asynchrony.
        max_components: a mixture's budget. Beyond it the most alike components are merged; no row is refused.
    """

    batch_size: int | None = None
    passes: int | None = None
    matching: bool = True
    solver: str = "scipy"
    half_life: float | None = None
    splits: bool = True
    merges: bool = True
    tolerance: float | None = None
    simulated_workers: int = 1
    max_components: int = Moves().most

    def __post_init__(self) -> None:
        for name, check in (("batch_size", whole), ("passes", whole), ("half_life", positive), ("tolerance", positive)):
            if getattr(self, name) is not None:
                check(name, getattr(self, name))
        for name in ("matching", "splits", "merges"):
            flag(name, getattr(self, name))
        whole("simulated_workers", self.simulated_workers)
        if whole("max_components", self.max_components) > MAX_COMPONENTS // 2:
            raise ValueError(f"max_components can be at most {MAX_COMPONENTS // 2}; got {self.max_components}")
        check_solver(self.solver)
        if self.half_life is not None and self.passes not in (None, 1):
            raise ValueError(f"half_life forgets rows in the order read, so passes must be 1; got {self.passes}")

    @property
    def name(self) -> str:
        return "streaming"

    def _run(self, job: Job) -> None:
        learner = self._learner(job)
        learner.prepare(job.posterior)
        reads_once = self._reads_once(job)
        if "bounds" not in job.resumed:
            self._first_pass(job, learner)
        if not reads_once and not self._is_settled(job, learner):
            self._further_passes(job, learner)

    def _learner(self, job: Job) -> Learner[Any]:
        thin = job.continuing or self.batch_size is not None or self.half_life is not None
        moves = Moves(self.splits, self.merges, self.max_components, thin)
        if job.engine is not None:
            return job.engine.learner(moves, job.memo)
        if type(job.posterior) not in _LEARNERS:
            raise ValueError(f"StreamingVI and partial_fit do not serve {job.posterior.title}; fit it with HybridGibbs")
        return _LEARNERS[type(job.posterior)](moves, job.memo)

    def _reads_once(self, job: Job) -> bool:
        if job.continuing or self.half_life is not None or self.passes == 1:
            return True
        if job.group.reduce(torch.tensor(int(job.source.repeatable)), "MIN"):
            return False
        if self.passes is not None:
            raise ValueError(f"passes={self.passes} needs data that can be read again, not a one-shot iterator")
        return True

    def _first_pass(self, job: Job, learner: Learner[Any]) -> None:
        # A checkpoint numbers its batches by the size that they had then.
        size = int(job.resumed.get("batch_size", self._batch_size(job, learner)))
        elastic = _grows(job, learner) and self.batch_size is None and self.half_life is None
        first = None
        if elastic:
            first = self._first_rows(job, learner.first_size)
        elif self._begins_alone(job, learner):
            first = size
        pace = Pace(size, job.group.size * self.simulated_workers, first, elastic, self.half_life)

        rest = 0
        if elastic and pace.workers > 1 and not job.continuing:
            # Many workers' small updates bring moves no sooner than a lone worker's would, or trial splits
            # would be judged on too few rows.
            rest = pace._replace(workers=1).rows(1)
        solver = self.solver if self.matching else None
        central = RevisingCentral(job.posterior.fork(), learner, solver, self.half_life, rest)
        FirstPass(job, learner, central, pace).run(None if self.half_life is not None else job.seed)

    def _begins_alone(self, job: Job, learner: Learner[Any]) -> bool:
        """Whether the first update is made while the other workers wait.

        Where that is only to bring enough rows together, ranks that have enough of their own all begin at once.
        """
        if self.batch_size is not None:
            return False
        enough = learner.batch_size * max(1, job.group.size * _ENOUGH_TO_BEGIN)
        return not (learner.pools and job.group.size > 1 and (job.total_rows or 0) > enough)

    def _is_settled(self, job: Job, learner: Learner[Any]) -> bool:
        began_alone = job.group.size == 1 or self._begins_alone(job, learner)
        return self.passes is None and began_alone and learner.is_settled(job.posterior)

    def _further_passes(self, job: Job, learner: Learner[Any]) -> None:
        passes = None if self.passes is None else self.passes - 1
        batches = 8 if _grows(job, learner) else 4
        size = max(self.batch_size or 0, min(batches * learner.batch_size, _LARGEST_BLOCK))
        run_rounds(job, FurtherPasses(job, learner, size, passes, self.tolerance))

    def _batch_size(self, job: Job, learner: Learner[Any]) -> int:
        if self.batch_size is not None:
            return self.batch_size
        if self.half_life is not None:
            return max(32, min(learner.batch_size, int(self.half_life / 4)))
        return self._first_rows(job, learner.batch_size)

    @staticmethod
    def _first_rows(job: Job, most: int) -> int:
        """A tenth of small data comes second, so that it too has rows that are scored before they are learned."""
        rows = job.total_rows or 0
        return rows * 9 // 10 if not job.continuing and 100 <= rows <= most else most


def _grows(job: Job, learner: Learner[Any]) -> bool:
    """Whether minibatches should grow with the rows seen."""
    return learner.grows and int(job.posterior.width) <= _GROWING_COLUMNS
