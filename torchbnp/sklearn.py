"""The scikit-learn estimator. It needs the ``sklearn`` extra."""

import itertools
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from torchbnp.clusters.state import checked_level
from torchbnp.families import registry
from torchbnp.families.base import Family
from torchbnp.inference.algorithms import resolve
from torchbnp.inference.job import Inference
from torchbnp.models.mixture import DPMixture
from torchbnp.models.pickling import is_users
from torchbnp.models.stored import describe_algorithm

__all__ = ["DPClustering"]


class DPClustering(ClusterMixin, BaseEstimator):
    """``DPMixture`` with NumPy in and out.

    Args:
        likelihood, alpha, discount, inference, missing: as for ``DPMixture``.
        n_clusters: the level of the cluster tree, as far as there are components. None is automatic, and
            a pair (fewest, most) picks the best level in that range.
        random_state: an int or a ``RandomState``, which seeds ``fit`` and ``partial_fit``.
        min_cluster_size: groups of fewer rows join their neighbours.

    Attributes:
        model_: the fitted ``DPMixture``.
        labels_: (N,) the clusters of the rows last learned from.
        n_clusters_, n_components_: their numbers.
    """

    model_: DPMixture
    _labels: dict[int, int]  # by cluster id
    _level: tuple[Any, Any]  # the settings of the last cut

    def __init__(
        self,
        likelihood: Family | str = "auto",
        alpha: float = 1.0,
        discount: float = 0.0,
        inference: Inference | str | None = None,
        n_clusters: int | tuple[int, int] | None = None,
        random_state: Any = None,
        *,
        min_cluster_size: int | None = None,
        missing: str = "error",
    ):
        self.likelihood = likelihood
        self.alpha = alpha
        self.discount = discount
        self.inference = inference
        self.n_clusters = n_clusters
        self.random_state = random_state
        self.min_cluster_size = min_cluster_size
        self.missing = missing

    def __getstate__(self) -> dict[str, Any]:
        # Our families and algorithms are pickled as their settings, so that their classes may move.
        state = dict(super().__getstate__())
        if isinstance(self.likelihood, Family) and not is_users(self.likelihood):
            state["likelihood"] = registry.describe(self.likelihood)
        if isinstance(self.inference, Inference) and not is_users(self.inference):
            state["inference"] = describe_algorithm(self.inference)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"min_cluster_size": None, "missing": "error", **state})
        if "model_" in state and "_labels" not in state:  # as the releases pickled it
            self._labels = {cluster: label for label, cluster in enumerate(self.model_.cluster_ids.tolist())}
            self._level = (self.n_clusters, None)
        if isinstance(state["likelihood"], dict):
            self.likelihood = registry.rebuild(state["likelihood"])
        if isinstance(state["inference"], dict):
            self.inference = resolve(state["inference"]["name"], **state["inference"]["settings"])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        family = self.likelihood
        if isinstance(family, str) and family != "auto":
            family = registry.named(family)
        tags.input_tags.sparse = getattr(family, "accepts_sparse", True)
        tags.input_tags.allow_nan = self.missing == "marginalize"
        return tags

    def _rows(self, X: Any, *, reset: bool) -> Any:
        tags = self.__sklearn_tags__().input_tags
        return validate_data(
            self,
            X,
            reset=reset,
            accept_sparse="csr" if tags.sparse else False,
            dtype=[np.float64, np.float32],
            ensure_all_finite="allow-nan" if tags.allow_nan else True,
        )

    def _new_model(self) -> DPMixture:
        return DPMixture(self.likelihood, self.alpha, self.discount, inference=self.inference, missing=self.missing)

    def _seed(self) -> int | None:
        return None if self.random_state is None else int(check_random_state(self.random_state).randint(2**31))

    def _settle(self, model: DPMixture) -> None:
        """Cut at the level asked for, if that has changed or the model has only now enough components for it."""
        level = (self.n_clusters, self.min_cluster_size)
        wanted = self.n_clusters
        if isinstance(wanted, Integral):
            wanted = (wanted, wanted)
        asked = checked_level(wanted, self.min_cluster_size)
        is_the_same = model is getattr(self, "model_", None) and level == self._level
        if not is_the_same or model.n_clusters < min(asked.fewest, model.n_components):
            model._cut(asked)
        self._level = level

    def _take(self, model: DPMixture, X: Any) -> Self:
        ids = model.cluster_ids.tolist()
        earlier = self._labels if model is getattr(self, "model_", None) else {}
        labels = {cluster: label for cluster, label in earlier.items() if cluster in ids or self.n_clusters is None}
        # With a fixed number of clusters, the label of one that has gone must serve again.
        taken = set(labels.values())
        free = (label for label in itertools.count() if label not in taken)
        self._labels = labels | {cluster: next(free) for cluster in ids if cluster not in labels}
        self.model_ = model
        self.n_clusters_ = model.n_clusters
        self.n_components_ = model.n_components
        self.labels_ = self._cluster_labels()[model.predict(X).numpy()]
        return self

    def _cluster_labels(self) -> np.ndarray:
        """The label of each of the model's clusters. One that an edit of ``model_`` has made gets the next."""
        ids = self.model_.cluster_ids.tolist()
        later = itertools.count(max(self._labels.values()) + 1)
        return np.array([self._labels[cluster] if cluster in self._labels else next(later) for cluster in ids])

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, known_labels: Any = None) -> Self:
        """Learn from (N, D) rows, starting afresh. ``y`` is ignored; (N,) ``known_labels`` are as for ``DPMixture``."""
        X = self._rows(X, reset=True)
        model = self._new_model().fit(X, sample_weight=sample_weight, seed=self._seed(), progress=False)
        self._settle(model)
        if known_labels is not None:
            model.add_known_labels(X, known_labels)
        return self._take(model, X)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None, known_labels: Any = None) -> Self:
        """Make one streaming update with (N, D) rows. Clusters keep their labels, and new ones get the next."""
        first = not hasattr(self, "model_")
        X = self._rows(X, reset=first)
        model = self._new_model() if first else self.model_
        if first:
            model._stream_seed = self._seed() or 0
        self._settle(model.partial_fit(X, sample_weight=sample_weight, known_labels=known_labels))
        return self._take(model, X)

    def _ask(self, method: str, X: Any) -> np.ndarray:
        check_is_fitted(self, "model_")
        return getattr(self.model_, method)(self._rows(X, reset=False)).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """Each row's cluster: (N,)."""
        positions = self._ask("predict", X)
        return self._cluster_labels()[positions]

    def predict_proba(self, X: Any) -> np.ndarray:
        """(N, n_clusters_), with a column for each label. A label whose cluster has gone adds a column of zeros."""
        by_position = self._ask("predict_proba", X)
        labels = self._cluster_labels()
        probabilities = np.zeros((len(by_position), labels.max() + 1), by_position.dtype)
        probabilities[:, labels] = by_position
        return probabilities

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log predictive density: (N,)."""
        return self._ask("log_prob", X)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log predictive density."""
        return float(self.score_samples(X).mean())
