"""The direct and quasi-direct Gibbs samplers of Akyürek (2019).

One component drawn from the prior stands for all the empty ones, which makes both approximate.
"""

import torch
from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.inference.mcmc.mixture_chain import MixtureChain, with_weights
from torchbnp.kernels import draws


class DirectChain(MixtureChain):
    def log_weights(self, concentrations: Tensor, generator: Generator) -> Tensor:
        return draws.log_dirichlet(concentrations, generator)

    def sweep(self, index: int, generator: Generator) -> None:
        posterior = self.posterior

        def draw() -> Tensors:
            alpha = posterior.counts.new_tensor([posterior.process.alpha])
            coefficients = posterior.family.draw(posterior.with_prior(), generator)
            log_weights = self.log_weights(torch.cat([posterior.counts, alpha]), generator)
            return {"coefficients": with_weights(coefficients, log_weights)}

        self.settle(self.assign(self.agreed(draw)["coefficients"], generator))


class QuasiDirectChain(DirectChain):
    """The weights are their means, which is right in the limit of many rows."""

    def log_weights(self, concentrations: Tensor, generator: Generator) -> Tensor:
        return (concentrations / concentrations.sum()).log()
