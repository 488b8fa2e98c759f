"""The Dirichlet and Pitman-Yor process mixture."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchbnp._checks import whole
from torchbnp._source import Batch, Source
from torchbnp._state import Tensors
from torchbnp.distributed.group import Group
from torchbnp.families.base import Family, Sample
from torchbnp.families.choice import choose_family
from torchbnp.inference.job import Inference
from torchbnp.inference.variational.streaming import StreamingVI
from torchbnp.io.sources import Matrix
from torchbnp.kernels import draws
from torchbnp.models import warm_up
from torchbnp.models.base import without_autocast
from torchbnp.models.components import ComponentModel
from torchbnp.models.tree.clusters import Memory, name_clusters, tree_of
from torchbnp.models.tree.linkage import Tree
from torchbnp.posterior.mixture import Mixture
from torchbnp.priors.pitman_yor import PitmanYor


class _Clusters(NamedTuple):
    statistics: Tensor  # of the posterior that these clusters were made from
    tree: Tree
    cut: int
    memory: Memory


class DPMixture(ComponentModel[Mixture]):
    """A mixture with as many components as the data supports, grouped into clusters.

    Components model the density, and a cluster that is not Gaussian takes several. Clusters are the groups of
    components that no valley of the density separates.

    Args:
        likelihood: "auto", a family such as ``Gaussian()``, or a family's name.
        alpha: the concentration. Larger values favour more components.
        discount: above 0, a Pitman-Yor process, whose component sizes follow a power law.
        inference: the algorithm that ``fit`` uses by default, and the settings of ``partial_fit``.
        missing: "error" refuses NaN. "marginalize" takes NaN for a cell that was not observed.
    """

    _kind = "DPMixture"
    _accepts_categories = True
    alpha: float
    discount: float
    missing: str

    def __init__(
        self,
        likelihood: Family | str = "auto",
        alpha: float = 1.0,
        discount: float = 0.0,
        *,
        inference: Inference | str | None = None,
        missing: str = "error",
    ):
        if missing not in ("error", "marginalize"):
            raise ValueError(f"missing must be 'error' or 'marginalize'; got {missing!r}")
        self.__dict__.update(alpha=alpha, discount=discount, missing=missing)
        super().__init__(likelihood, inference)

    def _forget(self) -> None:
        super()._forget()
        self._cut = 0  # automatic
        self._clusters: _Clusters | None = None  # made when first asked for
        self._memory, self._early = Memory.blank(), warm_up.EarlyRows.blank()
        self._early_is_shared = False

    def _prior_settings(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "discount": self.discount, "missing": self.missing}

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

    @property
    def weights(self) -> Tensor:
        """The components' expected shares of the rows, which sum to 1: (K,)."""
        posterior = self._fitted()
        return posterior.process.log_seating(posterior.counts)[:-1].softmax(0)

    @property
    def n_clusters(self) -> int:
        return len(self.cluster_ids) if self.posterior.size else 0

    @property
    def cluster_ids(self) -> Tensor:
        """(n_clusters,) ids that survive updates, so ``cluster_ids[labels]`` can be compared across time."""
        return self._current().memory.cluster_ids.unique().to(self.posterior.device)

    @property
    def component_clusters(self) -> Tensor:
        """The label of each component's cluster: (K,)."""
        return self._current().memory.cluster_ids.unique(return_inverse=True)[1].to(self.posterior.device)

    def cut(self, n_clusters: int | None = None) -> Self:
        """Use the level of the cluster tree that has ``n_clusters``, or with None the automatic one. No refit."""
        size = self._fitted().size
        if n_clusters is not None and whole("n_clusters", n_clusters) > size:
            raise ValueError(f"n_clusters is {n_clusters}, but the model has only {size} components")
        self._cut = int(n_clusters or 0)
        return self

    def log_prob(self, x: Any) -> Tensor:
        """The log posterior predictive density, a new component's share included: (N, D) to (N,)."""
        return self._density(self._fitted(), x)

    def forward(self, x: Any) -> Tensor:
        """Log responsibilities: (N, D) to (N, n_components)."""
        return self._from_joint(x, lambda joint: joint[:, :-1].log_softmax(1))

    def predict_proba(self, x: Any, level: str = "cluster") -> Tensor:
        """(N, D) to (N, n_clusters), or with ``level="component"`` to (N, n_components)."""
        return self._from_joint(x, self._probabilities(level))

    def predict(self, x: Any, level: str = "cluster") -> Tensor:
        """Each row's likeliest cluster, or with ``level="component"`` its likeliest component: (N, D) to (N,)."""
        probabilities = self._probabilities(level)
        return self._from_joint(x, lambda joint: probabilities(joint).argmax(1))

    def impute(self, x: Any) -> Tensor:
        """(N, D) rows with each NaN replaced by its predictive mean, or in a category by the likeliest code."""
        posterior, family = self._fitted(), self.posterior.family

        def fill(block: Tensor) -> Tensor:
            log_shares = posterior.log_joint(family.encode(block))[:, :-1].log_softmax(1)
            return family.impute(block, posterior.statistics, log_shares)

        return self._by_block(x, fill, posterior.size)

    def clustering_loss(self, x: Tensor) -> Tensor:
        """A scalar whose gradient pulls each of (N, D) rows toward the components that are responsible for it.

        It is the mean of ``-log_prob(x) / D``. Alone it is least when all rows coincide, so add it to another loss.
        """
        return -self.log_prob(x).mean() / int(self.posterior.width)

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Rows from the posterior predictive: (n, D)."""
        posterior = self._fitted()
        generator = draws.generator(torch.Generator().seed() if seed is None else whole("seed", seed, 0))
        labels = draws.choice(posterior.process.log_seating(posterior.counts).exp(), whole("n", n, 0), generator)
        return posterior.family.sample(posterior.with_prior(), labels, generator)

    def _from_joint(self, x: Any, reduce: Callable[[Tensor], Tensor]) -> Tensor:
        posterior = self._fitted()
        return self._by_block(
            x, lambda block: reduce(posterior.log_joint(posterior.family.encode(block))), posterior.size
        )

    def _probabilities(self, level: str) -> Callable[[Tensor], Tensor]:
        if level == "component":
            return lambda joint: joint[:, :-1].softmax(1)
        if level != "cluster":
            raise ValueError(f"level must be 'cluster' or 'component'; got {level!r}")
        members = torch.nn.functional.one_hot(self.component_clusters).double()
        return lambda joint: joint[:, :-1].softmax(1) @ members

    def _current(self) -> _Clusters:
        posterior, known = self._fitted(), self._clusters
        if known is not None and known.statistics is not posterior.statistics:
            known = None
        if known is None or known.cut != self._cut:
            with torch.inference_mode(False), without_autocast(posterior.device):
                tree = tree_of(posterior) if known is None else known.tree
                groups = torch.as_tensor(tree.groups(min(self._cut, posterior.size) or tree.automatic))
                known = _Clusters(posterior.statistics, tree, self._cut, name_clusters(posterior, groups, self._memory))
            self._clusters = known
        return known

    def _update(self, source: Source, group: Group) -> None:
        # Cluster ids that have been shown are the ones to keep.
        memory = self._memory if self._clusters is None else self._clusters.memory
        self._memory, self._clusters = Memory(**group.broadcast(memory._asdict())), None
        if (self.posterior.size and not self._early.started_with) or not self._needs_warm_up():
            super()._update(source, group)
            return
        with group.together():
            head = source.head(warm_up.rows_needed(2**31), 0)
            is_whole = source.n_rows == (0 if head is None else head.x.shape[0])
        early, old = self._early.plus(head if is_whole else None), self.posterior
        rows, partial = group.reduce(torch.tensor([len(early.x), not is_whole])).tolist()
        needed = warm_up.rows_needed(int(old.width))
        if not partial and old.size and rows > self.n_seen and rows >= min(needed, warm_up.GROWTH * early.started_with):
            rerun = Matrix(early.x.to(old.device), early.weights, 0, old.check)
            self._learn(self._begin(rerun, group, 0, continuing=True))
            warm_up.hand_on_ids(old, self.posterior, early.x, group)
        else:
            super()._update(source, group)
        if self.posterior is not old:
            early = early._replace(started_with=torch.tensor(rows))
        over = partial or rows >= warm_up.rows_needed(int(self.posterior.width))
        self._early, self._early_is_shared = warm_up.EarlyRows.blank() if over else early, group.size > 1

    def _needs_warm_up(self) -> bool:
        return self.posterior.family.learns_scale and not self.posterior.family.accepts_sparse

    def _extras(self) -> Tensors:
        memory = self._current().memory if self.posterior.size else self._memory
        # Rows that differ between ranks are left out, so that all ranks store the same model.
        early = warm_up.EarlyRows.blank() if self._early_is_shared else self._early
        return {
            **super()._extras(),
            "clusters.cut": torch.tensor(self._cut),
            **{f"clusters.{name}": value for name, value in memory._asdict().items()},
            **{f"early.{name}": value for name, value in early._asdict().items()},
        }

    def _take_extras(self, extras: Tensors) -> None:
        super()._take_extras(extras)
        self._cut = int(extras["clusters.cut"])
        self._memory = Memory(*(extras[f"clusters.{name}"] for name in Memory._fields))
        self._early = warm_up.EarlyRows(*(extras[f"early.{name}"] for name in warm_up.EarlyRows._fields))

    def _row_report(self, batch: Batch) -> Tensors:
        probabilities = self._probabilities("cluster")

        def columns(joint: Tensor) -> Tensor:
            best, label = probabilities(joint).max(1)
            return torch.stack([label, best, joint.logsumexp(1)], 1)

        label, best, density = self._from_joint(batch.x, columns).T
        ids = self.cluster_ids.to(label.device)[label.long()]
        return {"cluster": label.long(), "cluster_id": ids, "probability": best, "log_density": density}

    def _summary(self) -> dict[str, Any]:
        return {**super()._summary(), "n_clusters": self.n_clusters}
