"""What all models share: fitting, streaming updates and saving."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.families import registry
from torchbnp.families.base import Family
from torchbnp.inference.algorithms import resolve
from torchbnp.inference.callback import Callback
from torchbnp.inference.job import Inference
from torchbnp.inference.mcmc.results import Draws, Trace
from torchbnp.inference.variational.streaming import StreamingVI
from torchbnp.io.arrays import as_matrix
from torchbnp.io.dataset import Annotations
from torchbnp.io.layout import Layout
from torchbnp.io.opening import open_data, read_matrix
from torchbnp.kernels import blocks, sparse, threads
from torchbnp.kernels.devices import on_host
from torchbnp.models import vocabulary
from torchbnp.models.fitting import Fitting, without_autocast
from torchbnp.models.stored import P, eager
from torchbnp.report.protocol import Assignment, ModelView

_TABLES = 4  # of scores that a thread holds at a time, all of which should stay in the cache


class Model(Fitting[P]):
    """A posterior, and the means to learn and query it."""

    _scores_in_threads = False  # whether blocks of rows may be scored at the same time

    def __init__(self, likelihood: Family | str, inference: Inference | str | None):
        super().__init__()
        if isinstance(likelihood, str) and likelihood != "auto":
            likelihood = registry.named(likelihood)
        if not isinstance(likelihood, Family | str):
            raise ValueError(f"likelihood must be 'auto' or a family such as Gaussian(); got {likelihood!r}")
        # Not a child module: the posterior holds the fitted copy, and the caller's object is never changed.
        self.__dict__["_template"] = likelihood
        self._default = resolve(inference or "streaming")
        self._inference = self._default
        self._forget()
        self.posterior = self._blank(self._choose_family(None))
        self._describe()

    @property
    def likelihood(self) -> Family | str:
        """The family in use, with its learned prior. Before fitting, what the constructor was given."""
        return self.posterior.family if self.n_seen else self._template

    @property
    def inference(self) -> Inference:
        """The algorithm of the last fit."""
        return self._inference

    @property
    def grouped(self) -> bool:
        """Whether rows come with ``group_ids``."""
        return self._grouped

    @property
    def n_components(self) -> int:
        return self.posterior.size

    @property
    def n_seen(self) -> int:
        """The number of rows learned from, whatever their weights."""
        return int(on_host(self.posterior.n_seen))

    @property
    def counts(self) -> Tensor:
        """The weight of the rows in each component: (K,)."""
        return self._fitted().counts.clone()

    @property
    def component_ids(self) -> Tensor:
        """(K,) ids that survive updates. In a split or a merge the larger component keeps its id."""
        return self._fitted().ids.clone()

    @property
    def elbo(self) -> float:
        """The variational bound on the log evidence of all rows seen, with all its constants."""
        return self._fitted().elbo()

    @property
    def trace(self) -> Trace | None:
        """After a sampler, its log joint, number of components and alpha at every sweep."""
        return self._results.get("trace")

    @property
    def draws(self) -> Draws | None:
        """After a sampler with ``keep_draws=True``, the kept sweeps. The model itself is the last sweep."""
        return self._results.get("draws")

    def fit(
        self,
        data: Any,
        inference: Inference | str | None = None,
        *,
        sample_weight: Any = None,
        seed: int | None = None,
        process_group: ProcessGroup | Group | None = None,
        callbacks: Iterable[Callback | Callable[..., None]] = (),
        progress: bool | None = None,
    ) -> Self:
        """Learn from ``data``, starting afresh. If that fails, the model stays as it was.

        Args:
            data: (N, D) rows as a tensor, array, DataFrame, sparse matrix or path, or an iterable of such batches.
                ``DPMixture`` and ``HDP`` take N texts too.
                Of a batch that is a tuple, the first item is used. Named columns are matched by name from then on.
            inference: an algorithm or its name. The default is the constructor's.
            sample_weight: (N,) weights. A weight of 2 counts a row twice.
            seed: makes a fit on one process repeatable.
            process_group: its ranks each pass their own shard, and all end with the same model.
            callbacks: ``Callback`` objects, or functions of the model and a ``Progress``. They run on rank 0.
            progress: show a progress bar. The default is to show one on a terminal.
        """
        return self._fit(data, Annotations(sample_weight), inference, seed, process_group, callbacks, progress)

    @eager
    def partial_fit(
        self,
        batch: Any,
        *,
        sample_weight: Any = None,
        process_group: ProcessGroup | Group | None = None,
        new_words: bool | Sequence[str] = False,
    ) -> Self:
        """Make one streaming update with (N, D) rows. A refused batch leaves the model as it was.

        The settings are those of the ``StreamingVI`` last given to the constructor or to ``fit``. With
        ``process_group`` every rank calls this, with its own rows or with none. For counts, ``new_words`` says that
        the columns which the model has not met are new words: True, or a list of them.
        """
        group = self._group(process_group)
        self._check_ranks(group)
        with self._transaction():
            if not isinstance(self._inference, StreamingVI):
                self._inference = self._default if isinstance(self._default, StreamingVI) else StreamingVI()
                self._describe()
            if new_words is not False:
                batch = vocabulary.grow(self, batch, new_words, group)
            source = self._open(batch, Annotations(sample_weight), group, fresh=not self.n_seen, one_batch=True)
            self._update(source, group)
        return self

    def assign(self, x: Any) -> Assignment:
        """Each of (N, D) rows' cluster, with all else that labels.csv says of it, from one scoring."""
        raise NotImplementedError

    def describe(
        self,
        x: Any,
        texts: Any = None,
        *,
        ids: Any = None,
        group_ids: Any = None,
        process_group: ProcessGroup | None = None,
        namer: Callable[[list[str], list[str]], str | None] | None = None,
    ) -> Any:
        """A ``pyarrow.Table`` that says what each cluster, topic or feature is among these rows, with a row for each.

        Args:
            x: anything that ``fit`` takes. It is read once, in bounded memory.
            texts: (N,) texts in the rows' order, which give names, keywords and examples. By default those of ``x``.
            ids: (N,) names of the rows.
            group_ids: (N,) for an HDP that was fitted with them.
            process_group: its ranks each pass their own shard, and all get the table of all rows.
            namer: ``namer(keywords, examples)`` returns a cluster's name, or None for the usual one. It is called on
                rank 0, once for each cluster that has rows and that you have not named.
        """
        from torchbnp.report import asking

        return asking.describe(self, x, texts, ids, group_ids, process_group, namer)

    def report(
        self,
        x: Any,
        texts: Any = None,
        *,
        ids: Any = None,
        group_ids: Any = None,
        image_shape: Sequence[int] | None = None,
        process_group: ProcessGroup | None = None,
        namer: Callable[[list[str], list[str]], str | None] | None = None,
    ) -> Any:
        """The page that a run saves as report.html. It shows in a notebook, and has ``html`` and ``save(path)``.

        ``image_shape``, (height, width) or (height, width, 3), shows rows as images. The rest is as for ``describe``.
        """
        from torchbnp.report import asking

        return asking.report(self, x, texts, ids, group_ids, process_group, image_shape, namer)

    def report_view(self) -> ModelView:
        """What the package's reports and commands need beyond the public members. Its fields may change."""
        width = int(self.posterior.width)
        has_columns = width or self._layout != Layout()
        options = self._read_options(self._layout if has_columns else None, width)
        return ModelView(
            kind=self._kind,
            noun="cluster",
            layout=self._layout,
            width=width,
            family=self.posterior.family,
            read_options=options,
            passes=self._results.get("passes"),
            could_read_again=self._results.get("repeatable", False),
            read_rows=self._checked,
            open_data=lambda data: open_data(data, options),
            rows_of=lambda dataset: dataset.source(self._fitted().check),
            held_out=self._held_out,
            profiles=self._profiles,
        )

    def _profiles(self) -> Tensor:
        """What each component looks like as a row: (K, D)."""
        raise NotImplementedError

    def _held_out(self, x: Tensor) -> float:
        """The mean log density by which held-out rows are judged."""
        if self.draws is not None:
            return float(self.draws.log_prob(x).double().mean())
        return float(self._density(self.posterior, x).double().mean())

    def _checked(self, data: Any) -> Tensor:
        """``data`` as (N, D) rows that the fitted model can take."""
        options = self._read_options(self._layout, int(on_host(self._fitted().width)))
        x = as_matrix(read_matrix(data, options), options.width, missing=options.missing)
        if not x.shape[0]:
            raise DataError("the data has no rows")
        self.posterior.check(x)
        return x

    @eager
    def _by_block(self, data: Any, compute: Callable[[Tensor], Tensor], width: int) -> Tensor:
        """Apply ``compute`` to checked rows, in blocks that suit ``width`` results a row.

        The result is on the input's device, and a real one is float64 for float64 input and float32 otherwise.
        """
        posterior = self._fitted()
        x = self._checked(data)
        dtype = torch.float64 if x.dtype == torch.float64 else torch.float32

        def of_block(block: slice) -> Tensor:
            result = compute(sparse.take(x, block).to(posterior.device))
            return result.to(x.device, dtype if result.is_floating_point() else result.dtype)

        shared = self._scores_in_threads and x.is_cpu and posterior.device.type == "cpu"
        if shared:
            width *= _TABLES
        with without_autocast(posterior.device):
            return threads.joined(of_block, blocks.of_rows(x, width, min(x.shape[1], 1024)), shared=shared)

    def extra_repr(self) -> str:
        return f"n_components={self.n_components}, n_seen={self.n_seen}"
