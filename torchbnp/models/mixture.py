"""The Dirichlet and Pitman-Yor process mixture."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchbnp._checks import whole
from torchbnp._source import Source
from torchbnp._state import Tensors
from torchbnp.clusters.calibration import Judged
from torchbnp.clusters.flow import Flow
from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.families import screening
from torchbnp.families.base import Family, Sample
from torchbnp.families.choice import choose_family
from torchbnp.families.traits import learns_units
from torchbnp.inference.job import Inference
from torchbnp.inference.variational.streaming import StreamingVI
from torchbnp.io import encoders
from torchbnp.io.batches import keeps_order
from torchbnp.io.dataset import Annotations
from torchbnp.io.sources import Matrix
from torchbnp.kernels import draws, sparse
from torchbnp.models import warm_up
from torchbnp.models.copies import as_usual_rows, usual_copies
from torchbnp.models.frozen import FrozenMixture
from torchbnp.models.steered import SteeredModel
from torchbnp.models.stored import eager
from torchbnp.models.unit_rows import UnitRows, unit_rows
from torchbnp.posterior.mixture import Mixture
from torchbnp.posterior.scorer import Scorer, Scores
from torchbnp.posterior.tempering import UNTEMPERED, Tempering
from torchbnp.priors.pitman_yor import PitmanYor
from torchbnp.report.protocol import Assignment, ModelView


class DPMixture(SteeredModel):
    """A mixture with as many components as the data supports, grouped into clusters.

    Components model the density, and a cluster that is not Gaussian takes several. Clusters are groups of
    components, at the best of the ``levels`` of a tree.

    Args:
        likelihood: "auto", a family such as ``Gaussian()``, or a family's name.
        alpha: the concentration. Larger values favour more components.
        discount: above 0, a Pitman-Yor process, whose component sizes follow a power law.
        inference: the algorithm that ``fit`` uses by default, and the settings of ``partial_fit``.
        missing: "error" refuses NaN. "marginalize" takes NaN for a cell that was not observed.
        metric: "cosine" scales every row to unit length first, so that only its direction counts.
        encoder: what embeds texts: "wordllama", or the name or folder of a sentence-transformers model.
    """

    _kind = "DPMixture"
    _accepts_categories = True
    alpha: float
    discount: float
    missing: str
    metric = "euclidean"
    encoder = encoders.DEFAULT

    _scores_in_threads = True

    def __init__(
        self,
        likelihood: Family | str = "auto",
        alpha: float = 1.0,
        discount: float = 0.0,
        *,
        inference: Inference | str | None = None,
        missing: str = "error",
        metric: str = "euclidean",
        encoder: str | os.PathLike[str] = encoders.DEFAULT,
    ):
        if missing not in ("error", "marginalize"):
            raise ValueError(f"missing must be 'error' or 'marginalize'; got {missing!r}")
        if metric not in ("euclidean", "cosine"):
            raise ValueError(f"metric must be 'euclidean' or 'cosine'; got {metric!r}")
        self.__dict__.update(alpha=alpha, discount=discount, missing=missing, metric=metric)
        self.__dict__["encoder"] = encoders.checked_name(encoder)
        super().__init__(likelihood, inference)

    def _forget(self) -> None:
        super()._forget()
        self._early = warm_up.EarlyRows.blank()
        self._early_is_shared = False

    def _rebuild(self, state: Tensors, ready_made: Mapping[str, Any]) -> None:
        self.__dict__.update(metric="euclidean", encoder=encoders.DEFAULT)  # which formats 1 and 2 do not state
        super()._rebuild(state, ready_made)

    def _prior_settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("alpha", "discount", "missing", "metric", "encoder")}

    @property
    def _encoder(self) -> str | None:
        return self.encoder

    def _open(
        self, data: Any, annotations: Annotations, group: Group, *, fresh: bool, one_batch: bool = False
    ) -> Source:
        source = super()._open(data, annotations, group, fresh=fresh, one_batch=one_batch)
        if self.metric != "cosine":
            return source
        if any(self._layout.categories):
            raise DataError("metric='cosine' scales whole rows, which columns of categories do not allow")
        return UnitRows(source)

    def _by_block(self, data: Any, compute: Callable[[Tensor], Tensor], width: int) -> Tensor:
        if self.metric != "cosine":
            return super()._by_block(data, compute, width)
        return super()._by_block(data, lambda block: compute(unit_rows(block)), width)

    def _blank(self, family: Family) -> Mixture:
        if family.adds_up:
            raise ValueError(f"the likelihood {type(family).__name__} is for the feature models, not for mixtures")
        return Mixture(family, PitmanYor(self.alpha, self.discount))

    def _choose_family(self, sample: Sample | None) -> Family:
        if sample is not None and self._accepts_missing and not isinstance(self._inference, StreamingVI):
            raise ValueError(f"{type(self._inference).__name__} does not serve missing='marginalize'; use StreamingVI")
        return choose_family(self._template, sample, missing=self._accepts_missing)

    @property
    def _accepts_missing(self) -> bool:  # type: ignore[override]
        return self.missing == "marginalize"

    def _calibrated(self, sample: Sample, source: Source, group: Group) -> Mixture:
        if not learns_units(self._template) or sample.total(sample.weights.new_tensor(sparse.is_sparse(sample.x))):
            return super()._calibrated(sample, source, group)
        posterior = super()._calibrated(screening.without_wild_rows(sample), source, group)
        if isinstance(self._inference, StreamingVI):
            posterior.copies = posterior.copies.new_tensor(usual_copies(sample, source, group))
        return posterior

    @property
    def counts(self) -> Tensor:
        """The weight of the rows in each component: (K,)."""
        return self._fitted().counts * self.posterior.copies

    @property
    def weights(self) -> Tensor:
        """The components' expected shares of the rows, which sum to 1: (K,)."""
        posterior = self._fitted()
        return posterior.process.log_seating(posterior.counts)[:-1].softmax(0)

    def log_prob(self, x: Any, *, exact: bool = False) -> Tensor:
        """The log posterior predictive density, a new component's share included: (N, D) to (N,).

        Among hundreds of Gaussian components, those that each add under a thousandth to a row's density are left out,
        which can only lower the result. ``exact`` sums them all.
        """
        return self._from_scores(x, lambda scores: scores.joint.logsumexp(1), exact=exact)

    def forward(self, x: Any) -> Tensor:
        """Log responsibilities: (N, D) to (N, n_components)."""
        return self._from_scores(x, lambda scores: scores.joint[:, :-1].log_softmax(1), exact=True)

    def predict_proba(self, x: Any, level: str = "cluster") -> Tensor:
        """(N, D) to (N, n_clusters): about how likely a row is to be in each cluster if the model were fitted again.

        With ``level="component"``, the model's own (N, n_components) responsibilities.
        """
        labels, size, tempering = self._groups(level)
        return self._from_scores(x, lambda scores: scores.by_group(labels, size, tempering), listed=tempering.listed)

    def predict(self, x: Any, level: str = "cluster") -> Tensor:
        """Each row's likeliest cluster, or with ``level="component"`` its likeliest component: (N, D) to (N,)."""
        labels, size, _ = self._groups(level)  # tempering never changes the winner
        return self._from_scores(x, lambda scores: scores.best_group(labels, size)[1])

    def fit_predict(self, data: Any, inference: Inference | str | None = None, **options: Any) -> Tensor:
        """``fit``, with its options, and then each of the (N, D) rows' cluster: (N,)."""
        if isinstance(data, Iterator) or not keeps_order(data):
            raise DataError("fit_predict reads the rows again in their order, which this data does not allow; use fit")
        return self.fit(data, inference, **options).predict(data)

    def assign(self, x: Any) -> Assignment:
        labels, size, tempering = self._groups("cluster")
        is_calibrated = self._calibration.is_known

        def columns(scores: Scores, judged: Judged) -> Tensor:
            probability, label = scores.best_group(labels, size, tempering)
            elsewhere = labels[scores.components] != label[:, None]
            place = scores.joint[:, :-1].masked_fill(elsewhere, -torch.inf).argmax(1, keepdim=True)
            component = scores.components.gather(1, place)[:, 0]
            density = scores.joint.logsumexp(1)
            outlier = self._are_outliers(scores, judged)
            novelty = self._calibration.novelty(judged.score) if is_calibrated else density
            return torch.stack([label, probability, density, outlier, component, novelty], 1)

        label, probability, density, outlier, component, novelty = self._from_judged(x, columns).T
        ids = self.cluster_ids.to(label.device)[label.long()]
        assignment = Assignment(label.long(), ids, probability, density, outlier.bool(), component.long())
        return assignment._replace(novelty=novelty) if is_calibrated else assignment

    def impute(self, x: Any) -> Tensor:
        """(N, D) rows with each NaN replaced by its predictive mean, or in a category by the likeliest code."""
        posterior = self._fitted()
        family = posterior.family

        def fill(block: Tensor) -> Tensor:
            log_shares = posterior.log_joint(family.encode(block))[:, :-1].log_softmax(1)
            return family.imputer().impute(block, posterior.statistics, log_shares)

        return self._by_block(x, fill, posterior.size)

    def clustering_loss(self, x: Tensor) -> Tensor:
        """A scalar whose gradient pulls each of (N, D) rows toward the components that are responsible for it.

        It is the mean of ``-log_prob(x) / D``. Alone it is least when all rows coincide, so add it to another loss.
        """
        return -self.log_prob(x).mean() / int(self.posterior.width)

    def freeze(self) -> FrozenMixture:
        """A copy for serving, at the cut in use, that ``torch.export``, ``torch.compile`` and ``vmap`` can trace.

        It maps (..., D) rows to their (...) clusters, (..., n_clusters) probabilities and (...) log densities.
        """
        with torch.inference_mode(False), torch.no_grad():
            frozen = FrozenMixture(
                self._fitted(), self.component_clusters, self.cluster_ids, self._tempering, self.metric
            )
        frozen.cluster_names = self.cluster_names
        return frozen

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Rows from the posterior predictive: (n, D)."""
        posterior = self._fitted()
        generator = draws.generator(torch.Generator().seed() if seed is None else whole("seed", seed, 0))
        labels = draws.choice(posterior.process.log_seating(posterior.counts).exp(), whole("n", n, 0), generator)
        return posterior.family.sample(posterior.with_prior(), labels, generator)

    def report_view(self) -> ModelView:
        impute = self.impute if self._accepts_missing else None
        return super().report_view()._replace(clustering=self, impute=impute, stability=self._stability)

    @eager
    def _from_scores(
        self, x: Any, reduce: Callable[[Scores], Tensor], *, exact: bool = False, listed: int = 0
    ) -> Tensor:
        scorer = Scorer(self._fitted()) if exact else self._clusters().scorer
        return self._by_block(x, lambda block: scorer(block, reduce, listed), scorer.width)

    def _density(self, posterior: Any, x: Any) -> Tensor:
        return self.log_prob(x) if posterior is self.posterior else super()._density(posterior, x)

    def _components_of(self, x: Tensor) -> Tensor:
        return self.predict(x, "component")

    def _groups(self, level: str) -> tuple[Tensor, int, Tempering]:
        """Each component's label at this level, how many labels there are, and how scores become probabilities."""
        if level == "component":
            return torch.arange(self._fitted().size, device=self.posterior.device), self.posterior.size, UNTEMPERED
        if level != "cluster":
            raise ValueError(f"level must be 'cluster' or 'component'; got {level!r}")
        return self.component_clusters, self.n_clusters, self._tempering

    def _update(self, source: Source, group: Group) -> None:
        source = as_usual_rows(source, float(self.posterior.copies), group)
        is_past_warm_up = self.posterior.size and not self._early.started_with
        with self._keeping_clusters(group) as flows:
            if is_past_warm_up or not self._needs_warm_up():
                super()._update(source, group)
            else:
                self._warm_up(source, group, flows)

    def _needs_warm_up(self) -> bool:
        return self.posterior.family.learns_scale and not self.posterior.family.accepts_sparse

    def _warm_up(self, source: Source, group: Group, flows: list[Flow]) -> None:
        """An update that keeps its rows, and starts again from all that are kept if those have grown enough."""
        with group.together():
            head = source.head(warm_up.MOST_ROWS, 0)
            is_whole = source.n_rows == (0 if head is None else head.x.shape[0])
        early = self._early.plus(head if is_whole else None)
        rows, partial_ranks = group.reduce(torch.tensor([len(early.x), not is_whole])).tolist()

        old = self.posterior
        enough = min(warm_up.rows_needed(int(old.width)), warm_up.GROWTH * early.started_with)
        if old.size and not partial_ranks and rows > self.n_seen and rows >= enough:
            again = Matrix(early.x.to(old.device), early.weights, 0, old.check)
            self._learn(self._begin(again, group, self._stream_seed, continuing=True))
            flows.append(warm_up.hand_on_ids(old, self.posterior, early.x, len(self._early.x), group))
        else:
            super()._update(source, group)
        if self.posterior is not old:
            early = early._replace(started_with=torch.tensor(rows))

        if partial_ranks or not self._needs_warm_up() or rows >= warm_up.rows_needed(int(self.posterior.width)):
            early = warm_up.EarlyRows.blank()
        self._early = early
        self._early_is_shared = group.size > 1

    def _extras(self) -> Tensors:
        # Rows that differ between ranks are left out, so that all ranks store the same model.
        early = warm_up.EarlyRows.blank() if self._early_is_shared else self._early
        return {**super()._extras(), **{f"early.{name}": value for name, value in early._asdict().items()}}

    def _take_extras(self, extras: Tensors) -> None:
        super()._take_extras(extras)
        self._early = warm_up.EarlyRows(*(extras[f"early.{name}"] for name in warm_up.EarlyRows._fields))
