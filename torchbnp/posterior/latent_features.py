"""The posteriors of the latent feature models."""

import torch
from torch import Tensor

from torchbnp.families.base import Family
from torchbnp.families.linear_gaussian import LinearGaussian
from torchbnp.families.linear_poisson import LinearPoisson
from torchbnp.kernels import features
from torchbnp.posterior.components import Components
from torchbnp.priors.beta import BetaProcess, FeatureProcess, GammaProcess


class Features(Components):
    """Components that rows add up.

    ``constant`` holds the rows' total weight and their squared residuals.
    """

    additive = (*Components.additive, "entropy")
    process: FeatureProcess
    entropy: Tensor  # (K,)

    def __init__(self, family: Family, process: FeatureProcess):
        super().__init__(family, process)
        self.constant = self.constant.new_zeros(2)

    @property
    def rows(self) -> float:
        return float(self.constant[0])

    @property
    def means(self) -> Tensor:
        return self.family.means(self.statistics)

    def predictive_state(self) -> dict[str, Tensor]:
        of_family = {f"family.{name}": value for name, value in self.family.snapshot().items()}
        return {**super().predictive_state(), **of_family}

    def explain(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The (N, K) uses, the chances that they are positive, and (N,) bounds on log p(x)."""
        raise NotImplementedError


class BinaryFeatures(Features):
    title = "IBP"
    starting_passes = 3
    family: LinearGaussian
    process: BetaProcess

    def matching_scores(self, statistics: Tensor, log_empty: Tensor) -> Tensor:
        regularizer = self.process.matching_term(
            statistics[..., 0],
            log_empty,
            self.size,
            self.rows,
        )
        return self.family.log_evidence(statistics) + regularizer

    def uses(self, x: Tensor, logits: Tensor | None = None) -> Tensor:
        """The mean-field probabilities that (N, D) rows use each feature: (N, K)."""
        if logits is None:
            logits = self.process.expected_logits(self.counts, self.rows)
        doubt = self.family.uncertainty(self.statistics) / (2 * self.family.noise)
        return features.mean_field(x, self.means, logits - doubt, self.family.noise)

    def explain(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shares = (self.counts / (self.rows + self.process.c)).clamp(1e-12, 1 - 1e-12)
        with torch.no_grad():
            uses = self.uses(x, shares.logit())
        spread = (uses * (1 - uses)) @ self.means.square().sum(1)
        spread = spread + uses @ self.family.uncertainty(self.statistics)
        fit = self.family.log_noise(x.shape[1], (x - uses @ self.means).square().sum(1) + spread)
        entropy = features.bernoulli_entropy(uses).sum(1)
        prior = uses @ shares.logit() + (-shares).log1p().sum() + entropy
        expected_new = self.process.alpha * self.process.c / (self.rows + self.process.c)
        return uses, uses, fit + prior - expected_new

    def adapt_prior(self, steps: int = 1) -> None:
        family = self.family
        means = self.means
        doubt = family.uncertainty(self.statistics)
        noise = (self.constant[1] + self.counts @ doubt) / (self.rows * int(self.width))
        feature_variance = None
        if self.size:
            feature_variance = (means.square().sum(1) + doubt).mean() / int(self.width)
        family.set_variances(noise, feature_variance)
        self.statistics = family.statistics_for(self.counts, means)

    def elbo(self) -> float:
        family = self.family
        width = int(self.width)
        costs = width / 2 * (self.counts / family.ridge).log1p()
        costs = costs + self.means.square().sum(1) / (2 * family.learned[1])
        allocation = self.process.log_allocation(self.counts.clamp_min(1.0), self.rows)
        allocation = allocation + self.entropy.sum()
        fit = family.log_noise(self.rows * width, self.constant[1])
        return float(fit - costs.sum() + allocation)


class CountFeatures(Features):
    title = "GammaPoisson"
    starting_passes = 0
    family: LinearPoisson
    process: GammaProcess

    def explain(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        share = 1 / (self.rows + self.process.c + 1)
        background = self.family.prior[2]
        log_rates = (self.counts / (self.rows + self.process.c)).log()
        uses, chances = features.best_counts(x.detach(), self.means, log_rates, background)
        rates = background + uses @ self.means
        fit = (x * rates.log() - rates - (x + 1).lgamma()).sum(1)
        prior = (uses * log_rates - log_rates.exp() - (uses + 1).lgamma()).sum(1)
        return uses, chances, fit + prior + self.process.alpha * x.new_tensor(-share).log1p()

    def elbo(self) -> float:
        raise ValueError("GammaPoisson is fitted by sampling and has no bound; see trace.log_joint")
