"""The likelihood of the Indian buffet: a row is the sum of its features, plus noise."""

import math

import torch
from torch import Generator, Tensor

from torchbnp._checks import positive
from torchbnp.families.base import Family, Sample
from torchbnp.kernels import draws, sparse


class LinearGaussian(Family):
    """Features a ~ N(0, feature_std² I), and x ~ N(the sum of the row's features, noise_std² I).

    Given the other features, one feature is the mean of Gaussian residuals: its statistics are its count and their sum.

    Args:
        noise_std, feature_std: in the data's units. One that is left out is learned.
    """

    adds_up = True
    learned: Tensor  # (2,) the noise's variance and the features'
    power: Tensor  # () the variance of the first rows, which gives the noise and the features a scale

    def __init__(self, noise_std: float | None = None, feature_std: float | None = None):
        super().__init__()
        self.noise_std = None if noise_std is None else positive("noise_std", noise_std)
        self.feature_std = None if feature_std is None else positive("feature_std", feature_std)
        self.declare("learned", "power")

    @property
    def adapts(self) -> bool:
        return self.noise_std is None or self.feature_std is None

    @property
    def noise(self) -> Tensor:
        return self.learned[0]

    @property
    def ridge(self) -> Tensor:
        """The prior's weight on a feature of zeros, in rows."""
        return self.learned[0] / self.learned[1]

    def calibrate(self, sample: Sample) -> None:
        # A constant that all rows have is one more feature, so it widens the features' prior but is no noise.
        mean_square = sample.mean(sample.x.square()).mean()
        mean_square = mean_square + (mean_square == 0)
        variance = sample.mean((sample.x - sample.mean(sample.x)).square()).mean()
        self.power = torch.where(variance > 1e-12 * mean_square, variance, mean_square)
        self.learned = self.power.new_tensor([(std or 0) ** 2 for std in (self.noise_std, self.feature_std)])
        self.set_variances(self.power, mean_square)

    def set_variances(self, noise: Tensor | None, features: Tensor | None) -> None:
        """Take new values for those that the user has not fixed. None keeps the present one."""
        floor = 1e-9 * self.power
        noise_variance, feature_variance = self.learned
        if noise is not None and self.noise_std is None:
            noise_variance = noise.maximum(floor)
        if features is not None and self.feature_std is None:
            feature_variance = features.maximum(floor)
        self.learned = torch.stack([noise_variance, feature_variance])

    def features(self, rows: Tensor) -> Tensor:
        return sparse.prepend_ones(rows)

    def means(self, statistics: Tensor) -> Tensor:
        return statistics[..., 1:] / (statistics[..., :1] + self.ridge)

    def uncertainty(self, statistics: Tensor) -> Tensor:
        """The expected squared distance of each feature from its mean: (K,)."""
        return (statistics.shape[-1] - 1) * self.noise / (statistics[..., 0] + self.ridge)

    def statistics_for(self, counts: Tensor, means: Tensor) -> Tensor:
        """The statistics of features with these (K,) counts and (K, D) means."""
        return torch.cat([counts[:, None], (counts[:, None] + self.ridge) * means], 1)

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        weight = statistics[..., 0] + self.ridge
        sums = statistics[..., 1:]
        return sums.square().sum(-1) / (2 * self.noise * weight) - sums.shape[-1] / 2 * weight.log()

    def log_noise(self, values: Tensor | float, squares: Tensor) -> Tensor:
        """The log density of that many residual ``values`` with this sum of squares."""
        return -(values * (2 * math.pi * self.noise).log() + squares / self.noise) / 2

    def _drawn(self, statistics: Tensor, generator: Generator) -> Tensor:
        means = self.means(statistics)
        variances = self.noise / (statistics[:, :1] + self.ridge)
        return means + draws.normal(means.shape, means, generator) * variances.sqrt()

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        drawn = self._drawn(statistics, generator)
        return torch.cat([-drawn.square().sum(1, keepdim=True) / 2, drawn], 1) / self.noise

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        drawn = self._drawn(statistics[labels], generator)
        return drawn + draws.normal(drawn.shape, drawn, generator) * self.noise.sqrt()
