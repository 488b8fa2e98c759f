"""Latent feature models: each row is a sum of an unknown number of features."""

import copy
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from torchbnp.families import traits
from torchbnp.families.base import Family, Sample
from torchbnp.families.linear_gaussian import LinearGaussian
from torchbnp.families.linear_poisson import LinearPoisson
from torchbnp.inference.job import Inference
from torchbnp.models.base import Model
from torchbnp.posterior.latent_features import BinaryFeatures, CountFeatures, Features
from torchbnp.priors.beta import BetaProcess, GammaProcess
from torchbnp.report.protocol import Assignment, ModelView

F = TypeVar("F", bound=Features)

_USES, _PROBABILITIES, _LOG_DENSITY = range(3)  # the results of ``Features.explain``


class FeatureModel(Model[F]):
    _family: ClassVar[type[Family]]

    def __init__(self, alpha: float, c: float, likelihood: Family | str, inference: Inference | str):
        self.__dict__.update(alpha=alpha, c=c)
        super().__init__(self._family() if likelihood == "auto" else likelihood, inference)

    def _prior_settings(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "c": self.c}

    def _choose_family(self, sample: Sample | None) -> Family:
        return copy.deepcopy(traits.require_kind(self._template, self._family, self._kind))

    @property
    def components(self) -> Tensor:
        """The features' posterior means: (K, D)."""
        return self._fitted().means

    def report_view(self) -> ModelView:
        return super().report_view()._replace(noun="feature")

    def _profiles(self) -> Tensor:
        return self.components

    def _explained(self, x: Any, part: int, posterior: F | None = None) -> Tensor:
        """One ``part`` of what ``explain`` gives, under this model's posterior or another."""
        features = posterior or self._fitted()
        return self._by_block(x, lambda block: features.explain(block.double())[part], features.size)

    def forward(self, x: Any) -> Tensor:
        """How much each row uses each feature: (N, D) to (N, K)."""
        return self._explained(x, _USES)

    def predict_proba(self, x: Any) -> Tensor:
        """The probability that each row uses each feature: (N, K)."""
        return self._explained(x, _PROBABILITIES)

    def predict(self, x: Any) -> Tensor:
        """Whether each row uses each feature: (N, K) booleans."""
        return self.predict_proba(x) > 0.5

    def reconstruct(self, x: Any) -> Tensor:
        """The sum of each row's features: (N, D)."""
        uses = self(x)
        return uses @ self.components.to(uses)

    def log_prob(self, x: Any) -> Tensor:
        """A lower bound on each row's log predictive density, from the features already found: (N,)."""
        return self._explained(x, _LOG_DENSITY)

    def _density(self, posterior: F, x: Any) -> Tensor:
        return self._explained(x, _LOG_DENSITY, posterior)

    def assign(self, x: Any) -> Assignment:
        posterior = self._fitted()
        lengths = posterior.means.norm(dim=1)

        def columns(block: Tensor) -> Tensor:
            uses, chances, density = posterior.explain(block.double())
            strengths = (chances > 0.5) * uses * lengths
            # A first column that is barely above zero wins for rows that use no feature, which get -1.
            strongest = torch.nn.functional.pad(strengths, (1, 0), value=1e-300).argmax(1) - 1
            return torch.column_stack([strongest, density, uses.round()])

        found = self._by_block(x, columns, posterior.size)
        return Assignment(found[:, 0].long(), log_density=found[:, 1], amounts=found[:, 2:].long())


class IBP(FeatureModel[BinaryFeatures]):
    """The Indian buffet process with a linear-Gaussian likelihood.

    Args:
        alpha: the number of features that a row is expected to have.
        c: the concentration. With a larger one, rows share fewer of their features.
        likelihood: a ``LinearGaussian``, to fix the noise or the features' size.
        inference: the algorithm that ``fit`` uses by default, and the settings of ``partial_fit``.
    """

    _kind = "IBP"
    _family = LinearGaussian

    def __init__(
        self,
        alpha: float = 1.0,
        c: float = 1.0,
        *,
        likelihood: Family | str = "auto",
        inference: Inference | str | None = None,
    ):
        super().__init__(alpha, c, likelihood, inference or "streaming")

    def _blank(self, family: Family) -> BinaryFeatures:
        return BinaryFeatures(family, BetaProcess(**self._prior_settings()))


class GammaPoisson(FeatureModel[CountFeatures]):
    """Features of counts, which a row may use several times (Titsias 2007). It is fitted by ``HybridGibbs``.

    Args:
        alpha, c: a row is expected to make alpha / c uses of features in all.
        likelihood: a ``LinearPoisson``, to fix its prior.
        inference: the sampler's settings.
    """

    _kind = "GammaPoisson"
    _family = LinearPoisson

    def __init__(
        self,
        alpha: float = 1.0,
        c: float = 1.0,
        *,
        likelihood: Family | str = "auto",
        inference: Inference | str | None = None,
    ):
        super().__init__(alpha, c, likelihood, inference or "hybrid")

    def _blank(self, family: Family) -> CountFeatures:
        return CountFeatures(family, GammaProcess(**self._prior_settings()))
