"""A family of your own: independent Poisson counts, with rates ~ Gamma(shape, rate)."""

import torch
from torch import Generator, Tensor

import torchbnp as bnp


class Poisson(bnp.Family):
    prior: Tensor  # (1 + D,) the gamma's rate, and then each column's shape

    def __init__(self, shape: float = 1.0):
        super().__init__()
        self.shape = shape
        self.declare("prior")

    def calibrate(self, sample: bnp.Sample) -> None:
        rate = self.shape / sample.mean(sample.x).mean().clamp_min(1e-3)
        self.prior = torch.cat([rate[None], rate.new_full((sample.x.shape[1],), self.shape)])

    def invalid(self, values: Tensor) -> tuple[Tensor, str]:
        return (values < 0) | (values % 1 != 0), "whole counts"

    def features(self, rows: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(rows[:, :1]), rows], 1)

    def log_base(self, rows: Tensor) -> Tensor:
        return -(rows + 1).lgamma().sum(1)

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        rate, shapes = (self.prior + statistics).tensor_split([1], -1)
        return (shapes.lgamma() - shapes * rate.log()).sum(-1)

    def _log_rates(self, statistics: Tensor, generator: Generator) -> Tensor:
        rate, shapes = (self.prior + statistics).tensor_split([1], -1)
        return bnp.log_gamma_draws(shapes, generator) - rate.log()

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        log_rates = self._log_rates(statistics, generator)
        return torch.cat([-log_rates.exp().sum(1, keepdim=True), log_rates], 1)

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        rates = self._log_rates(statistics[labels], generator).exp()
        return torch.poisson(rates.cpu(), generator).to(statistics)

    def means(self, statistics: Tensor) -> Tensor:
        rate, shapes = (self.prior + statistics).tensor_split([1], -1)
        return shapes / rate


if __name__ == "__main__":
    rates = torch.tensor([[1.0, 20.0, 5.0], [15.0, 2.0, 5.0]]).repeat(200, 1)
    model = bnp.DPMixture(Poisson()).fit(torch.poisson(rates, torch.Generator().manual_seed(0)), seed=0)
    print(model.n_clusters, "clusters with rates", model.means.round(decimals=1).tolist())
