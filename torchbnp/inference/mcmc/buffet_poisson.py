"""The hybrid sampler for the gamma-Poisson feature model."""

import torch
from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.inference.mcmc.buffet import BuffetChain
from torchbnp.inference.variational.features import proposals
from torchbnp.kernels import draws, features
from torchbnp.posterior.latent_features import CountFeatures

_START_ROWS = 4096


class PoissonBuffetChain(BuffetChain[CountFeatures]):
    def start(self, generator: Generator) -> None:
        posterior = self.posterior

        def guess() -> Tensors:
            x = self.x[:: max(1, len(self.x) // _START_ROWS)].double()
            uses = x.new_ones(len(x), 1)
            if self.settings.init != "one" and len(x) > 8:
                found = proposals.independent(x, x.mean(0).max(), generator)
                uses = found if found.shape[1] else uses
            slopes = torch.linalg.solve(uses.T @ uses + torch.eye(uses.shape[1]).to(x), uses.T @ x)
            return {"features": slopes.clamp_min(posterior.family.prior[2])}

        self.features = posterior.means if posterior.size else self.agreed(guess)["features"]
        log_rates, background = self.features.new_zeros(len(self.features)), posterior.family.prior[2]
        pieces = [
            features.best_counts(self.x[b].double(), self.features, log_rates, background)[0] for b in self.blocks()
        ]
        self.uses = torch.cat(pieces).clamp_max(2**14).short()
        self.settle(generator)

    def redraw(self, x: Tensor, uses: Tensor, logits: Tensor, free: Tensor, generator: Generator) -> Tensor:
        return features.metropolis_counts(
            x, uses, self.features, logits, self.posterior.family.prior[2], free, generator
        )

    def scan(self, x: Tensor, uses: Tensor, tail: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        from torchbnp.kernels.buffet_scans import poisson_tail

        (shape, rate, background), process = self.posterior.family.prior.tolist(), self.posterior.process
        base = background + uses.index_fill(1, tail, 0.0) @ self.features
        counts, rates, own, old = (
            value.cpu().contiguous().numpy() for value in (x, base, uses[:, tail], self.features[tail])
        )
        settings = shape, rate, self.count, process.alpha, process.c, draws.numpy_generator(generator)
        for _ in range(self.repeats):
            own, old = poisson_tail(counts, rates, own, old, *settings)
        return torch.as_tensor(own).to(x), torch.as_tensor(old).to(x)

    def summarize(self, generator: Generator) -> None:
        """Put each count down to one feature, by thinning; given that, the features are conjugate."""
        posterior, background = self.posterior, self.posterior.family.prior[2]
        sums = self.features.new_zeros(posterior.size + 1, 1 + self.x.shape[1])
        for block in self.blocks():
            uses, left = self.uses[block].double(), self.x[block].double()
            rates = background + uses @ self.features
            sums[-1, 0] += (left * rates.log() - rates - (left + 1).lgamma()).sum() - (uses + 1).lgamma().sum()
            sums[:-1, 0] += uses.sum(0)
            for k, feature in enumerate(self.features):
                own = uses[:, k, None] * feature
                taken = torch.binomial(left.cpu(), (own / rates).clamp(0, 1).cpu(), generator).to(left)
                sums[k, 1:] += taken.sum(0)
                left, rates = left - taken, torch.maximum(rates - own, background)
        sums = self.total(sums)
        posterior.statistics, posterior.constant = sums[:-1], sums.new_tensor([self.count, 0.0])
        # Given the features, which cannot be integrated out.
        self.joint = sums[-1, 0] + posterior.process.log_allocation(posterior.counts, self.count)
        drawn = self.agreed(lambda: {"logs": posterior.family.draw(posterior.statistics, generator)[:, 1:]})
        self.features = drawn["logs"].exp().clamp_min(1e-300)
