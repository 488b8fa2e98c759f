"""What all samplers share: their settings, and the sweeps that record a chain."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Generator, Tensor

from torchbnp._checks import flag, positive, whole
from torchbnp._state import Tensors
from torchbnp.distributed.nodes import Nodes
from torchbnp.inference.job import Inference, Job, Rounds, run_rounds
from torchbnp.inference.mcmc.exact_moves import Moves
from torchbnp.inference.mcmc.results import NO_POSTERIOR, Draws, Trace
from torchbnp.inference.variational.streaming import StreamingVI
from torchbnp.kernels import draws
from torchbnp.posterior.components import Components

P = TypeVar("P", bound=Components)
Chains = dict[type, "type[Chain[Any]]"]  # by the kind of posterior


@dataclass(frozen=True)
class Sampler(Inference):
    """The settings of every sampler.

    Args:
        sweeps: sweeps in all, burn-in included.
        burn_in: sweeps that are not kept. None is half.
        thin: keep every ``thin``-th sweep after burn-in.
        keep_draws: store the kept sweeps in ``model.draws``. Traces are always stored, in
            ``model.trace``.
        init: "variational" starts from one streaming pass, "one" from a single component, and a
            fitted model from its components and its prior.
        alpha_prior: the (shape, rate) of a gamma prior on alpha, which is then sampled too.
        sample_prior: sample the values that the likelihood's prior leaves free, under its
            hyperprior. With False, or for a family that has none, they are fitted during burn-in,
            and the draws are conditional on that fit.
    """

    config_name: ClassVar[str]
    _chains: ClassVar[Chains]
    sweeps: int = 100
    burn_in: int | None = None
    thin: int = 1
    keep_draws: bool = False
    init: Any = "variational"
    alpha_prior: Sequence[float] | None = None
    sample_prior: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        whole("sweeps", self.sweeps)
        whole("thin", self.thin)
        flag("keep_draws", self.keep_draws)
        flag("sample_prior", self.sample_prior)
        if whole("burn_in", self.discarded, 0) >= self.sweeps:
            raise ValueError(f"burn_in is {self.burn_in}, which leaves none of the {self.sweeps} sweeps")
        if self.alpha_prior is not None:
            if not isinstance(self.alpha_prior, Sequence) or len(self.alpha_prior) != 2:
                raise ValueError(f"alpha_prior must be (shape, rate); got {self.alpha_prior!r}")
            alpha_prior = tuple(positive("alpha_prior", value) for value in self.alpha_prior)
            object.__setattr__(self, "alpha_prior", alpha_prior)
        start = getattr(self.init, "posterior", None)
        if isinstance(start, Components) and start.size:
            # Held apart from the fields, which are saved as JSON, and copied, since that model may
            # be fitted again.
            object.__setattr__(self, "_start", start.fork())
            object.__setattr__(self, "init", "variational")
        elif self.init not in ("variational", "one"):
            raise ValueError(f"init must be 'variational', 'one' or a fitted model; got {self.init!r}")

    @property
    def name(self) -> str:
        return self.config_name

    @property
    def discarded(self) -> int:
        if self.burn_in is None:
            return self.sweeps // 2
        return self.burn_in

    def _run(self, job: Job) -> None:
        chain_type = self._chains.get(type(job.posterior))
        if chain_type is None:
            raise ValueError(f"{type(self).__name__} does not serve {job.posterior.title}; use HybridGibbs")
        batch = job.hold_rows()
        with job.group.together():
            if (batch.weights != 1).any():
                raise ValueError(f"{type(self).__name__} does not take sample_weight; repeat rows, or use StreamingVI")
        sampling = "trace" in job.resumed
        if not sampling:
            self._prepare(job)
        chain = chain_type(job, self, batch)
        sweeps = Sweeps(job, self, chain)
        if sampling:
            sweeps.resume(job.resumed)
        else:
            chain.start(draws.generator(job.seed, job.group.rank, 2))
        run_rounds(job, sweeps)
        chain.finish(draws.generator(job.seed, 3))
        job.share_posterior()
        job.results.update(sweeps.results())
        with job.group.together():
            if job.results["trace"].stuck and job.group.rank == 0:
                warnings.warn(NO_POSTERIOR, stacklevel=2)

    def _prepare(self, job: Job) -> None:
        """Put into the posterior the components that the chain starts from, if there are any."""
        posterior = job.posterior
        start = getattr(self, "_start", None)
        if start is not None:
            if type(start) is not type(posterior) or start.width != posterior.width:
                raise ValueError("init must be a model of the same kind, fitted to data of the same width")
            posterior.family = start.family.fork().to(posterior.device)
            # The process and the seed stay this model's own.
            state = dict(start.fork().to(posterior.device).snapshot())
            for name, value in posterior.snapshot().items():
                if name.startswith(("process.", "seed")):
                    state[name] = value
            posterior.restore(state)
        elif self.init == "variational" and posterior.starting_passes:
            StreamingVI(passes=posterior.starting_passes)._run(job.quiet())
        posterior.n_seen = posterior.n_seen.new_tensor(job.total_rows)


class Chain(ABC, Generic[P]):
    """A Markov chain.

    The posterior holds the global state, equal on all ranks. The chain holds this rank's state.
    """

    local: ClassVar[tuple[str, ...]]  # the attributes that hold this rank's state, all tensors
    moves: ClassVar[type[Moves] | None] = None  # its exact splits and merges
    n_earlier = 0  # the first components, which earlier rows anchor for good (see ``continued``)
    posterior: P

    def __init__(self, job: Job, settings: Any, batch: Any):
        self.posterior = job.posterior  # type: ignore[assignment]
        self.group = job.group
        self.settings = settings
        self.total = Nodes(job.group).total
        if self.moves is None and getattr(settings, "split_merges", None):
            raise ValueError("split_merges serves mixtures and the HDP with group_ids; leave it out for this model")

    def agreed(self, make: Callable[[], Tensors]) -> Tensors:
        """What rank 0 draws, on every rank.

        Ranks that each drew from one seed could still round differently.
        """
        return self.group.broadcast(make() if self.group.rank == 0 else None)

    @abstractmethod
    def start(self, generator: Generator) -> None:
        """Draw a first state from the posterior's components, or from one if it has none."""

    @abstractmethod
    def sweep(self, index: int, generator: Generator) -> None:
        """One transition. ``generator`` is this rank's own."""

    @abstractmethod
    def resample_alpha(self, shape: float, rate: float, generator: Generator) -> None:
        """A transition of alpha under a gamma prior."""

    @abstractmethod
    def log_joint(self) -> float:
        """log p(data, assignments)."""

    @abstractmethod
    def assignments(self) -> Tensor:
        """This rank's assignments, as component ids."""

    @property
    def alpha(self) -> float:
        return self.posterior.process.alpha

    @property
    def has_free_concentrations(self) -> bool:
        return False

    def resample_concentrations(self, generator: Generator) -> None:
        """A transition of the concentrations that the user left out, if the process has any."""

    def adapt(self) -> None:
        """Learn the prior's free values, during burn-in."""
        self.posterior.adapt_prior()

    def finish(self, generator: Generator) -> None:
        """Leave the posterior ready for streaming updates."""


class Sweeps(Rounds):
    stage = "sweep"

    def __init__(self, job: Job, settings: Sampler, chain: Chain[Any]):
        self._job = job
        self._settings = settings
        self._chain = chain
        self._trace: list[list[float]] = []
        self._kept: list[Tensors] = []
        # Samplers move one row or split one component at a time. Where that cannot find the components, rows
        # that stay put are a sign of a trap and not of certainty, so their moves are followed.
        self._may_stick = job.engine is not None and not job.engine.grows_by_splits
        self._unmoved: Tensor | None = None  # (N,) each row's component id, or -1 if it has moved since burn-in

    def finished(self) -> bool:
        return len(self._trace) >= self._settings.sweeps

    def left(self) -> int:
        return self._settings.sweeps - len(self._trace)

    def advance(self) -> dict[str, float]:
        job = self._job
        settings = self._settings
        chain = self._chain
        index = len(self._trace)
        posterior = job.posterior
        generator = draws.generator(job.seed, index, job.group.rank, 4)
        if self._may_stick and self._unmoved is None and index >= settings.discarded:
            self._unmoved = chain.assignments()
        chain.sweep(index, generator)
        if chain.moves is not None:
            chain.moves(chain, index, generator).run()
        sampled = settings.sample_prior and posterior.family.has_hyperprior
        learning = posterior.adapts and (sampled or index < settings.discarded)
        if job.group.rank == 0:
            if learning and sampled:
                statistics = posterior.statistics
                posterior.family.resample_prior(statistics, statistics.sum(0), generator)
            elif learning:
                chain.adapt()
            if settings.alpha_prior is not None:
                shape, rate = settings.alpha_prior
                chain.resample_alpha(shape, rate, generator)
            if settings.sample_prior:
                chain.resample_concentrations(generator)
        if learning or settings.alpha_prior is not None or chain.has_free_concentrations:
            job.share_posterior()
        self._trace.append([chain.log_joint(), posterior.size, chain.alpha])
        if self._unmoved is not None:
            self._unmoved = self._unmoved.masked_fill(self._unmoved != chain.assignments(), -1)
        since_burn_in = index - settings.discarded
        if settings.keep_draws and since_burn_in >= 0 and since_burn_in % settings.thin == 0:
            self._kept.append({"assignments": chain.assignments().cpu(), **self._predictive_state()})
        return {"log_joint": self._trace[-1][0], "alpha": chain.alpha}

    def _predictive_state(self) -> Tensors:
        posterior = self._job.posterior
        return {
            **posterior.predictive_state(),
            **{f"family.{name}": v for name, v in posterior.family.snapshot().items()},
        }

    def state(self) -> Tensors:
        local = {name: getattr(self._chain, name) for name in self._chain.local}
        if self._unmoved is not None:
            local["unmoved"] = self._unmoved
        for index, draw in enumerate(self._kept):
            for name, value in draw.items():
                local[f"draw.{index}.{name}"] = value
        state = {"trace": torch.tensor(self._trace, dtype=torch.float64)}
        for rank, packed in enumerate(self._job.group.gather_packed(local)):
            state[f"rank.{rank}"] = packed
        return state

    def resume(self, state: Tensors) -> None:
        group = self._job.group
        ranks = sum(name.startswith("rank.") for name in state)
        if ranks != group.size:
            raise ValueError(f"the checkpoint holds a sampler's state for {ranks} rank(s), but there are {group.size}")
        self._trace = state["trace"].tolist()
        kept: dict[int, Tensors] = {}
        for name, value in group.unpack(state[f"rank.{group.rank}"]).items():
            if name.startswith("draw."):
                _, index, key = name.split(".", 2)
                if key == "assignments":
                    value = value.cpu()
                kept.setdefault(int(index), {})[key] = value
            elif name == "unmoved":
                self._unmoved = value
            else:
                setattr(self._chain, name, value)
        # Draws of an earlier release have no prior of their own; it was the one that the posterior
        # still holds.
        self._kept = [{**self._predictive_state(), **kept[draw]} for draw in sorted(kept)]

    def _is_stuck(self) -> bool:
        """Whether most rows of all ranks had one component in every sweep since burn-in."""
        if self._unmoved is None:
            return False
        unmoved_rows = self._job.group.reduce((self._unmoved >= 0).sum())
        return bool(2 * unmoved_rows > self._job.posterior.n_seen)

    def results(self) -> dict[str, Any]:
        settings = self._settings
        log_joint, size, alpha = torch.tensor(self._trace, dtype=torch.float64).T
        trace = Trace(log_joint, size.long(), alpha, settings.discarded, settings.thin, self._is_stuck())
        results: dict[str, Any] = {"trace": trace}
        if settings.keep_draws:
            results["draws"] = Draws(self._job.posterior.fork(), self._kept)
        return results
