"""The Indian buffet's samplers, with the linear-Gaussian likelihood."""

import torch
from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.inference.mcmc import leaders
from torchbnp.inference.mcmc.buffet import BuffetChain
from torchbnp.kernels import draws, features
from torchbnp.kernels.forms import as_array
from torchbnp.posterior.latent_features import BinaryFeatures


class GaussianBuffetChain(BuffetChain[BinaryFeatures]):
    def start(self, generator: Generator) -> None:
        posterior = self.posterior
        pieces = []
        for block in self.row_blocks():
            x = self.x[block].double()
            if posterior.size:
                chances = posterior.uses(x)
            else:
                chances = torch.full_like(x[:, :1], 0.5)
            pieces.append((draws.uniform(chances.shape, chances, generator) < chances).short())
        self.uses = torch.cat(pieces)
        self.features = self.weights.new_zeros(self.uses.shape[1], self.x.shape[1])
        self.settle(generator)

    def redraw(
        self,
        x: Tensor,
        uses: Tensor,
        logits: Tensor,
        free: Tensor,
        generator: Generator,
    ) -> Tensor:
        noise = self.posterior.family.noise
        return features.gibbs_binary(x, uses, self.features, logits, noise, free, generator)

    def scan(
        self,
        x: Tensor,
        uses: Tensor,
        tail: Tensor,
        generator: Generator,
    ) -> tuple[Tensor, Tensor]:
        from torchbnp.kernels.buffet_scans import gaussian_tail

        family = self.posterior.family
        process = self.posterior.process
        residuals = x - uses.index_fill(1, tail, 0.0) @ self.features
        residual_array = as_array(residuals)
        tail_uses = as_array(uses[:, tail])
        settings = float(family.noise), float(family.ridge), self.count, process.alpha, process.c
        for _ in range(self.repeats):
            rng = draws.numpy_generator(generator)
            tail_uses = gaussian_tail(residual_array, tail_uses, *settings, rng)
        scanned = torch.as_tensor(tail_uses).to(x)
        # The tail's features were integrated out, and ``summarize`` draws them afresh.
        return scanned, x.new_zeros(scanned.shape[1], x.shape[1])

    def summarize(self, generator: Generator) -> None:
        posterior = self.posterior
        family = self.posterior.family
        size = posterior.size
        width = self.x.shape[1]
        sums = self.weights.new_zeros(size + 1, size + width)
        for block in self.row_blocks():
            uses = self.uses[block].double()
            x = self.x[block].double()
            sums[:size] += torch.cat([uses.T @ uses, uses.T @ x], 1)
            sums[size, 0] += torch.linalg.vector_norm(x).square()
        sums = self.total(sums)
        gram = sums[:size, :size]
        cross = sums[:size, size:]
        squares = sums[size, 0]

        def residual(values: Tensor) -> Tensor:
            return (squares + (values * (gram @ values - 2 * cross)).sum()).clamp_min(0)

        def draw() -> Tensors:
            factor = torch.linalg.cholesky(gram + family.ridge * torch.eye(size).to(gram))
            means = torch.cholesky_solve(cross, factor)
            noise = draws.normal(means.shape, means, generator) * family.noise.sqrt()
            drawn = means + torch.linalg.solve_triangular(factor.T, noise, upper=True)
            evidence = family.log_noise(self.count * width, squares - (means * cross).sum())
            evidence = evidence - width * (factor.diagonal() / family.ridge.sqrt()).log().sum()
            if family.adapts:
                # Each variance has an inverse-gamma prior of shape 1, with a scale from the data.
                shapes = gram.new_tensor([1 + self.count * width / 2, 1 + size * width / 2])
                noise_scale = 1e-3 * family.power + residual(drawn) / 2
                feature_scale = family.power + drawn.square().sum() / 2
                scales = torch.stack([noise_scale, feature_scale])
                family.set_variances(*(scales / draws.log_gamma(shapes, generator).exp()))
            return {"means": means, "drawn": drawn, "evidence": evidence, "learned": family.learned}

        state = self.agreed(draw)
        family.learned = state["learned"]
        self.features = state["drawn"]
        posterior.statistics = family.statistics_for(gram.diagonal(), state["means"])
        posterior.constant = torch.stack([gram.new_tensor(self.count), residual(state["means"])])
        allocation = posterior.process.log_allocation(posterior.counts, self.count)
        self.joint = state["evidence"] + allocation

    def adapt(self) -> None:
        """The variances are sampled in every sweep instead."""


class CollapsedBuffetChain(GaussianBuffetChain):
    """Every row leads, so every feature is in the tail (Griffiths and Ghahramani 2011)."""

    def turn(self, index: int, generator: Generator) -> leaders.Turn:
        everyone = torch.arange(len(self.weights), device=self.weights.device)
        return leaders.Turn(everyone, torch.full_like(self.weights, leaders.LAST), hot=False)
