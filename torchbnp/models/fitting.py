"""How every model is fitted: open the data, start or resume a job, and let the algorithm run it."""

import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchbnp._checks import whole
from torchbnp._source import Source
from torchbnp._state import Tensors
from torchbnp.distributed.group import Group
from torchbnp.engines import engine_for
from torchbnp.errors import DataError
from torchbnp.families import traits
from torchbnp.families.base import Family, Sample
from torchbnp.inference.algorithms import resolve
from torchbnp.inference.callback import Callback, Listeners
from torchbnp.inference.job import Inference, Job
from torchbnp.io.dataset import Annotations, Dataset
from torchbnp.io.layout import Layout, listed
from torchbnp.io.opening import open_data
from torchbnp.io.sources import Check
from torchbnp.io.tables import LATEST_RULES, ReadOptions
from torchbnp.kernels.devices import on_host
from torchbnp.models import checkpoints
from torchbnp.models.checkpoints import Checkpoints
from torchbnp.models.first_sample import first_sample
from torchbnp.models.stored import P, Stored, eager
from torchbnp.posterior.mixture import Mixture


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


class Fitting(Stored[P]):
    """The steps of ``fit`` and ``partial_fit``."""

    _is_learning = False
    _progress: bool | None = None  # as the last fit was told, for the bar of the encoder
    _stream_seed = 0  # of a model that partial_fit starts
    _grouped = False  # whether rows come with group ids
    _accepts_missing = False  # whether NaN cells pass the readers, as unobserved
    _accepts_categories = False  # whether columns may hold the codes of categories

    @property
    def _encoder(self) -> str | None:
        """What embeds texts, if this model learns from their vectors."""
        return None

    def _choose_family(self, sample: Sample | None) -> Family:
        """A copy of the user's family, or one that suits ``sample``."""
        raise NotImplementedError

    def _density(self, posterior: P, x: Any) -> Tensor:
        """The (N,) log densities of rows under ``posterior``, which is this model's or one of its draws."""
        raise NotImplementedError

    def row_check(self, data: Dataset) -> Check:
        """For the package's commands: the test that a fresh fit puts the rows of ``data`` to.

        Columns that this model cannot learn from are refused at once.
        """
        self._check_columns(data.layout)
        return self._blank(self._choose_family(None)).check

    @eager
    def _fit(
        self,
        data: Any,
        annotations: Annotations,
        inference: Inference | str | None,
        seed: int | None,
        process_group: ProcessGroup | Group | None,
        callbacks: Iterable[Callback | Callable[..., None]],
        progress: bool | None,
    ) -> Self:
        """Every fit, whether from Python or from a command."""
        if hasattr(inference, "__len__") and not isinstance(inference, str | Inference):
            raise ValueError(
                "the second argument of fit is the inference algorithm, and not labels: this model learns without "
                "them, so call fit(X). Labels that are known for some rows go to a DPMixture as known_labels=y"
            )
        group = self._group(process_group)
        callbacks = list(callbacks)
        keeper = next((callback for callback in callbacks if isinstance(callback, Checkpoints)), None)
        with self._transaction():
            with group.together():
                self._forget()
                self._inference = resolve(inference or self._default)
                self._progress = progress
            source = self._open(data, annotations, group, fresh=True)
            if keeper is None or keeper.latest is None:
                job = self._begin(source, group, seed)
            else:
                job = self._resume(keeper.latest, source, group)
            if keeper is not None:
                keeper.attach(self, job)
            self._learn(job, Listeners(self, callbacks, progress))
        return self

    def _group(self, process_group: ProcessGroup | Group | None) -> Group:
        if isinstance(process_group, Group):
            return process_group
        return Group(process_group, self.posterior.device)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        """Learn with no graph and no autocast, and undo everything on an error."""
        with (
            self._undone_on_error(),
            torch.inference_mode(False),
            torch.no_grad(),
            without_autocast(self.posterior.device),
        ):
            self._results = {}
            self._is_learning = True
            try:
                yield
            finally:
                self._is_learning = False
            self._stamp()

    def _read_options(self, expected: Layout | None = None, width: int = 0) -> ReadOptions:
        """What this model asks of the readers."""
        counts = traits.reads_counts(self._template)
        rules = LATEST_RULES if expected is None else self._rules
        options = ReadOptions(missing=self._accepts_missing, counts=counts, expected=expected, width=width, rules=rules)
        embeds = not counts and (expected is None or expected.signature is not None)
        return replace(options, encoder=self._encoder, progress=self._progress) if embeds else options

    def _check_columns(self, layout: Layout) -> None:
        if layout.categories and not self._accepts_categories:
            names = layout.names or range(len(layout.categories))
            refused = [name for name, n_codes in zip(names, layout.categories, strict=True) if n_codes]
            raise DataError(
                f"column {listed(refused)} holds categories, which only DPMixture learns from; leave it out"
            )

    def _open(
        self, data: Any, annotations: Annotations, group: Group, *, fresh: bool, one_batch: bool = False
    ) -> Source:
        """This rank's rows. A ``fresh`` start takes its columns from them, and otherwise they must be the model's."""
        if fresh:
            options = self._read_options()
        else:
            options = self._read_options(self._layout, int(on_host(self.posterior.width)))
        dataset = open_data(data, options, group, annotations, one_batch=one_batch)
        with group.together():
            if not fresh:
                return dataset.source(self.posterior.check)
            self._layout = dataset.layout
            self._rules = dataset.rules
            return dataset.source(self.row_check(dataset))

    def _calibrated(self, sample: Sample, source: Source, group: Group) -> P:
        posterior = self._blank(self._choose_family(sample)).to(group.device)
        posterior.calibrate(sample)
        return posterior

    def _begin(self, source: Source, group: Group, seed: int | None, *, continuing: bool = False) -> Job:
        """Start an empty posterior that suits the data."""
        if group.size > 1 and not self._inference.distributed:
            raise ValueError(
                f"{type(self._inference).__name__} runs on one process only; use StreamingVI or HybridGibbs"
            )
        seed = self._shared_seed(seed, group)
        sample, total_rows = first_sample(source, group, seed)
        sample = sample._replace(categories=self._layout.categories)
        posterior = self._calibrated(sample, source, group)
        posterior.seed = posterior.seed.new_tensor(seed)
        self.posterior = posterior
        self._describe()
        job = Job(posterior, source, group, seed, continuing, total_rows)
        job.share_posterior()
        return job

    def _shared_seed(self, seed: int | None, group: Group) -> int:
        """Rank 0's seed: the one given, or else the algorithm's, or else a fresh one."""
        if seed is None:
            seed = self._inference.default_seed
        if seed is None:
            seed = secrets.randbits(62)
        seed = whole("seed", seed, 0) % 2**63
        return int(group.broadcast({"seed": torch.tensor(seed)})["seed"])

    def _resume(self, checkpoint: Tensors, source: Source, group: Group) -> Job:
        """Take a checkpoint's posterior. Its clusters were those of an unfinished fit, so they are not kept."""
        layout = self._layout
        rules = self._rules
        self.load_state_dict(checkpoints.model_state(checkpoint))
        self._forget()
        self._layout = layout
        self._rules = rules
        total_rows = sum(group.gather_json(source.n_rows))
        job = Job(self.posterior, source, group, int(self.posterior.seed), total_rows=total_rows)
        job.resume(checkpoints.algorithm_state(checkpoint))
        return job

    def _learn(self, job: Job, listeners: Listeners | None = None) -> None:
        if isinstance(job.posterior, Mixture):
            job.engine = engine_for(job.posterior)
        if listeners is None:
            self._inference._run(job)
        else:
            with listeners.attached(job):
                self._inference._run(job)
        self._results = job.results
        if "draws" in job.results:
            job.results["draws"].density = self._density
        if not job.continuing:
            self._results["passes"] = round(job.rows / max(int(self.posterior.n_seen), 1))
            self._results["repeatable"] = job.source.repeatable and job.group.size == 1
            self._describe()

    def _update(self, source: Source, group: Group) -> None:
        before = int(on_host(self.posterior.n_seen))
        if not before:
            self._learn(self._begin(source, group, self._stream_seed, continuing=True))
            return
        seed = int(on_host(self.posterior.seed))
        self._learn(Job(self.posterior, source, group, seed, continuing=True, memo=self._memo))
        if int(on_host(self.posterior.n_seen)) == before:
            raise DataError("the batch has no rows")
