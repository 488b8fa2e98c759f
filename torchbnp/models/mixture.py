"""The Dirichlet and Pitman-Yor process mixture."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbnp._checks import whole
from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.families.base import Family, Sample
from torchbnp.families.gaussian import Gaussian
from torchbnp.inference.job import Inference
from torchbnp.kernels import draws
from torchbnp.models.base import Model
from torchbnp.posterior.mixture import Mixture
from torchbnp.priors.pitman_yor import PitmanYor


class DPMixture(Model[Mixture]):
    """A mixture with as many components as the data supports.

    Args:
        likelihood: "auto", a family such as ``Gaussian()``, or a family's name.
        alpha: the concentration. Larger values favour more components.
        discount: above 0, a Pitman-Yor process, whose component sizes follow a power law.
        inference: the algorithm that ``fit`` uses by default, and the settings of ``partial_fit``.
    """

    _kind = "DPMixture"

    def __init__(
        self,
        likelihood: Family | str = "auto",
        alpha: float = 1.0,
        discount: float = 0.0,
        *,
        inference: Inference | str | None = None,
    ):
        self.__dict__.update(alpha=alpha, discount=discount)
        super().__init__(likelihood, inference)

    def _prior_settings(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "discount": self.discount}

    def _blank(self, family: Family) -> Mixture:
        return Mixture(family, PitmanYor(**self._prior_settings()))

    def _choose_family(self, sample: Sample | None) -> Family:
        return Gaussian() if isinstance(self._template, str) else copy.deepcopy(self._template)

    @property
    def weights(self) -> Tensor:
        """The components' expected shares of the rows, which sum to 1: (K,)."""
        posterior = self._fitted()
        return posterior.process.log_seating(posterior.counts)[:-1].softmax(0)

    @property
    def means(self) -> Tensor:
        """(K, D), in the data's units."""
        return self._fitted().family.means(self.posterior.statistics)

    @property
    def covariances(self) -> Tensor:
        """(K, D, D), in the data's units: the inverses of the expected precisions."""
        return self._fitted().family.covariances(self.posterior.statistics)

    def _from_joint(self, x: Any, reduce: Callable[[Tensor], Tensor]) -> Tensor:
        posterior = self._fitted()
        return self._by_block(
            x, lambda block: reduce(posterior.log_joint(posterior.family.encode(block))), posterior.size
        )

    def log_prob(self, x: Any) -> Tensor:
        """The log posterior predictive density, a new component's share included: (N, D) to (N,)."""
        return self._from_joint(x, lambda joint: joint.logsumexp(1))

    def _held_out(self, x: Tensor) -> float:
        return float(self.log_prob(x).double().mean())

    def forward(self, x: Any) -> Tensor:
        """Log responsibilities: (N, D) to (N, n_components)."""
        return self._from_joint(x, lambda joint: joint[:, :-1].log_softmax(1))

    def predict_proba(self, x: Any) -> Tensor:
        """Each row's probability of each component: (N, n_components)."""
        return self(x).exp()

    def predict(self, x: Any) -> Tensor:
        """Each row's likeliest component: (N,)."""
        return self._from_joint(x, lambda joint: joint[:, :-1].argmax(1))

    def _row_report(self, batch: Batch) -> Tensors:
        return {"cluster": self.predict(batch.x), "log_density": self.log_prob(batch.x)}

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Rows from the posterior predictive: (n, D)."""
        posterior = self._fitted()
        generator = draws.generator(torch.Generator().seed() if seed is None else whole("seed", seed, 0))
        labels = draws.choice(posterior.process.log_seating(posterior.counts).exp(), whole("n", n, 0), generator)
        return posterior.family.sample(posterior.with_prior(), labels, generator)
