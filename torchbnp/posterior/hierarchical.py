"""The posteriors of the hierarchical Dirichlet process."""

import torch
from torch import Tensor

from torchbnp.families.base import Family, Sample
from torchbnp.families.multinomial import Multinomial
from torchbnp.kernels import pairs, sparse, topics
from torchbnp.posterior.components import Components
from torchbnp.posterior.mixture import Mixture
from torchbnp.priors.hierarchical import Hierarchical

_PROPORTION_STEPS = 50


class Topics(Components):
    """Topics of documents.

    The first statistic is a topic's number of tables, and the others are its tokens by word.

    ``constant`` holds the documents' entropy and seatings, and then the process's ``log_sizes``. A
    sampler, like a file of format 1, leaves a single number there: the documents' terms with the
    topics' weights at their means.
    """

    title = "the HDP"
    starting_passes = 4
    family: Multinomial
    process: Hierarchical

    def calibrate(self, sample: Sample) -> None:
        # Here a token is the unit that a component explains, so the family is shown rows of one
        # token on average.
        x = sparse.to_csr(sample.x)
        length = sample.mean(sparse.row_sums(x)[:, None]).clamp_min(1e-12)
        super().calibrate(sample._replace(x=sparse.with_values(x, x.values() / length)))
        self.constant = self.constant.new_zeros(1 + len(self.process.choices()))

    @property
    def tables(self) -> Tensor:
        return self.counts

    @property
    def tokens(self) -> Tensor:
        return self.statistics[:, 1:].sum(1)

    def proportions(self, x: Tensor) -> Tensor:
        """Each document's (N, K) topics by EM, smoothed toward their sizes by alpha tokens."""
        prior = self.process.within * self.tokens / self.tokens.sum()
        x = sparse.to_csr(x)
        x = sparse.with_values(x, x.values().float())
        means = self.family.means(self.statistics)
        counts = topics.smooth_counts(x, means, prior, _PROPORTION_STEPS)
        return torch.nn.functional.normalize(counts + prior, p=1, dim=1)

    def log_completion(self, observed: Tensor, scored: Tensor) -> Tensor:
        """The (N,) log probabilities of ``scored`` tokens, with proportions from ``observed``."""
        scored = sparse.to_csr(scored)
        scored = sparse.with_values(scored, scored.values().double())
        means = self.family.means(self.statistics)
        chances = torch.sparse.sampled_addmm(scored, self.proportions(observed), means, beta=0.0)
        return sparse.row_sums(sparse.with_values(scored, scored.values() * chances.values().log()))

    def own_terms(self, statistics: Tensor) -> Tensor:
        """What topics with (K, S) statistics add to the bound, for words and tables: (K,)."""
        words = statistics[:, 1:]
        prior = self.family.prior
        total = prior.sum()
        evidence = topics.log_rising(words, prior) + total.lgamma() - (total + words.sum(1)).lgamma()
        return evidence + self.process.log_dishes(statistics[:, 0])

    def adapt_prior(self, steps: int = 1) -> None:
        """Learn the strength of the words' prior by EM, and then any free concentrations."""
        if not self.constant.ndim:
            super().adapt_prior(steps)
            return
        family = self.family
        words = self.statistics[:, 1:]
        tokens = self.tokens
        if family.learns_scale and self.size > 1:
            large = pairs.nonzero(words > 1)
            counts = words.take(large)
            columns = large % words.shape[1]
            for _ in range(2 * steps):
                prior = family.prior[columns]
                total = family.prior.sum()
                # A count of 1 or less opens as many tables as it has tokens; larger ones open
                # fewer.
                of_large = prior * ((prior + counts).digamma() - prior.digamma())
                tables = tokens.sum() + (of_large - counts).sum()
                best = tables / ((total + tokens).digamma() - total.digamma()).sum()
                family.prior = family.prior * (best.clamp_min(family.weakest) / total)
        if self.size > 1 and self.constant.any():  # one topic says nothing of how documents differ
            self.process.learn(self.tables, self.constant[1:])

    def reopen(self) -> None:
        """Give a single ``constant`` the form that variational inference adds to.

        The bound stays as it is.
        """
        if not self.constant.ndim:
            bound = self.elbo()
            indifferent = -self.tables.sum() * self.process.choices().log()
            self.constant = torch.nn.functional.pad(indifferent, (1, 0))
            self.constant = torch.cat([indifferent.new_tensor([bound - self.elbo()]), indifferent])

    def elbo(self) -> float:
        process = self.process
        tables = self.tables
        if not self.constant.ndim:
            # That constant takes the topics' weights as known, so they are taken out again.
            known = torch.xlogy(tables, process.within * tables / (tables.sum() + process.alpha))
            terms = self.family.log_evidence(self.statistics) + process.log_dishes(tables) - known
            return float(terms.sum() + process.log_tables(tables.sum()) + self.constant)
        sizes = self.constant[1 + (process.choices() - process.within).abs().argmin()]
        terms = self.own_terms(self.statistics)
        return float(terms.sum() + process.log_tables(tables.sum()) + sizes + self.constant[0])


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
        """The (K + 1,) log chances of a new group's first row: each component, then a new one."""
        return self.process.log_seating(self.tables if self.tables.all() else self.counts)

    def explain(self, rows: Tensor, groups: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """By EM, (size, K) proportions and (N, K) responsibilities, for (N,) groups 0..size-1."""
        likelihoods = self.family.density(self.statistics).scores(rows).softmax(1)
        prior = self.process.within * self.seating()[:-1].softmax(0)
        proportions = prior.expand(size, -1)
        for _ in range(_PROPORTION_STEPS):
            joint = likelihoods * proportions[groups]
            shares = torch.nn.functional.normalize(joint, p=1, dim=1, eps=1e-300)
            proportions = prior.expand(size, -1).index_add(0, groups, shares)
        return torch.nn.functional.normalize(proportions, p=1, dim=1), shares
