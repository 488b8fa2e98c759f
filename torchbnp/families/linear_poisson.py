"""The likelihood of the gamma-Poisson feature model: counts whose rate is a sum of features."""

import torch
from torch import Generator, Tensor

from torchbnp._checks import positive
from torchbnp.families.base import Family, Sample
from torchbnp.families.discrete import not_counts
from torchbnp.kernels import draws, sparse


class LinearPoisson(Family):
    """Each entry of a feature is Gamma(shape, rate), and x ~ Poisson(background + the features times their uses).

    A feature's statistics are its uses and the counts that are put down to it.

    Args:
        shape: below 1, features are mostly near zero.
        rate: left out, a feature's mean entry is the data's.
        background: left out, 1% of the data's mean entry.
    """

    adds_up = True
    prior: Tensor  # (3,) shape, rate and background

    def __init__(self, shape: float = 0.3, rate: float | None = None, background: float | None = None):
        super().__init__()
        self.shape = positive("shape", shape)
        self.rate = None if rate is None else positive("rate", rate)
        self.background = None if background is None else positive("background", background)
        self.declare("prior")

    def calibrate(self, sample: Sample) -> None:
        mean = max(float(sample.mean(sample.x).mean()), 1e-3)
        rate = self.rate or self.shape / mean
        background = self.background or mean / 100
        self.prior = sample.weights.new_tensor([self.shape, rate, background])

    def invalid(self, values: Tensor) -> tuple[Tensor, str]:
        return not_counts(values)

    def features(self, rows: Tensor) -> Tensor:
        return sparse.prepend_ones(rows)

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        return self.prior[0] + statistics[..., 1:], self.prior[1] + statistics[..., :1]

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        shapes, rate = self._posterior(statistics)
        return (shapes.lgamma() - shapes * rate.log()).sum(-1)

    def means(self, statistics: Tensor) -> Tensor:
        shapes, rate = self._posterior(statistics)
        return shapes / rate

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        shapes, rate = self._posterior(statistics)
        logs = draws.log_gamma(shapes, generator) - rate.log()
        return torch.cat([-logs.exp().sum(1, keepdim=True), logs], 1)

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        rates = self.draw(statistics[labels], generator)[:, 1:].exp()
        return torch.poisson(rates.cpu(), generator).to(statistics)
