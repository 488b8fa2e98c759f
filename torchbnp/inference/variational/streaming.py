"""Streaming, distributed variational inference (Campbell, Straub, Fisher and How 2015)."""

from dataclasses import dataclass
from typing import Any

import torch

from torchbnp._checks import flag, positive, whole
from torchbnp.inference.job import Inference, Job, run_rounds
from torchbnp.inference.variational.central import RevisingCentral
from torchbnp.inference.variational.engine import FirstPass
from torchbnp.inference.variational.features.learner import FeatureLearner
from torchbnp.inference.variational.learner import Learner, Moves
from torchbnp.inference.variational.matching import check_solver
from torchbnp.inference.variational.minibatches import Pace
from torchbnp.inference.variational.mixture import MixtureLearner
from torchbnp.inference.variational.mixture.fine import FineLearner
from torchbnp.inference.variational.passes import FurtherPasses
from torchbnp.inference.variational.topics.learner import TopicLearner
from torchbnp.posterior.components import MAX_COMPONENTS
from torchbnp.posterior.hierarchical import Grouped, Topics
from torchbnp.posterior.latent_features import BinaryFeatures
from torchbnp.posterior.mixture import Mixture

_GROWING_COLUMNS = 256  # wider minibatches already dwarf the cost of an update
_LARGEST_BLOCK = 2**15  # rows
_LEARNERS: dict[type, type[Learner[Any]]] = {
    Mixture: MixtureLearner,
    BinaryFeatures: FeatureLearner,
    Topics: TopicLearner,
    Grouped: MixtureLearner,  # only as its sampler's start, which ignores the groups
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
        tolerance: passes stop when they gain less than this, in nats a row. None chooses by model.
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
        if type(job.posterior) not in _LEARNERS:
            raise ValueError(f"StreamingVI and partial_fit do not serve {job.posterior.title}; fit it with HybridGibbs")
        kind = _LEARNERS[type(job.posterior)] if job.posterior.family.sphere() is None else FineLearner
        learner: Learner[Any] = kind(Moves(self.splits, self.merges, self.max_components), job.memo)
        learner.prepare(job.posterior)
        once = job.continuing or self.half_life is not None or self.passes == 1
        if not once and not job.group.reduce(torch.tensor(int(job.source.repeatable)), "MIN"):
            if self.passes is not None:
                raise ValueError(f"passes={self.passes} needs data that can be read again, not a one-shot iterator")
            once = True
        large = learner.grows and int(job.posterior.width) <= _GROWING_COLUMNS
        if "bounds" not in job.resumed:
            solver = self.solver if self.matching else None
            # A checkpoint numbers its batches by the size that they had then.
            size = int(job.resumed.get("batch_size", self._batch_size(job, learner)))
            chosen = self.batch_size is None
            elastic = large and chosen and self.half_life is None
            first = self._first_rows(job, learner.first_size) if elastic else size if chosen else None
            pace = Pace(size, job.group.size * self.simulated_workers, first, elastic, self.half_life)
            # Many workers' small updates bring moves no sooner than a lone worker's would. Otherwise trials are judged
            # on too few rows, and eight ranks lose 0.25 nats a row on mnist_pca20.
            rest = pace._replace(workers=1).rows(1) if elastic and pace.workers > 1 and not job.continuing else 0
            central = RevisingCentral(job.posterior.fork(), learner, solver, self.half_life, rest)
            FirstPass(job, learner, central, pace).run(None if self.half_life is not None else job.seed)
        in_turn = job.group.size == 1 or self.batch_size is None  # no two ranks began on the empty posterior
        if not once and not (self.passes is None and in_turn and learner.is_settled(job.posterior)):
            passes = None if self.passes is None else self.passes - 1
            size = max(self.batch_size or 0, min((8 if large else 4) * learner.batch_size, _LARGEST_BLOCK))
            run_rounds(job, FurtherPasses(job, learner, size, passes, self.tolerance or learner.tolerance))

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
