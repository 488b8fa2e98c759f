"""The factor of ``Mixed`` for the values of often-zero columns, and the log scale of amounts."""

import math

import torch
from torch import Generator, Tensor

from torchbnp._state import Stateful
from torchbnp.families.base import Sample
from torchbnp.families.continuous import resolution
from torchbnp.families.density import Density
from torchbnp.families.diagonal_gaussian import DiagonalGaussian
from torchbnp.families.exportable import asinh, hypot
from torchbnp.families.product import Factor
from torchbnp.families.student import StudentT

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
        cells = x[:, self.columns]
        finite = cells.nan_to_num()
        y = (self.stretches * asinh(finite / self.knees)).masked_fill(cells.isnan(), torch.nan)
        log_slopes = (self.stretches / hypot(finite, self.knees)).log()
        return x.index_copy(1, self.columns, y), log_slopes

    def _unstretched(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The (N, W) mean and variance of asinh(x / knee), and the factor by which E x exceeds sinh of that mean."""
        mean = (means[:, self.columns] / self.stretches).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        variance = (variances[:, self.columns] / self.stretches.square()).clamp_max(_LARGEST_EXPONENT)
        return mean, variance, self.knees * (variance / 2).exp()

    def moments(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The (N, D) means and variances of x, from those of a Gaussian y."""
        mean, variance, factor = self._unstretched(means, variances)
        x_mean = factor * mean.sinh()
        x_variance = factor.square() * ((2 * mean).cosh() * variance.expm1() - (-variance).expm1()) / 2
        return means.index_copy(1, self.columns, x_mean), variances.index_copy(1, self.columns, x_variance)

    def covariances(self, means: Tensor, covariances: Tensor) -> Tensor:
        """The (K, D, D) covariances of x, from the moments of a Gaussian y."""
        columns = self.columns
        mean, _, factor = self._unstretched(means, covariances.diagonal(dim1=1, dim2=2))
        # Between a column on this scale and a plain one, the mean slope is exact (Stein's lemma).
        slopes = torch.ones_like(means).index_copy(1, columns, factor * mean.cosh() / self.stretches)
        result = covariances * slopes[:, None] * slopes[..., None]

        within = covariances[:, columns[:, None], columns] / (self.stretches[:, None] * self.stretches)
        within = within.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        sums = mean[:, None] + mean[..., None]
        differences = mean[:, None] - mean[..., None]
        both = sums.cosh() * within.expm1() - differences.cosh() * (-within).expm1()
        result[:, columns[:, None], columns] = factor[:, None] * factor[..., None] * both / 2
        return result


def observed_moments(sample: Sample, values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and spread, over all ranks, of the (N, C) values that are not NaN: (C,) each."""
    seen = sample.total(sample.weights @ (~values.isnan()).double()).clamp_min(1e-300)
    mean = sample.total(sample.weights @ values.nan_to_num()) / seen
    variance = sample.total(sample.weights @ (values - mean).nan_to_num().square()) / seen
    return mean, variance.sqrt()


def split_marks(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Cut the (N, 2 H) rows of ``Amounts`` into marks and values. A mark is 1 for an amount, 0 for none, -1 for NaN."""
    width = rows.shape[1] // 2
    return rows[:, :width], rows[:, width:]


class _AmountDensity(Density):
    mean: Tensor  # (K, H), as are the others
    spread: Tensor
    dof: Tensor

    def forward(self, rows: Tensor) -> Tensor:
        marks, values = split_marks(rows)
        present = marks.clamp_min(0)
        scores = rows.new_zeros(())
        for column in range(values.shape[1]):
            spread = self.spread[:, column]
            student = StudentT.of(self.dof[:, column], 1, spread.log())
            distances = (values[:, column, None] - self.mean[:, column]).square() / spread
            scores = torch.addcmul(scores, present[:, column, None], student.log_density(distances))
        return scores


class Amounts(Stateful, Factor):
    """H independent Gaussian columns, each of which only some rows have. Standardised, they share one prior.

    Each column has a count of its own, and so the three statistics of a ``DiagonalGaussian`` in one dimension.
    """

    center: Tensor  # (H,)
    unit: Tensor  # (H,)
    jitter: Tensor  # (H,)

    def __init__(self) -> None:
        super().__init__()
        self.column = DiagonalGaussian()
        self.declare("center", "unit", "jitter")

    @property
    def size(self) -> int:
        return 3 * len(self.unit)

    def by_column(self, statistics: Tensor) -> Tensor:
        """(..., 3 H) to (..., H, 3)."""
        return statistics.unflatten(-1, (len(self.unit), 3))

    def calibrate(self, sample: Sample, values: Tensor) -> None:
        """``values`` (N, H) are NaN where a row has none."""
        self.center, spread = observed_moments(sample, values)
        self.unit = spread.where(spread > 0, 1.0)
        z = (values - self.center) / self.unit
        steps = [resolution(column[~column.isnan(), None]) for column in z.T]
        self.jitter = sample.mean(torch.cat([z.new_zeros(0), *steps]).square().expand_as(z)) / 12
        standard = z.new_tensor([[-1.0], [1.0]])
        self.column.calibrate(Sample(standard, z.new_ones(2), lambda value: value, 2))

    def features(self, rows: Tensor) -> Tensor:
        marks, values = split_marks(rows)
        present = marks.clamp_min(0)
        values = values * present
        squares = values.square() + present * self.jitter.to(values.dtype)
        return torch.stack([present, values, squares], 2).flatten(1)

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        return self.column.log_normalizer(self.by_column(statistics)).sum(-1)

    def expected(self, statistics: Tensor) -> Tensor:
        return self.column.expected(self.by_column(statistics)).flatten(-2)

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        return self.column.draw(self.by_column(statistics), generator).flatten(-2)

    def density(self, statistics: Tensor) -> Density:
        student = self.column._student(self.by_column(statistics))
        return _AmountDensity(mean=student.mean[..., 0], spread=student.spread[..., 0], dof=student.dof[..., 0])

    def prior_peak(self) -> float:
        return math.inf if self.size else 0.0

    def peaks(self, statistics: Tensor) -> Tensor:
        constant, linear, quadratic = self.by_column(self.expected(statistics)).unbind(-1)
        highest = constant + quadratic * self.jitter - linear.square() / (4 * quadratic)
        return highest.clamp_min(0).sum(1)  # a row without the amount scores 0

    def moments(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """Standardised means and variances: (K, H) each."""
        means, variances = self.column._moments(self.by_column(statistics))
        return means[..., 0], variances[..., 0]

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        width = len(self.unit)
        column_labels = labels[:, None] * width + torch.arange(width, device=labels.device)
        z = self.column.sample(self.by_column(statistics).flatten(0, 1), column_labels.flatten(), generator)
        return z.view(len(labels), width) * self.unit + self.center

    def adapt(self, statistics: Tensor, counts: Tensor) -> None:
        columns = self.by_column(statistics)
        used = columns[columns[..., 0] >= 1]
        if len(used):
            self.column.adapt(used)

    def resample_prior(self, statistics: Tensor, overall: Tensor, count: Tensor, generator: Generator) -> None:
        columns = self.by_column(statistics)
        used = columns[columns[..., 0] > 0.5]
        if len(used):
            self.column.resample_prior(used, self.by_column(overall).sum(0), generator)

    def propose(self, statistics: Tensor, shares: Tensor, generator: Generator, head_width: int) -> Tensor:
        columns = self.by_column(statistics)
        parts = shares.shape[1]
        apart = self.column.splitter().propose(columns.flatten(0, 1), parts, generator)
        apart = apart.unflatten(0, columns.shape[:2]).transpose(1, 2)
        # A step of unit length in a random direction moves each of d columns by about 1 / sqrt(d).
        dimensions = max(head_width + len(self.unit), 1)
        return torch.lerp(columns[:, None] / parts, apart, dimensions**-0.5).flatten(-2)

    def divide(self, statistics: Tensor, parts: Tensor, shares: Tensor) -> Tensor:
        columns = self.by_column(statistics)
        # Add a trace of the whole, for a column that the parts' rows never had.
        parts = self.by_column(parts) + 1e-9 * shares[..., None] * columns[:, None]
        divided = self.column.splitter().divide(columns.flatten(0, 1), parts.transpose(1, 2).flatten(0, 1))
        return divided.nan_to_num().unflatten(0, columns.shape[:2]).transpose(1, 2).flatten(-2)
