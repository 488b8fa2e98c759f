"""Binary rows with independent columns, under beta priors."""

import torch
from torch import Generator, Tensor

from torchbnp._checks import array, per_column
from torchbnp.families.base import Sample
from torchbnp.families.discrete import Discrete
from torchbnp.kernels import draws, forms


class Bernoulli(Discrete):
    """Each column has theta ~ Beta(a, b), and is 1 with probability theta. Sparse rows stay sparse.

    Args:
        a, b: positive numbers, or (D,). With both left out, the prior's means follow the columns' and its strength
            is learned. With one given, the other gives the prior the columns' means.
    """

    prior: Tensor  # (D, 2) pseudo-counts of ones and of zeros

    def __init__(self, a: object = None, b: object = None):
        super().__init__()
        self.a, self.b = array("a", a, positive=True), array("b", b, positive=True)

    @property
    def learns_scale(self) -> bool:
        return self.a is None and self.b is None

    def calibrate(self, sample: Sample) -> None:
        # Pulled toward the mean of all columns, so that one which the first rows never set can still be set.
        rate = sample.mean(sample.x)
        rate = 0.9 * rate + 0.1 * rate.mean().clamp(1e-4, 1 - 1e-4)
        a, b = (None if v is None else per_column(n, v, sample.x) for n, v in (("a", self.a), ("b", self.b)))
        if a is None:
            a = 2 * rate if b is None else b * rate / (1 - rate)
        self.prior = torch.stack([a, a * (1 - rate) / rate if b is None else b], 1)

    def invalid(self, values: Tensor) -> tuple[Tensor, str]:
        return (values != 0) & (values != 1), "values that are 0 or 1"

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        ones = statistics[..., 1:]
        return self.prior[:, 0] + ones.clamp_min(0), self.prior[:, 1] + (statistics[..., :1] - ones).clamp_min(0)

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

    def predictive(self, rows: Tensor, statistics: Tensor) -> Tensor:
        a, b = self._posterior(statistics)
        return self.features(rows) @ self._coefficients((a / (a + b)).log(), (b / (a + b)).log()).T

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        return self._coefficients(
            *draws.log_dirichlet(torch.stack(self._posterior(statistics), -1), generator).unbind(-1)
        )

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        rates = self.means(statistics)[labels]
        return (draws.uniform(rates.shape, rates, generator) < rates).to(rates.dtype)

    def means(self, statistics: Tensor) -> Tensor:
        """Each component's probability of a 1 in each column: (K, D)."""
        a, b = self._posterior(statistics)
        return a / (a + b)

    def scan_form(self, rows: Tensor, statistics: Tensor) -> forms.ScanForm:
        states = torch.cat([statistics[:, :1].expand(-1, 2), self._posterior(statistics)[0]], 1)
        return forms.ScanForm(forms.BERNOULLI, rows, states, self.prior.sum(1))
