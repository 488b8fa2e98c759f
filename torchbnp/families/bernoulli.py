"""Binary rows with independent columns, under beta priors."""

import torch
from torch import Generator, Tensor

from torchbnp._checks import array, per_column
from torchbnp.families.aspects import Kernels
from torchbnp.families.base import Sample
from torchbnp.families.density import Density
from torchbnp.families.discrete import Discrete
from torchbnp.kernels import draws, forms, sparse


class Bernoulli(Discrete):
    """Each column has theta ~ Beta(a, b), and is 1 with probability theta. Sparse rows stay sparse.

    Args:
        a, b: positive numbers, or (D,). With both left out, the prior's means follow the columns' and its strength
            is learned. With one given, the other gives the prior the columns' means.
    """

    prior: Tensor  # (D, 2) pseudo-counts of ones and of zeros

    def __init__(self, a: object = None, b: object = None):
        super().__init__()
        self.a = array("a", a, positive=True)
        self.b = array("b", b, positive=True)

    @property
    def learns_scale(self) -> bool:
        return self.a is None and self.b is None

    def calibrate(self, sample: Sample) -> None:
        # Pulled toward the mean of all columns, so that one which the first rows never set can still be set.
        rate = sample.mean(sample.x)
        rate = 0.9 * rate + 0.1 * rate.mean().clamp(1e-4, 1 - 1e-4)
        a = None if self.a is None else per_column("a", self.a, sample.x)
        b = None if self.b is None else per_column("b", self.b, sample.x)
        if a is None:
            a = 2 * rate if b is None else b * rate / (1 - rate)
        if b is None:
            b = a * (1 - rate) / rate
        self.prior = torch.stack([a, b], 1)

    def invalid(self, values: Tensor) -> tuple[Tensor, str]:
        return (values != 0) & (values != 1), "values that are 0 or 1"

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        ones = statistics[..., 1:]
        zeros = statistics[..., :1] - ones
        return self.prior[:, 0] + ones.clamp_min(0), self.prior[:, 1] + zeros.clamp_min(0)

    @staticmethod
    def _coefficients(log_one: Tensor, log_zero: Tensor) -> Tensor:
        return torch.cat([log_zero.sum(-1, keepdim=True), log_one - log_zero], -1)

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        a, b = self._posterior(statistics)
        return (a.lgamma() + b.lgamma() - (a + b).lgamma()).sum(-1)

    def expected(self, statistics: Tensor) -> Tensor:
        a, b = self._posterior(statistics)
        both = (a + b).digamma()
        return self._coefficients(a.digamma() - both, b.digamma() - both)

    def density(self, statistics: Tensor) -> Density:
        a, b = self._posterior(statistics)
        return _BitDensity(coefficients=self._coefficients((a / (a + b)).log(), (b / (a + b)).log()))

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        logs = draws.log_dirichlet(torch.stack(self._posterior(statistics), -1), generator)
        return self._coefficients(logs[..., 0], logs[..., 1])

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        rates = self.means(statistics)[labels]
        return (draws.uniform(rates.shape, rates, generator) < rates).to(rates.dtype)

    def means(self, statistics: Tensor) -> Tensor:
        """Each component's probability of a 1 in each column: (K, D)."""
        a, b = self._posterior(statistics)
        return a / (a + b)

    def kernels(self) -> Kernels:
        return _BitKernels(self)


class _BitDensity(Density):
    coefficients: Tensor  # (K, 1 + D)

    def forward(self, rows: Tensor) -> Tensor:
        return rows @ self.coefficients[:, 1:].T + self.coefficients[:, 0]

    def scores(self, rows: Tensor) -> Tensor:
        return sparse.prepend_ones(rows) @ self.coefficients.T


class _BitKernels(Kernels):
    family: Bernoulli

    def scan_form(self, rows: Tensor, statistics: Tensor) -> forms.ScanForm:
        ones, _ = self.family._posterior(statistics)
        states = torch.cat([statistics[:, :1].expand(-1, 2), ones], 1)
        return forms.ScanForm(forms.BERNOULLI, rows, states, self.family.prior.sum(1))
