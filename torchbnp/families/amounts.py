"""The factor of ``Mixed`` for the values of often-zero columns, and the log scale of amounts."""

import torch
from torch import Generator, Tensor

from torchbnp._state import Stateful
from torchbnp.families.base import Sample
from torchbnp.families.continuous import LOG_PI, _resolution
from torchbnp.families.diagonal_gaussian import DiagonalGaussian

_LARGEST_EXPONENT = 150.0


class LogScale(Stateful):
    """y = stretch * asinh(x / knee) for some columns. It is a logarithm far above the knee, yet takes any number."""

    columns: Tensor  # (W,)
    knees: Tensor  # (W,)
    stretches: Tensor  # (W,)

    def __init__(self) -> None:
        super().__init__()
        self.declare("columns", dtype=torch.int64)
        self.declare("knees", "stretches")

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(N, D) to the (N, D) values and their (N, W) log derivatives. NaN stays NaN."""
        own = x[:, self.columns]
        safe = own.nan_to_num()
        y = (self.stretches * (safe / self.knees).asinh()).masked_fill(own.isnan(), torch.nan)
        return x.index_copy(1, self.columns, y), (self.stretches / safe.hypot(self.knees)).log()

    def _standard(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean = (means[:, self.columns] / self.stretches).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        variance = (variances[:, self.columns] / self.stretches.square()).clamp_max(_LARGEST_EXPONENT)
        return mean, variance, self.knees * (variance / 2).exp()

    def moments(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The (N, D) means and variances of x, from those of a Gaussian y."""
        mean, variance, size = self._standard(means, variances)
        spread = size.square() * ((2 * mean).cosh() * variance.expm1() - (-variance).expm1()) / 2
        return means.index_copy(1, self.columns, size * mean.sinh()), variances.index_copy(1, self.columns, spread)

    def covariances(self, means: Tensor, covariances: Tensor) -> Tensor:
        """The (K, D, D) covariances of x, from the moments of a Gaussian y."""
        at, (mean, _, size) = self.columns, self._standard(means, covariances.diagonal(0, 1, 2))
        slopes = torch.ones_like(means).index_copy(1, at, size * mean.cosh() / self.stretches)
        result = covariances * slopes[:, None] * slopes[..., None]
        own = covariances[:, at[:, None], at] / (self.stretches[:, None] * self.stretches)
        own = own.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        sums, differences = mean[:, None] + mean[..., None], mean[:, None] - mean[..., None]
        both = sums.cosh() * own.expm1() - differences.cosh() * (-own).expm1()
        result[:, at[:, None], at] = size[:, None] * size[..., None] * both / 2
        return result


def observed_moments(sample: Sample, values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and spread, over all ranks, of the (N, C) values that are not NaN: (C,) each."""
    seen = sample.total(sample.weights @ (~values.isnan()).double()).clamp_min(1e-300)
    mean = sample.total(sample.weights @ values.nan_to_num()) / seen
    return mean, (sample.total(sample.weights @ (values - mean).nan_to_num().square()) / seen).sqrt()


class Amounts(Stateful):
    """H independent Gaussian columns, each of which only some rows have. Standardised, they share one prior.

    Each has a count of its own, so statistics are (..., H, 3), and those of one column are a ``DiagonalGaussian``'s.
    """

    center: Tensor  # (H,)
    unit: Tensor  # (H,)
    jitter: Tensor  # (H,)

    def __init__(self) -> None:
        super().__init__()
        self.column = DiagonalGaussian()
        self.declare("center", "unit", "jitter")

    def calibrate(self, sample: Sample, values: Tensor) -> None:
        """``values`` (N, H) are NaN where a row has none."""
        self.center, spread = observed_moments(sample, values)
        self.unit = spread.where(spread > 0, 1.0)
        z = (values - self.center) / self.unit
        steps = [_resolution(own[~own.isnan(), None]) for own in z.T]
        self.jitter = sample.mean(torch.cat([z.new_zeros(0), *steps]).square().expand_as(z)) / 12
        standard = z.new_tensor([[-1.0], [1.0]])
        self.column.calibrate(Sample(standard, z.new_ones(2), lambda value: value, 2))

    def features(self, z: Tensor, present: Tensor) -> Tensor:
        """(N, H) standardised values, and ones where they are present, to (N, H, 3)."""
        return torch.stack([present, z, z.square() + present * self.jitter.to(z.dtype)], 2)

    def predictive(self, z: Tensor, present: Tensor, statistics: Tensor) -> Tensor:
        kappa, mean, scale, dof = (value[..., 0].T for value in self.column._posterior(statistics))
        spread = scale * (1 + 1 / kappa)
        scores = present @ (((dof + 1) / 2).lgamma() - (dof / 2).lgamma() - (spread.log() + LOG_PI) / 2)
        for at in range(z.shape[1]):
            tails = ((z[:, at, None] - mean[at]).square() / spread[at]).log1p()
            scores = scores - present[:, at, None] * (dof[at] + 1) / 2 * tails
        return scores

    def moments(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """Standardised means and variances: (K, H) each."""
        means, variances = self.column._moments(statistics)
        return means[..., 0], variances[..., 0]

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        width = len(self.unit)
        own = (labels[:, None] * width + torch.arange(width, device=labels.device)).flatten()
        z = self.column.sample(statistics.flatten(0, 1), own, generator).view(len(labels), width)
        return z * self.unit + self.center

    def adapt(self, statistics: Tensor) -> None:
        used = statistics[statistics[..., 0] >= 1]
        if len(used):
            self.column.adapt(used)

    def propose(self, statistics: Tensor, parts: int, generator: Generator, dimensions: int) -> Tensor:
        """(K, H, 3) to (K, parts, H, 3), for columns that are H of a row's ``dimensions``."""
        apart = self.column.propose(statistics.flatten(0, 1), parts, generator).unflatten(0, statistics.shape[:2])
        return torch.lerp(statistics[:, None] / parts, apart.transpose(1, 2), dimensions**-0.5)

    def divide(self, statistics: Tensor, parts: Tensor, shares: Tensor) -> Tensor:
        # A trace of the whole, for a column that the parts' rows never had.
        parts = (parts + 1e-9 * shares[..., None] * statistics[:, None]).transpose(1, 2).flatten(0, 1)
        divided = self.column.divide(statistics.flatten(0, 1), parts).nan_to_num()
        return divided.unflatten(0, statistics.shape[:2]).transpose(1, 2)
