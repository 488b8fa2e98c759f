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
_PATIENCE = 12  # sweeps after which sub-clusters that have not split start again in another direction
# With few statistics a row and many rows, torch's passes over memory are the whole cost, so a compiled loop is used.
_NARROW, _MANY_ROWS = 24, 20_000


class SplitMergeChain(MixtureChain):
    """The posterior's ``proposals`` hold the sub-clusters' statistics, and ``trial_age`` their age."""

    def start(self, generator: Generator) -> None:
        super().start(generator)
        posterior = self.posterior
        # Two for every family, including those whose variational components run no trials. The first sweep fills them.
        posterior.parts = posterior.proposals = posterior.statistics.new_zeros(
            posterior.size, 2, posterior.statistics.shape[1]
        )

    @functools.cached_property
    def _features(self) -> Tensor | None:
        """The rows' (S, N) features, if the compiled loop is to be used."""
        rows, narrow = self.rows, self.posterior.statistics.shape[1] <= _NARROW
        if narrow and rows.device.type == "cpu" and not sparse.is_sparse(rows) and len(rows) >= _MANY_ROWS:
            return self.posterior.family.features(rows).T.contiguous()
        return None

    def sweep(self, index: int, generator: Generator) -> None:
        posterior = self.posterior
        sides = self._restricted_gibbs(self.agreed(lambda: self._parameters(generator)), generator)
        moves = self.agreed(lambda: self._moves(generator))
        split, keeper, leaver = moves["split"], moves["keeper"], moves["leaver"]
        size, halves = posterior.size, posterior.proposals
        targets = torch.arange(size, device=split.device).index_copy(0, leaver, keeper)[:, None].repeat(1, 2)
        targets[split, halves[split, :, 0].argmin(1)] = size + torch.arange(len(split), device=split.device)
        if len(split) or len(keeper):
            self.labels = targets.flatten()[2 * self.labels + sides]
        posterior.restart_from(keeper, torch.stack([halves[keeper].sum(1), halves[leaver].sum(1)], 1))
        posterior.put(split, trial_age=0.0, proposals=0.0)
        self.take(
            halves.new_zeros(size + len(split), halves.shape[2]).index_add_(0, targets.flatten(), halves.flatten(0, 1))
        )

    def _parameters(self, generator: Generator) -> Tensors:
        posterior, family = self.posterior, self.posterior.family
        stale = (posterior.trial_age >= _PATIENCE) | (posterior.proposals[..., 0].amin(1) == 0)
        posterior.start_trials(stale.nonzero()[:, 0], generator)
        halves = family.draw(posterior.proposals.flatten(0, 1), generator).view_as(posterior.proposals)
        halves = with_weights(
            halves, draws.log_dirichlet(posterior.proposals[..., 0] + posterior.process.alpha / 2, generator)
        )
        whole = with_weights(
            family.draw(posterior.statistics, generator), draws.log_dirichlet(posterior.counts, generator)
        )
        return {"whole": whole, "contrast": halves[:, 1] - halves[:, 0], "age": posterior.trial_age}

    def _restricted_gibbs(self, parameters: Tensors, generator: Generator) -> Tensor:
        """Draw labels among the present components, and (N,) sides within each. Sums the sides into the proposals."""
        posterior = self.posterior
        labels, sides, halves = self._draw(parameters, generator)
        self.labels, posterior.proposals, posterior.trial_age = labels, self.total(halves), parameters["age"] + 1
        posterior.statistics = posterior.proposals.sum(1)
        return sides

    def _draw(self, parameters: Tensors, generator: Generator) -> tuple[Tensor, Tensor, Tensor]:
        if self._features is not None:
            from torchbnp.kernels import sub_clusters

            return sub_clusters.draw(self._features, parameters["whole"], parameters["contrast"], generator)
        posterior = self.posterior
        labels, sides, halves = torch.empty_like(self.labels), torch.empty_like(self.labels), 0 * posterior.proposals
        for block, products, scores in self.blocks(parameters["whole"]):
            labels[block] = draws.categorical(scores, generator)
            odds = products.label_scores(parameters["contrast"].to(scores.dtype), labels[block])
            sides[block] = draws.uniform(odds.shape, odds, generator) < odds.sigmoid()
            halves += products.label_sums(2 * labels[block] + sides[block], 2 * posterior.size).view_as(halves)
        return labels, sides, halves

    def _moves(self, generator: Generator) -> Tensors:
        posterior, alpha = self.posterior, self.posterior.process.alpha

        def log_ratio(halves: Tensor) -> Tensor:
            """The posterior of (C, 2, S) components apart, over that of them together."""
            three = torch.cat([halves, halves.sum(1, keepdim=True)], 1)
            each = posterior.family.log_evidence(three) + three[..., 0].clamp_min(1).lgamma()
            return math.log(alpha) + each[:, 0] + each[:, 1] - each[:, 2]

        def margin(log_ratios: Tensor) -> Tensor:
            return log_ratios - draws.uniform(log_ratios.shape, log_ratios, generator).log()

        ready = (posterior.trial_age >= _DELAY) & (posterior.proposals[..., 0].amin(1) > 0)
        splits = ready & (margin(log_ratio(posterior.proposals)) > 0)
        first, second = neighbor_pairs(posterior)
        counts = torch.stack([posterior.counts[first], posterior.counts[second]], 1)
        # The probability of the sub-labels that would split the merged component again.
        sides = ((counts + alpha / 2).lgamma() - math.lgamma(alpha / 2)).sum(1)
        sides = sides + math.lgamma(alpha) - (counts.sum(1) + alpha).lgamma()
        gains = margin(sides - log_ratio(torch.stack([posterior.statistics[first], posterior.statistics[second]], 1)))
        free = ~splits[first] & ~splits[second] & (counts.amin(1) > 0)
        _, keeper, leaver = best_merges(first, second, gains.masked_fill(~free, -math.inf), posterior.counts)
        return {"split": splits.nonzero()[:, 0], "keeper": keeper, "leaver": leaver}
