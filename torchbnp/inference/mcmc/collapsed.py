"""Collapsed Gibbs sampling (Neal 2000, algorithm 3, as in Akyürek 2019), and its parallel approximation."""

import torch
from torch import Generator

from torchbnp.inference.mcmc import restaurant
from torchbnp.inference.mcmc.exact_moves import MixtureMoves
from torchbnp.inference.mcmc.mixture_chain import MixtureChain
from torchbnp.kernels import blocks, draws, sparse


class CollapsedChain(MixtureChain):
    serves_discount, moves = True, MixtureMoves

    def sweep(self, index: int, generator: Generator) -> None:
        posterior, process = self.posterior, self.posterior.process
        self.labels = restaurant.scan(
            posterior.family, self.rows, posterior.with_prior(), self.labels, restaurant.nowhere(self.weights),
            process.alpha, process.discount, draws.uniform(self.weights.shape, self.weights, generator),
        )  # fmt: skip
        # Summed afresh, so that the rounding of rank-one updates never outlives a sweep.
        size = max(posterior.size, int(self.labels.max()) + 1)
        self.settle(posterior.statistics_of(self.rows, self.weights, self.labels, size))


class QuasiCollapsedChain(MixtureChain):
    """All rows draw at once from the predictives of the sweep before. Those that want a new component share one."""

    def sweep(self, index: int, generator: Generator) -> None:
        posterior = self.posterior
        self.labels = torch.cat([
            draws.categorical(posterior.log_joint(sparse.take(self.rows, block)), generator)
            for block in blocks.of_rows(self.rows, posterior.size, posterior.statistics.shape[1])
        ]) if len(self.labels) else self.labels  # fmt: skip
        self.settle(posterior.statistics_of(self.rows, self.weights, self.labels, posterior.size + 1))
