"""The posteriors of the hierarchical Dirichlet process."""

import math

import torch
from torch import Tensor

from torchbnp.families.base import Family, Sample
from torchbnp.kernels import sparse, topics
from torchbnp.posterior.components import Components
from torchbnp.posterior.mixture import Mixture
from torchbnp.priors.hierarchical import Hierarchical

_PROPORTION_STEPS = 50


class Topics(Components):
    """Topics of documents. The first statistic is a topic's number of tables, and the others its tokens by word."""

    title, starting_passes = "the HDP", 4
    process: Hierarchical

    def calibrate(self, sample: Sample) -> None:
        # Here a token is the unit that a component explains, so the family is shown rows of one token on average.
        x = sparse.to_csr(sample.x)
        length = sample.mean(sparse.row_sums(x)[:, None]).clamp_min(1e-12)
        super().calibrate(sample._replace(x=sparse.with_values(x, x.values() / length)))

    @property
    def tables(self) -> Tensor:
        return self.counts

    @property
    def tokens(self) -> Tensor:
        return self.statistics[:, 1:].sum(1)

    def proportions(self, x: Tensor) -> Tensor:
        """Each document's topics, by EM, smoothed toward the topics' sizes by alpha pseudo-tokens: (N, K)."""
        prior, x = self.process.within * self.tokens / self.tokens.sum(), sparse.to_csr(x)
        log_topics = self.family.means(self.statistics).log()
        counts = topics.share(
            sparse.with_values(x, x.values().float()), log_topics, prior, variational=False, steps=_PROPORTION_STEPS
        ).counts
        return torch.nn.functional.normalize(counts + prior, p=1, dim=1)

    def log_completion(self, observed: Tensor, scored: Tensor) -> Tensor:
        """The log probability of each document's ``scored`` tokens, with proportions from its ``observed``: (N,)."""
        scored = sparse.to_csr(scored)
        scored = sparse.with_values(scored, scored.values().double())
        chances = torch.sparse.sampled_addmm(
            scored, self.proportions(observed), self.family.means(self.statistics), beta=0.0
        )
        return sparse.row_sums(sparse.with_values(scored, scored.values() * chances.values().log()))

    def top_level(self, tables: Tensor) -> Tensor:
        """What integrating the topics' weights out adds to the documents' terms, which take them as known."""
        gamma, total = self.process.alpha, tables.sum()
        own = tables.clamp_min(1.0).lgamma() + math.log(gamma) - torch.xlogy(tables, tables / (total + gamma))
        return own.sum() + math.lgamma(gamma) - (total + gamma).lgamma()

    def elbo(self) -> float:
        return float(self.family.log_evidence(self.statistics).sum() + self.top_level(self.tables) + self.constant)


class Grouped(Mixture):
    """Components that groups of rows share, each group in its own proportions."""

    title = "the HDP"
    tracked = (*Mixture.tracked, "tables")
    process: Hierarchical
    tables: Tensor  # (K,)

    def __init__(self, family: Family, process: Hierarchical):
        super().__init__(family, process)
        self.declare("tables")

    def predictive_state(self) -> dict[str, Tensor]:
        return {**super().predictive_state(), "tables": self.tables}

    def seating(self) -> Tensor:
        """The log probability that a new group's first row joins each component, or last a new one: (K + 1,)."""
        return self.process.log_seating(self.tables if self.tables.all() else self.counts)

    def explain(self, rows: Tensor, groups: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """By EM, the (size, K) proportions of the (N,) groups 0..size-1, and the (N, K) responsibilities."""
        likelihoods = self.family.predictive(rows, self.statistics).softmax(1)
        prior = self.process.within * self.seating()[:-1].softmax(0)
        proportions = prior.expand(size, -1)
        for _ in range(_PROPORTION_STEPS):
            shares = torch.nn.functional.normalize(likelihoods * proportions[groups], p=1, dim=1, eps=1e-300)
            proportions = prior.expand(size, -1).index_add(0, groups, shares)
        return torch.nn.functional.normalize(proportions, p=1, dim=1), shares
