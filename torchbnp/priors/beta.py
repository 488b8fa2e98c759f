"""The beta process, whose marginal is the Indian buffet, and the gamma process, its counterpart for counts."""

import math

import torch
from torch import Generator, Tensor

from torchbnp._checks import positive
from torchbnp._state import Stateful
from torchbnp.kernels import draws


class FeatureProcess(Stateful):
    """A prior on how often each of N ``rows`` uses each feature. ``counts`` (K,) are the uses of each."""

    alpha_c: Tensor  # (2,)

    def __init__(self, alpha: float = 1.0, c: float = 1.0):
        super().__init__()
        values = [positive("alpha", alpha), positive("c", c)]
        self.register_buffer("alpha_c", torch.tensor(values, dtype=torch.float64))

    @property
    def alpha(self) -> float:
        return float(self.alpha_c[0])

    @property
    def c(self) -> float:
        return float(self.alpha_c[1])

    def set_alpha(self, alpha: float) -> None:
        self.alpha_c = self.alpha_c.new_tensor([alpha, self.c])

    def extra_repr(self) -> str:
        return f"alpha={self.alpha:g}, c={self.c:g}"

    def exposure(self, rows: float) -> float:
        """The expected number of features that ``rows`` rows use, divided by alpha."""
        raise NotImplementedError

    def log_columns(self, counts: Tensor, rows: float) -> Tensor:
        """Each feature's factor in the probability of an allocation."""
        raise NotImplementedError

    def draw_logits(self, counts: Tensor, rows: float, generator: Generator) -> Tensor:
        """The natural parameter of each feature's uses, drawn from its posterior."""
        raise NotImplementedError

    def log_allocation(self, counts: Tensor, rows: float) -> Tensor:
        """The log probability of an allocation whose columns differ, in any order."""
        return self.log_columns(counts, rows).sum() - self.alpha * self.exposure(rows)


class BetaProcess(FeatureProcess):
    """The prior of the Indian buffet.

    Row n + 1 takes a feature of m earlier rows with probability m / (n + c), and Poisson(alpha c / (n + c))
    new features.
    """

    def exposure(self, rows: float) -> float:
        first, last = torch.tensor([self.c, self.c + rows], dtype=torch.float64).digamma().tolist()
        return self.c * (last - first)

    def _unused(self, counts: Tensor, rows: float) -> Tensor:
        """The second parameter of each feature's beta posterior."""
        return (rows - counts).clamp_min(0) + self.c

    def _log_unused(self, counts: Tensor, rows: float) -> Tensor:
        """What the rows that do not use a feature add to its log probability."""
        return self._unused(counts, rows).lgamma() - math.lgamma(rows + self.c)

    def log_columns(self, counts: Tensor, rows: float) -> Tensor:
        return math.log(self.alpha * self.c) + counts.lgamma() + self._log_unused(counts, rows)

    def expected_logits(self, counts: Tensor, rows: float) -> Tensor:
        """E log(pi / (1 - pi))."""
        return counts.clamp_min(1e-3).digamma() - self._unused(counts, rows).digamma()

    def draw_logits(self, counts: Tensor, rows: float, generator: Generator) -> Tensor:
        log_used = draws.log_gamma(counts, generator)
        log_unused = draws.log_gamma(self._unused(counts, rows), generator)
        return log_used - log_unused

    def matching_term(self, counts: Tensor, log_empty: Tensor, size: int, rows: float) -> Tensor:
        """The Dirichlet process's term, plus what the rows that do not use the feature add."""
        exists = -torch.expm1(log_empty)
        opening = exists * math.log(self.alpha * self.c)
        return opening + counts.clamp_min(2.0).lgamma() + self._log_unused(counts, rows)


class GammaProcess(FeatureProcess):
    """Rates with the Levy density alpha exp(-c mu) / mu, and Poisson(mu) uses by each row (Titsias 2007)."""

    def exposure(self, rows: float) -> float:
        return math.log1p(rows / self.c)

    def log_columns(self, counts: Tensor, rows: float) -> Tensor:
        """Without the factorials of the single uses."""
        return math.log(self.alpha) + counts.lgamma() - counts * math.log(rows + self.c)

    def draw_logits(self, counts: Tensor, rows: float, generator: Generator) -> Tensor:
        """The logs of the rates."""
        return draws.log_gamma(counts, generator) - math.log(rows + self.c)
