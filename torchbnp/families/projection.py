"""A family on a few directions of wide rows, times one density that all components share off those directions."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Generator, Tensor

from torchbnp.families.aspects import Geometry, Kernels
from torchbnp.families.continuous import Continuous
from torchbnp.families.density import Density, ShortlistScorer
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.product import Factor, Product, ProductGeometry, ProductKernels
from torchbnp.kernels import draws, forms, quadratic_products
from torchbnp.kernels.products import Products

_LOG_TWO_PI = math.log(2 * math.pi)


class _SharedDensity(Density):
    """Linear in a row's one column, and the same for all components. So its scores are (N, 1)."""

    constant: Tensor
    slope: Tensor

    def forward(self, rows: Tensor) -> Tensor:
        return self.constant + self.slope * rows

    def shortlisted(self) -> ShortlistScorer:
        return lambda rows, positions: self.forward(rows)


class OffBasis(Factor):
    """A round Gaussian on all directions but the basis. Its one feature is a row's squared distance from the basis."""

    size = 1

    def __init__(self, family: "Projection"):
        self.family = family

    @property
    def _dimensions(self) -> int:
        width, rank = self.family.basis.shape
        return width - rank

    @property
    def _slope(self) -> Tensor:
        return -0.5 / self.family.variance

    def _log_peak(self) -> Tensor:
        return -self._dimensions * (self.family.variance.log() + _LOG_TWO_PI) / 2

    def log_constant(self) -> Tensor:
        # Rows that are learned from are blurred by their rounding, as they are in the head.
        return self._log_peak() + self._slope * self._dimensions * self.family.jitter.mean()

    def features(self, rows: Tensor) -> Tensor:
        return rows

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        return self._slope * statistics[..., 0]

    def expected(self, statistics: Tensor) -> Tensor:
        return self._slope.expand_as(statistics)

    def density(self, statistics: Tensor) -> Density:
        return _SharedDensity(constant=self._log_peak(), slope=self._slope)

    def adapt(self, statistics: Tensor, counts: Tensor) -> None:
        family = self.family
        count = counts.sum()
        if float(count) > 2 * family.basis.shape[1]:
            family.variance = statistics[:, 0].sum() / (count * self._dimensions) + family.jitter.mean()

    def resample_prior(self, statistics: Tensor, overall: Tensor, count: Tensor, generator: Generator) -> None:
        # The variance is the same for every partition, so fixing it at its best value favours none.
        self.adapt(overall[None], count)

    def divide(self, statistics: Tensor, parts: Tensor, shares: Tensor) -> Tensor:
        return shares * statistics[:, None]

    def prior_peak(self) -> float:
        return float(self._log_peak())

    def offsets(self, rows: Tensor) -> Tensor:
        return self._slope * rows[:, 0]


class Projection(Product, Continuous):
    """Rows are mapped onto an orthonormal basis, and then have the product of ``head`` and ``OffBasis``.

    An encoded row is the head's, and last its squared distance from the basis. A subclass chooses the basis.
    """

    head: Continuous
    basis: Tensor  # (D, rank)
    variance: Tensor  # () off the basis

    def __init__(self, head: Continuous):
        super().__init__()
        self.head = head
        self.declare("basis", "variance")

    @property
    def _head(self) -> Continuous:
        return self.head

    @property
    def _head_width(self) -> int:
        return self.basis.shape[1]

    @property
    def _factors(self) -> Sequence[Factor]:
        return (OffBasis(self),)

    @property
    def _columns(self) -> Sequence[slice]:
        return slice(0, -1), slice(-1, None)

    def _project(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The (N, rank) coordinates of data on the basis, and its (N,) squared lengths, in working units."""
        rows = Continuous.encode(self, x)
        return rows @ self.basis, rows.square().sum(1)

    def _encode_projected(self, projected: Tensor, squares: Tensor) -> Tensor:
        off_basis = (squares - projected.square().sum(1)).clamp_min(0)
        return torch.cat([self.head.encode(projected), off_basis[:, None]], 1)

    def encode(self, x: Tensor) -> Tensor:
        return self._encode_projected(*self._project(x))

    def _log_jacobian(self, rows: Tensor) -> Tensor:
        return Continuous.log_base(self, rows)

    def _sample_rows(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        noise = draws.normal((len(labels), len(self.basis)), self.basis, generator) * self.variance.sqrt()
        on_basis = self.head.sample(statistics[:, :-1], labels, generator)
        return noise + (on_basis - noise @ self.basis) @ self.basis.T

    def _moments(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """The means, and what each covariance has on the basis beyond the shared variance."""
        excess = self.head.covariances(statistics[:, :-1])
        excess.diagonal(dim1=1, dim2=2).sub_(self.variance)
        return self.head.means(statistics[:, :-1]) @ self.basis.T, excess

    def variances(self, statistics: Tensor) -> Tensor:
        _, excesses = self._moments(statistics)
        on_basis = torch.stack([(self.basis @ excess * self.basis).sum(1) for excess in excesses])
        return (on_basis + self.variance) * self.unit.square()

    def covariances(self, statistics: Tensor) -> Tensor:
        self._check_room(len(statistics))
        _, excesses = self._moments(statistics)
        basis = self.basis * self.unit[:, None]
        return basis @ excesses @ basis.T + (self.variance * self.unit.square()).diag()

    def geometry(self) -> Geometry:
        return ProjectionGeometry(self)

    def kernels(self) -> Kernels:
        return _ProjectionKernels(self)


class ProjectionGeometry(ProductGeometry):
    """Undoes the head's rescaling of the directions, whose lengths show how much each matters."""

    family: Projection

    def embed(self, rows: Tensor) -> Tensor:
        return rows[:, :-1] * self.family.head.unit

    def first_views(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        # Small seeds go by direction: rows that lie off the basis project to near its origin, and would be lumped.
        points = self.embed(rows)
        return torch.nn.functional.normalize(points), points

    def shapes(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        head = self.family.head
        return head.means(statistics[:, :-1]), head.covariances(statistics[:, :-1])


class _ProjectionKernels(ProductKernels):
    family: Projection

    def products(self, rows: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products]]:
        # One more feature is cheaper inside the head's product than in a product of its own.
        if isinstance(self.family.head, Gaussian) and quadratic_products.pay(len(rows), rows.shape[1] - 1):
            return quadratic_products.by_block(rows[:, :-1], rows[:, -1:], coefficients)
        return Kernels.products(self, rows, coefficients)

    def scan_form(self, rows: Tensor, statistics: Tensor) -> forms.ScanForm | None:
        form = self.head.scan_form(rows[:, :-1], statistics[:, :-1])
        if form is None:
            return None
        off_basis = OffBasis(self.family)
        return form._replace(offset=off_basis.log_constant() + off_basis.offsets(rows[:, -1:]))
