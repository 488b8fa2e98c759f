"""What a model hands to an inference algorithm, and the loop that drives every round-based one."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch, Held, Source
from torchbnp._state import Tensors
from torchbnp.distributed.group import Group
from torchbnp.inference.variational.learner import Learner, Moves
from torchbnp.posterior.components import Components
from torchbnp.posterior.mixture import Mixture


@dataclass(frozen=True)
class Progress:
    """What a callback is told after each minibatch, pass or sweep.

    Attributes:
        stage: "minibatch", "pass" or "sweep".
        step: how many of those the fit has made, counted from 1 through all stages.
        rows: rows processed so far by all ranks. A row counts again in each pass.
        n_seen, n_components: the model's, at that moment.
        seconds: time since the fit began.
        rows_per_second: the rate since the step before.
        metrics: the algorithm's own figures, such as "elbo", "matchings", "held_out" and "log_joint".
        rows_to_go: the rows that are left of this stage, or None if that is not known.
    """

    stage: str
    step: int
    rows: int
    n_seen: int
    n_components: int
    seconds: float
    rows_per_second: float
    metrics: dict[str, float]
    rows_to_go: int | None = None


class Labelled(NamedTuple):
    """This rank's rows, as a sampler leaves them."""

    rows: Tensor  # (N, any) encoded
    labels: Tensor  # (N,) the position of each row's component
    total: Callable[[Tensor], Tensor]  # sums a tensor over all ranks


class MixtureEngine(Protocol):
    """The part of ``engines.Engine`` that algorithms use."""

    grows_by_splits: ClassVar[bool]

    def learner(self, moves: Moves, memo: dict[str, Any] | None = None) -> Learner[Mixture]: ...

    def take_over(self, posterior: Mixture, generator: Generator, labelled: Labelled | None = None) -> None: ...


@dataclass
class Job:
    """One call of ``fit`` or ``partial_fit``, on one rank."""

    posterior: Components  # calibrated; the algorithm updates it, and leaves it equal on all ranks
    source: Source
    group: Group
    seed: int
    continuing: bool = False  # partial_fit
    total_rows: int | None = None  # over all ranks, if known
    listener: Callable[[Progress], None] | None = None  # called on rank 0
    checkpoint_due: Callable[[], bool] = lambda: False  # asked on rank 0
    save_checkpoint: Callable[[Tensors], None] = lambda state: None  # called on rank 0
    resumed: Tensors = field(default_factory=dict)  # the state of the checkpoint that this job goes on from
    results: dict[str, Any] = field(default_factory=dict)  # what the algorithm leaves beside the posterior
    memo: dict[str, Any] | None = None  # kept by the model between calls of partial_fit
    engine: MixtureEngine | None = None  # a mixture's
    by_values: bool = True  # as the source's
    step: int = 0
    rows: int = 0
    started: float = field(default_factory=time.perf_counter)
    reported: tuple[float, int] = (0.0, 0)  # the seconds and rows of the last report

    def resume(self, state: Tensors) -> None:
        self.resumed = state
        self.step = int(state["step"])
        self.rows = int(state["rows"])
        # The batches that are done were cut from the order of their time, which in formats 1 and 2 was the seed's.
        self.by_values = self.source.by_values = bool(state.get("by_values", False))
        self.reported = 0.0, self.rows

    def quiet(self) -> "Job":
        """The same job with no listener and no checkpoints, for a step that only prepares the real work."""
        return Job(self.posterior, self.source, self.group, self.seed, total_rows=self.total_rows, engine=self.engine)

    def hold_rows(self) -> Batch:
        """Read all of this rank's rows into memory, for an algorithm that keeps something for each of them."""
        with self.group.together():
            batches = list(self.source.blocks(2**62)) or [self.no_rows()]
        self.source = Held(Batch.joined(batches).to(self.posterior.device))
        self.total_rows = int(self.group.reduce(torch.tensor(self.source.n_rows)))
        return self.source.whole

    def blocks(self, size: int) -> Iterator[Batch]:
        """This rank's rows for a full pass. Each block counts as progress."""
        for batch in self.source.blocks(size):
            self.group.pulse.step()
            yield batch

    def no_rows(self) -> Batch:
        none = self.posterior.constant.new_zeros(0, int(self.posterior.width))
        return Batch(none, none.sum(1), 0, none.sum(1).long())

    def listen(self, listener: Callable[[Progress], None] | None) -> None:
        """Set the listener. If rank 0 has one, all ranks compute the metrics that it is told."""
        wanted = self.group.broadcast({"wanted": torch.tensor(listener is not None)})["wanted"]
        self.listener = (listener or (lambda progress: None)) if wanted else None

    def report(self, stage: str, metrics: dict[str, float], rows_to_go: int | None = None) -> None:
        if self.listener is None or self.group.rank != 0:
            return
        seconds = time.perf_counter() - self.started
        last_seconds, last_rows = self.reported
        self.reported = (seconds, self.rows)
        rate = (self.rows - last_rows) / (seconds - last_seconds)
        n_seen = int(self.posterior.n_seen)
        size = self.posterior.size
        self.listener(Progress(stage, self.step, self.rows, n_seen, size, seconds, rate, metrics, rows_to_go))

    def checkpoint(self, state: Tensors) -> None:
        if self.group.rank == 0:
            own = {"step": self.step, "rows": self.rows, "by_values": self.by_values}
            self.save_checkpoint({**state, **{name: torch.tensor(value) for name, value in own.items()}})

    def share_posterior(self, **extra: Tensor) -> Tensors:
        """Give every rank the posterior of rank 0, and its ``extra`` tensors, which are returned."""
        if self.group.size == 1:
            return extra
        message = self.group.broadcast({**self.posterior.snapshot(), **extra})
        self.posterior.restore(message)
        return message


class Inference(ABC):
    """An inference algorithm's settings. Subclasses are frozen dataclasses, whose fields are the config keys."""

    distributed: ClassVar[bool] = True
    default_seed: ClassVar[int | None] = None  # None is a fresh one for each fit

    @property
    @abstractmethod
    def name(self) -> str:
        """The name of its config, which ``fit`` also accepts."""

    @abstractmethod
    def _run(self, job: Job) -> None:
        """Update ``job.posterior``, or refuse the job with a ValueError."""


class Rounds(ABC):
    """An algorithm that all ranks advance in step: further passes, or a sampler's sweeps."""

    stage: ClassVar[str] = "pass"

    @abstractmethod
    def finished(self) -> bool:
        """Whether to stop. All ranks must agree."""

    def left(self) -> int | None:
        """How many rounds are still to come, if that is known."""
        return None

    @abstractmethod
    def advance(self) -> dict[str, float]:
        """Make one round, and return its metrics."""

    @abstractmethod
    def state(self) -> Tensors:
        """What, beside the posterior, is needed to go on from here. Called on all ranks; rank 0's is kept."""


def run_rounds(job: Job, rounds: Rounds) -> None:
    """The training loop."""
    while not rounds.finished():
        metrics = rounds.advance()
        job.step += 1
        job.rows += int(job.posterior.n_seen)
        left = rounds.left()
        with job.group.together():
            job.report(rounds.stage, metrics, None if left is None else left * int(job.posterior.n_seen))
        if job.group.reduce(torch.tensor(int(job.group.rank == 0 and job.checkpoint_due())), "MAX"):
            state = rounds.state()
            with job.group.together():
                job.checkpoint(state)
