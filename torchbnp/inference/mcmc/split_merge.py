"""The sub-cluster sampler of Chang and Fisher (2013), as in Akyürek (2019) and Dinari et al. (2019).

Its split ratio leaves out the probability of the proposal, so it is approximate.
"""

import functools
import math

import torch
from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.inference.mcmc.mixture_chain import MixtureChain, with_weights
from torchbnp.inference.merging import best_merges, neighbor_pairs
from torchbnp.kernels import draws, sparse

_DELAY = 4  # sweeps that sub-clusters get to settle before their split is proposed
# Sweeps after which sub-clusters that have not split start again in another direction.
_PATIENCE = 12
# With few statistics a row and many rows, torch's passes over memory are the whole cost, so a
# compiled loop is used.
_NARROW = 24
_MANY_ROWS = 20_000


class SplitMergeChain(MixtureChain):
    """The posterior's ``proposals`` are the sub-clusters, and ``trial_age`` is their age."""

    def start(self, generator: Generator) -> None:
        super().start(generator)
        posterior = self.posterior
        # Two for every family, including those whose variational components run no trials. The
        # first sweep fills them.
        shape = posterior.size, 2, posterior.statistics.shape[1]
        posterior.parts = posterior.proposals = posterior.statistics.new_zeros(shape)

    @functools.cached_property
    def _features(self) -> Tensor | None:
        """The rows' (S, N) features, if the compiled loop is to be used."""
        rows = self.rows
        narrow = self.posterior.statistics.shape[1] <= _NARROW
        dense_on_cpu = rows.is_cpu and not sparse.is_sparse(rows)
        if narrow and dense_on_cpu and len(rows) >= _MANY_ROWS:
            return self.posterior.family.features(rows).T.contiguous()
        return None

    def sweep(self, index: int, generator: Generator) -> None:
        posterior = self.posterior
        sides = self._restricted_gibbs(self.agreed(lambda: self._parameters(generator)), generator)
        moves = self.agreed(lambda: self._moves(generator))
        split = moves["split"]
        keeper = moves["keeper"]
        leaver = moves["leaver"]
        size = posterior.size
        halves = posterior.proposals
        # The new label of each component's two sides. The smaller side of a split is the one that
        # moves.
        targets = torch.arange(size, device=split.device).index_copy(0, leaver, keeper)
        targets = targets[:, None].repeat(1, 2)
        smaller = halves[split, :, 0].argmin(1)
        targets[split, smaller] = size + torch.arange(len(split), device=split.device)
        if len(split) or len(keeper):
            self.labels = targets.flatten()[2 * self.labels + sides]
        merged = torch.stack([halves[keeper].sum(1), halves[leaver].sum(1)], 1)
        posterior.restart_from(keeper, merged)
        posterior.put(split, trial_age=0.0, proposals=0.0)
        statistics = halves.new_zeros(size + len(split), halves.shape[2])
        self.take(statistics.index_add_(0, targets.flatten(), halves.flatten(0, 1)))

    def _parameters(self, generator: Generator) -> Tensors:
        posterior = self.posterior
        family = self.posterior.family
        stale = (posterior.trial_age >= _PATIENCE) | (posterior.proposals[..., 0].amin(1) == 0)
        posterior.start_trials(stale.nonzero()[:, 0], generator)
        halves = family.draw(posterior.proposals.flatten(0, 1), generator).view_as(posterior.proposals)
        side_counts = posterior.proposals[..., 0] + posterior.process.alpha / 2
        halves = with_weights(halves, draws.log_dirichlet(side_counts, generator))
        whole = family.draw(posterior.statistics, generator)
        whole = with_weights(whole, draws.log_dirichlet(posterior.counts, generator))
        return {"whole": whole, "contrast": halves[:, 1] - halves[:, 0], "age": posterior.trial_age}

    def _restricted_gibbs(self, parameters: Tensors, generator: Generator) -> Tensor:
        """Draw labels among the present components, and (N,) sides within each.

        Sums the sides into the proposals.
        """
        posterior = self.posterior
        labels, sides, halves = self._draw(parameters, generator)
        self.labels = labels
        posterior.proposals = self.total(halves)
        posterior.trial_age = parameters["age"] + 1
        posterior.statistics = posterior.proposals.sum(1)
        return sides

    def _draw(self, parameters: Tensors, generator: Generator) -> tuple[Tensor, Tensor, Tensor]:
        if self._features is not None:
            from torchbnp.kernels import sub_clusters

            return sub_clusters.draw(
                self._features,
                parameters["whole"],
                parameters["contrast"],
                generator,
            )
        posterior = self.posterior
        labels = torch.empty_like(self.labels)
        sides = torch.empty_like(self.labels)
        halves = 0 * posterior.proposals
        for block, products, scores in self.scored_blocks(parameters["whole"]):
            labels[block] = draws.categorical(scores, generator)
            odds = products.label_scores(parameters["contrast"].to(scores.dtype), labels[block])
            sides[block] = draws.uniform(odds.shape, odds, generator) < odds.sigmoid()
            parts = 2 * labels[block] + sides[block]
            halves += products.label_sums(parts, 2 * posterior.size).view_as(halves)
        return labels, sides, halves

    def _moves(self, generator: Generator) -> Tensors:
        posterior = self.posterior
        alpha = self.posterior.process.alpha

        def log_ratio(halves: Tensor) -> Tensor:
            """The posterior of (C, 2, S) components apart, over that of them together."""
            with_union = torch.cat([halves, halves.sum(1, keepdim=True)], 1)
            log_terms = posterior.family.log_evidence(with_union)
            log_terms = log_terms + with_union[..., 0].clamp_min(1).lgamma()
            return math.log(alpha) + log_terms[:, 0] + log_terms[:, 1] - log_terms[:, 2]

        def margin(log_ratios: Tensor) -> Tensor:
            return log_ratios - draws.uniform(log_ratios.shape, log_ratios, generator).log()

        ready = (posterior.trial_age >= _DELAY) & (posterior.proposals[..., 0].amin(1) > 0)
        splits = ready & (margin(log_ratio(posterior.proposals)) > 0)
        first, second = neighbor_pairs(posterior)
        counts = torch.stack([posterior.counts[first], posterior.counts[second]], 1)
        # The probability of the sub-labels that would split the merged component again.
        log_sides = ((counts + alpha / 2).lgamma() - math.lgamma(alpha / 2)).sum(1)
        log_sides = log_sides + math.lgamma(alpha) - (counts.sum(1) + alpha).lgamma()
        apart = torch.stack([posterior.statistics[first], posterior.statistics[second]], 1)
        gains = margin(log_sides - log_ratio(apart))
        free = ~splits[first] & ~splits[second] & (counts.amin(1) > 0)
        gains = gains.masked_fill(~free, -math.inf)
        _, keeper, leaver = best_merges(first, second, gains, posterior.counts)
        return {"split": splits.nonzero()[:, 0], "keeper": keeper, "leaver": leaver}
