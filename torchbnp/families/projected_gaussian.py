"""Gaussian components for wide data."""

import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from torchbnp._checks import whole
from torchbnp.families.base import Sample
from torchbnp.families.continuous import Continuous, wide_units
from torchbnp.families.gaussian import Gaussian
from torchbnp.kernels import directions, draws, forms, quadratic_products
from torchbnp.kernels.products import Products

_LOG_TWO_PI = math.log(2 * math.pi)


class ProjectedGaussian(Continuous):
    """A full Gaussian on the data's ``rank`` main directions, times one round Gaussian on all the others.

    The directions are those of the first rows seen. All components share the density off them, so the result is a
    density over the whole input space that takes K rank² + D rank numbers.

    Args:
        rank: the number of directions. None takes the root of the number of rows, and at most 32.
    """

    _most_directions = 32
    head: Continuous
    basis: Tensor  # (D, rank)
    variance: Tensor  # () off the basis

    def __init__(self, rank: int | None = None):
        super().__init__()
        self.rank = None if rank is None else whole("rank", rank)
        self.head = Gaussian()
        self.declare("basis", "variance")

    def _units(self, spread: Tensor) -> Tensor:
        return wide_units(spread)

    def _rank(self, sample: Sample) -> int:
        width = sample.x.shape[1]
        if (self.rank or 1) >= width:
            raise ValueError(f"rank must be below the {width} columns; use Gaussian() to keep them all")
        return self.rank or min(self._most_directions, width - 1, math.ceil(math.sqrt(sample.expected_rows)))

    def calibrate(self, sample: Sample) -> None:
        self._set_frame(sample)
        rows = super().encode(sample.x)
        self.basis = directions.principal(rows, sample.weights, self._rank(sample), sample.total)
        self.head.calibrate(sample._replace(x=rows @ self.basis))
        # Until ``adapt`` has enough rows to say how much is left over, all of the data's variance stands in.
        total = sample.mean(rows.square()).mean()
        self.variance = total + self.jitter.mean() + (total == 0)

    @property
    def prior_rows(self) -> float:
        return self.head.prior_rows

    @property
    def _spare(self) -> int:
        return self.basis.shape[0] - self.basis.shape[1]

    def _project(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The rows on the basis, and their squared lengths before that."""
        rows = super().encode(x)
        return rows @ self.basis, rows.square().sum(1)

    def encode(self, x: Tensor) -> Tensor:
        """The head's rows, and last the squared distance from the basis. Features and statistics end likewise."""
        projected, squares = self._project(x)
        off = (squares - projected.square().sum(1)).clamp_min(0)
        return torch.cat([self.head.encode(projected), off[:, None]], 1)

    def log_base(self, rows: Tensor) -> Tensor:
        return super().log_base(rows) + self.head.log_base(rows)

    def embed(self, rows: Tensor) -> Tensor:
        return rows[:, :-1] * self.head.unit

    def first_views(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        # Small seeds go by direction: rows that lie off the basis project to near its origin, and would be lumped.
        points = self.embed(rows)
        return torch.nn.functional.normalize(points), points

    def features(self, rows: Tensor) -> Tensor:
        return torch.cat([self.head.features(rows[:, :-1]), rows[:, -1:]], 1)

    def _log_off(self, counts: Tensor | float, squares: Tensor | float, *, blur: bool = True) -> Tensor:
        """The log density, off the basis, of ``counts`` rows with this sum of squared distances."""
        per_row = self.variance.log() + _LOG_TWO_PI + blur * self.jitter.mean() / self.variance
        return -(counts * self._spare * per_row + squares / self.variance) / 2

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        return self.head.log_normalizer(statistics[..., :-1]) + self._log_off(statistics[..., 0], statistics[..., -1])

    def _extended(self, coefficients: Tensor) -> Tensor:
        coefficients[..., 0] += self._log_off(1.0, 0.0)
        return torch.cat([coefficients, self._log_off(0.0, 1.0).expand_as(coefficients[..., :1])], -1)

    def expected(self, statistics: Tensor) -> Tensor:
        return self._extended(self.head.expected(statistics[..., :-1]))

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        return self._extended(self.head.draw(statistics[:, :-1], generator))

    def predictive(self, rows: Tensor, statistics: Tensor) -> Tensor:
        return self.head.predictive(rows[:, :-1], statistics[:, :-1]) + self._log_off(1.0, rows[:, -1:], blur=False)

    def prior_peak(self) -> float:
        return self.head.prior_peak() + float(self._log_off(1.0, 0.0, blur=False))

    def _sample_rows(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        noise = draws.normal((len(labels), len(self.basis)), self.basis, generator) * self.variance.sqrt()
        return noise + (self.head.sample(statistics[:, :-1], labels, generator) - noise @ self.basis) @ self.basis.T

    def _moments(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """The means, and what each covariance has on the basis beyond the shared variance."""
        excess = self.head.covariances(statistics[:, :-1])
        excess.diagonal(dim1=1, dim2=2).sub_(self.variance)
        return self.head.means(statistics[:, :-1]) @ self.basis.T, excess

    def variances(self, statistics: Tensor) -> Tensor:
        along = torch.stack([(self.basis @ excess * self.basis).sum(1) for excess in self._moments(statistics)[1]])
        return (along + self.variance) * self.unit.square()

    def covariances(self, statistics: Tensor) -> Tensor:
        self._check_room(len(statistics))
        basis = self.basis * self.unit[:, None]
        return basis @ self._moments(statistics)[1] @ basis.T + (self.variance * self.unit.square()).diag()

    def shapes(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        return self.head.means(statistics[:, :-1]), self.head.covariances(statistics[:, :-1])

    def adapt(self, statistics: Tensor) -> None:
        self.head.adapt(statistics[:, :-1])
        self._fit_variance(statistics)

    def resample_prior(self, statistics: Tensor, overall: Tensor, generator: Generator) -> None:
        self.head.resample_prior(statistics[:, :-1], overall[:-1], generator)
        self._fit_variance(overall[None])  # which is the same for every partition, and so has no say in one

    def _fit_variance(self, statistics: Tensor) -> None:
        count = statistics[:, 0].sum()
        if float(count) > 2 * self.basis.shape[1]:
            self.variance = statistics[:, -1].sum() / (count * self._spare) + self.jitter.mean()

    @staticmethod
    def _shared_out(head: Tensor, statistics: Tensor) -> Tensor:
        shares = head[..., :1] / head[..., :1].sum(1, keepdim=True)
        return torch.cat([head, shares * statistics[:, None, -1:]], 2)

    def propose(self, statistics: Tensor, parts: int, generator: Generator) -> Tensor:
        return self._shared_out(self.head.propose(statistics[:, :-1], parts, generator), statistics)

    def divide(self, statistics: Tensor, parts: Tensor) -> Tensor:
        return self._shared_out(self.head.divide(statistics[:, :-1], parts[..., :-1]), statistics)

    def products(self, rows: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products]]:
        if isinstance(self.head, Gaussian) and quadratic_products.pay(len(rows), rows.shape[1] - 1):
            return quadratic_products.by_block(rows[:, :-1], rows[:, -1:], coefficients)
        return super().products(rows, coefficients)

    def scan_form(self, rows: Tensor, statistics: Tensor) -> forms.ScanForm | None:
        form = self.head.scan_form(rows[:, :-1], statistics[:, :-1])
        return form and form._replace(offset=self._log_off(1.0, rows[:, -1]))
