"""Collapsed Gibbs sampling, and its parallel approximation.

This is algorithm 3 of Neal (2000), as in Akyürek (2019).
"""

import torch
from torch import Generator

from torchbnp.inference.mcmc import restaurant
from torchbnp.inference.mcmc.exact_moves import MixtureMoves
from torchbnp.inference.mcmc.mixture_chain import MixtureChain
from torchbnp.kernels import blocks, draws, sparse


class CollapsedChain(MixtureChain):
    serves_discount = True
    moves = MixtureMoves

    def sweep(self, index: int, generator: Generator) -> None:
        posterior = self.posterior
        process = self.posterior.process
        self.labels = restaurant.scan(
            posterior.family,
            self.rows,
            posterior.with_prior(),
            self.labels,
            outside=restaurant.nowhere(self.weights),
            alpha=process.alpha,
            discount=process.discount,
            uniforms=draws.uniform(self.weights.shape, self.weights, generator),
        )
        # Summed afresh, so that the rounding of rank-one updates never outlives a sweep.
        size = max(posterior.size, int(self.labels.max()) + 1)
        self.settle(posterior.statistics_of(self.rows, self.weights, self.labels, size))


class QuasiCollapsedChain(MixtureChain):
    """All rows draw at once from the predictives of the sweep before.

    Those that want a new component share one.
    """

    def sweep(self, index: int, generator: Generator) -> None:
        posterior = self.posterior
        if len(self.labels):
            labels = []
            for block in blocks.of_rows(self.rows, posterior.size, posterior.statistics.shape[1]):
                scores = posterior.log_joint(sparse.take(self.rows, block))
                labels.append(draws.categorical(scores, generator))
            self.labels = torch.cat(labels)
        size = posterior.size + 1
        self.settle(posterior.statistics_of(self.rows, self.weights, self.labels, size))
