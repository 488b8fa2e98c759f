"""The scikit-learn estimator. It needs the ``sklearn`` extra."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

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
        likelihood, alpha, discount, inference: as for ``DPMixture``.
        n_clusters: the level of the cluster tree, as far as there are components. None is automatic.
        random_state: an int or a ``RandomState``, which seeds ``fit`` and ``partial_fit``.

    Attributes:
        model_: the fitted ``DPMixture``.
        labels_: (N,) the clusters of the rows last learned from.
        n_clusters_, n_components_: their numbers.
    """

    def __init__(
        self,
        likelihood: Family | str = "auto",
        alpha: float = 1.0,
        discount: float = 0.0,
        inference: Inference | str | None = None,
        n_clusters: int | None = None,
        random_state: Any = None,
    ):
        self.likelihood = likelihood
        self.alpha = alpha
        self.discount = discount
        self.inference = inference
        self.n_clusters = n_clusters
        self.random_state = random_state

    def __getstate__(self) -> dict[str, Any]:
        # Our families and algorithms are pickled as their settings, so that their classes may move.
        state = dict(super().__getstate__())
        if isinstance(self.likelihood, Family) and not is_users(self.likelihood):
            state["likelihood"] = registry.describe(self.likelihood)
        if isinstance(self.inference, Inference) and not is_users(self.inference):
            state["inference"] = describe_algorithm(self.inference)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(state["likelihood"], dict):
            self.likelihood = registry.rebuild(state["likelihood"])
        if isinstance(state["inference"], dict):
            self.inference = resolve(state["inference"]["name"], **state["inference"]["settings"])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        family = self.likelihood
        if isinstance(family, str) and family != "auto":
            family = registry.named(family)
        tags.input_tags.sparse = getattr(family, "accepts_sparse", False)
        return tags

    def _rows(self, X: Any, *, reset: bool) -> Any:
        sparse = "csr" if self.__sklearn_tags__().input_tags.sparse else False
        return validate_data(self, X, reset=reset, accept_sparse=sparse, dtype=[np.float64, np.float32])

    def _new_model(self) -> DPMixture:
        return DPMixture(self.likelihood, self.alpha, self.discount, inference=self.inference)

    def _seed(self) -> int | None:
        return None if self.random_state is None else int(check_random_state(self.random_state).randint(2**31))

    def _take(self, model: DPMixture, X: Any) -> Self:
        self.model_ = model.cut(None if self.n_clusters is None else min(self.n_clusters, model.n_components))
        self.n_clusters_ = model.n_clusters
        self.n_components_ = model.n_components
        self.labels_ = model.predict(X).numpy()
        return self

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from (N, D) rows, starting afresh."""
        X = self._rows(X, reset=True)
        return self._take(self._new_model().fit(X, sample_weight=sample_weight, seed=self._seed(), progress=False), X)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Make one streaming update with (N, D) rows."""
        first = not hasattr(self, "model_")
        X = self._rows(X, reset=first)
        model = self._new_model() if first else self.model_
        if first:
            model._stream_seed = self._seed() or 0
        return self._take(model.partial_fit(X, sample_weight=sample_weight), X)

    def _ask(self, method: str, X: Any) -> np.ndarray:
        check_is_fitted(self, "model_")
        return getattr(self.model_, method)(self._rows(X, reset=False)).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """Each row's cluster: (N,)."""
        return self._ask("predict", X)

    def predict_proba(self, X: Any) -> np.ndarray:
        """(N, n_clusters_)."""
        return self._ask("predict_proba", X)

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log predictive density: (N,)."""
        return self._ask("log_prob", X)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log predictive density."""
        return float(self.score_samples(X).mean())
