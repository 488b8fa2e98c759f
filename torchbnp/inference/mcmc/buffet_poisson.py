"""The hybrid sampler for the gamma-Poisson feature model."""

import torch
from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.inference.mcmc.buffet import BuffetChain
from torchbnp.inference.variational.features import proposals
from torchbnp.kernels import draws, features
from torchbnp.kernels.forms import as_array
from torchbnp.posterior.latent_features import CountFeatures

_START_ROWS = 4096


class PoissonBuffetChain(BuffetChain[CountFeatures]):
    def start(self, generator: Generator) -> None:
        posterior = self.posterior

        def guess() -> Tensors:
            x = self.x[:: max(1, len(self.x) // _START_ROWS)].double()
            uses = x.new_ones(len(x), 1)
            if self.settings.init != "one" and len(x) > 8:
                guesses = proposals.independent(x, x.mean(0).max(), generator)
                if guesses:
                    uses = guesses[0]
            slopes = torch.linalg.solve(uses.T @ uses + torch.eye(uses.shape[1]).to(x), uses.T @ x)
            return {"features": slopes.clamp_min(posterior.family.prior[2])}

        if posterior.size:
            self.features = posterior.means
        else:
            self.features = self.agreed(guess)["features"]
        log_rates = self.features.new_zeros(len(self.features))
        background = posterior.family.prior[2]
        pieces = []
        for block in self.row_blocks():
            x = self.x[block].double()
            pieces.append(features.best_counts(x, self.features, log_rates, background)[0])
        self.uses = torch.cat(pieces).clamp_max(2**14).short()
        self.settle(generator)

    def redraw(
        self,
        x: Tensor,
        uses: Tensor,
        logits: Tensor,
        free: Tensor,
        generator: Generator,
    ) -> Tensor:
        background = self.posterior.family.prior[2]
        return features.metropolis_counts(
            x,
            uses,
            self.features,
            logits,
            background,
            free,
            generator,
        )

    def scan(
        self,
        x: Tensor,
        uses: Tensor,
        tail: Tensor,
        generator: Generator,
    ) -> tuple[Tensor, Tensor]:
        from torchbnp.kernels.buffet_scans import poisson_tail

        shape, rate, background = self.posterior.family.prior.tolist()
        process = self.posterior.process
        base = background + uses.index_fill(1, tail, 0.0) @ self.features
        counts = as_array(x)
        rates = as_array(base)
        tail_uses = as_array(uses[:, tail])
        tail_features = as_array(self.features[tail])
        rng = draws.numpy_generator(generator)
        settings = shape, rate, self.count, process.alpha, process.c, rng
        for _ in range(self.repeats):
            tail_uses, tail_features = poisson_tail(
                counts,
                rates,
                tail_uses,
                tail_features,
                *settings,
            )
        return torch.as_tensor(tail_uses).to(x), torch.as_tensor(tail_features).to(x)

    def summarize(self, generator: Generator) -> None:
        """Attribute each count to one feature, by thinning. That makes the features conjugate."""
        posterior = self.posterior
        background = self.posterior.family.prior[2]
        sums = self.features.new_zeros(posterior.size + 1, 1 + self.x.shape[1])
        for block in self.row_blocks():
            uses = self.uses[block].double()
            left = self.x[block].double()
            rates = background + uses @ self.features
            fit = (left * rates.log() - rates - (left + 1).lgamma()).sum()
            sums[-1, 0] += fit - (uses + 1).lgamma().sum()
            sums[:-1, 0] += uses.sum(0)
            for k, feature in enumerate(self.features):
                feature_rates = uses[:, k, None] * feature
                chances = (feature_rates / rates).clamp(0, 1)
                taken = torch.binomial(left.cpu(), chances.cpu(), generator).to(left)
                sums[k, 1:] += taken.sum(0)
                left = left - taken
                rates = torch.maximum(rates - feature_rates, background)
        self.take_sums(self.total(sums), generator)

    def take_sums(self, sums: Tensor, generator: Generator) -> None:
        """All ranks' (K + 1, 1 + D) statistics. The last line starts with the rows' log likelihood."""
        posterior = self.posterior
        posterior.statistics = sums[:-1]
        posterior.constant = sums.new_tensor([self.count, 0.0])
        # Given the features, which cannot be integrated out.
        self.joint = sums[-1, 0] + posterior.process.log_allocation(posterior.counts, self.count)

        def draw() -> Tensors:
            return {"logs": posterior.family.draw(posterior.statistics, generator)[:, 1:]}

        self.features = self.agreed(draw)["logs"].exp().clamp_min(1e-300)
