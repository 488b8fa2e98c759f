"""The product of a family, the head, and independent factors for other groups of columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import torch
from torch import Generator, Tensor

from torchbnp.families.aspects import Ceiling, Geometry, Kernels, Reframed, Splitter, add_remainder, count_shares
from torchbnp.families.base import Family
from torchbnp.families.density import Density, ShortlistScorer
from torchbnp.families.sphere import Sphere
from torchbnp.kernels import blocks
from torchbnp.kernels.joined import Joined
from torchbnp.kernels.products import Products


class Factor(ABC):
    """A likelihood that multiplies a head's. Its methods are a family's, on its own columns and its own F statistics.

    The head holds the count of rows, so a factor's first feature need not be 1.
    """

    adapts = True

    @property
    @abstractmethod
    def size(self) -> int:
        """F."""

    @abstractmethod
    def features(self, rows: Tensor) -> Tensor: ...

    @abstractmethod
    def log_normalizer(self, statistics: Tensor) -> Tensor: ...

    @abstractmethod
    def expected(self, statistics: Tensor) -> Tensor: ...

    @abstractmethod
    def density(self, statistics: Tensor) -> Density: ...

    def log_constant(self) -> Tensor | None:
        """What the factor adds to the coefficient of the count, if anything."""
        return None

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        """This form is for a factor with no random parameter."""
        return self.expected(statistics)

    def adapt(self, statistics: Tensor, counts: Tensor) -> None:
        """``counts`` (K,) are the components' numbers of rows."""

    def resample_prior(self, statistics: Tensor, overall: Tensor, count: Tensor, generator: Generator) -> None:
        """``count`` is the number of rows behind ``overall``."""

    def propose(self, statistics: Tensor, shares: Tensor, generator: Generator, head_width: int) -> Tensor:
        """(K, F) to (K, M, F), beside a head of that many columns whose parts have these (K, M, 1) shares of rows."""
        return shares * statistics[:, None]

    def divide(self, statistics: Tensor, parts: Tensor, shares: Tensor) -> Tensor:
        return add_remainder(statistics, parts, shares)

    def prior_peak(self) -> float:
        """A bound on the prior's log density. This one holds for probabilities."""
        return 0.0

    def peaks(self, statistics: Tensor) -> Tensor | float:
        """With ``offsets``, a bound on ``features @ expected``: (K,). This one holds for probabilities."""
        return 0.0

    def offsets(self, rows: Tensor) -> Tensor | float:
        """The part of that bound that depends on the row: (N,)."""
        return 0.0


class Product(Family):
    """A head times factors. Features and statistics are the head's, followed by each factor's.

    A subclass names the parts and says how data becomes rows, and how the parts' moments become the data's.
    """

    @property
    @abstractmethod
    def _head(self) -> Family: ...

    @property
    @abstractmethod
    def _factors(self) -> Sequence[Factor]: ...

    @property
    @abstractmethod
    def _columns(self) -> Sequence[slice]:
        """The columns of an encoded row that the head reads, and then those of each factor."""

    @property
    @abstractmethod
    def _head_width(self) -> int:
        """The number of columns that the head describes."""

    @abstractmethod
    def _log_jacobian(self, rows: Tensor) -> Tensor:
        """What ``log_base`` has beyond the head's: (N,)."""

    def _head_rows(self, rows: Tensor) -> Tensor:
        return rows[:, self._columns[0]]

    def _factor_rows(self, rows: Tensor) -> list[tuple[Factor, Tensor]]:
        return [(factor, rows[:, columns]) for factor, columns in zip(self._factors, self._columns[1:], strict=True)]

    def _factor_features(self, rows: Tensor) -> list[Tensor]:
        return [factor.features(factor_rows) for factor, factor_rows in self._factor_rows(rows)]

    def _parts(self, statistics: Tensor) -> tuple[Tensor, ...]:
        """Cut (..., S) statistics into the head's and each factor's."""
        sizes = [factor.size for factor in self._factors]
        return statistics.split_with_sizes([statistics.shape[-1] - sum(sizes), *sizes], -1)

    def _split(self, statistics: Tensor) -> tuple[Tensor, list[tuple[Factor, Tensor]]]:
        """The head's statistics, and each factor with its own."""
        head, *rest = self._parts(statistics)
        return head, list(zip(self._factors, rest, strict=True))

    def _join_coefficients(self, parts: list[Tensor]) -> Tensor:
        coefficients = torch.cat(parts, -1)
        for factor in self._factors:
            constant = factor.log_constant()
            if constant is not None:
                coefficients[..., 0] += constant
        return coefficients

    def features(self, rows: Tensor) -> Tensor:
        return torch.cat([self._head.features(self._head_rows(rows)), *self._factor_features(rows)], 1)

    def log_base(self, rows: Tensor) -> Tensor:
        return self._head.log_base(self._head_rows(rows)) + self._log_jacobian(rows)

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        head, factors = self._split(statistics)
        total = self._head.log_normalizer(head)
        for factor, values in factors:
            if factor.size:
                total = total + factor.log_normalizer(values)
            constant = factor.log_constant()
            if constant is not None:
                total = total + constant * head[..., 0]
        return total

    def expected(self, statistics: Tensor) -> Tensor:
        head, factors = self._split(statistics)
        parts = [self._head.expected(head)]
        parts += [factor.expected(values) for factor, values in factors if factor.size]
        return self._join_coefficients(parts)

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        head, factors = self._split(statistics)
        # The order decides what a seed gives: the last factor draws before the head, and the others after it.
        last_factor, last_values = factors.pop()
        last = last_factor.draw(last_values, generator)
        parts = [self._head.draw(head, generator)]
        parts += [factor.draw(values, generator) for factor, values in factors]
        return self._join_coefficients([*parts, last])

    def density(self, statistics: Tensor) -> Density:
        head, factors = self._split(statistics)
        head_columns, *factor_columns = self._columns
        parts = [(self._head.density(head), head_columns)]
        for (factor, values), columns in zip(factors, factor_columns, strict=True):
            if factor.size:
                parts.append((factor.density(values), columns))
        return ProductDensity(parts)

    @property
    def adapts(self) -> bool:
        return any(factor.adapts for factor in self._factors) or self._head.adapts

    @property
    def has_hyperprior(self) -> bool:
        return self._head.has_hyperprior or not self._head.adapts

    def adapt(self, statistics: Tensor) -> None:
        head, factors = self._split(statistics)
        if self._head.adapts:
            self._head.adapt(head)
        for factor, values in factors:
            factor.adapt(values, head[:, 0])

    def resample_prior(self, statistics: Tensor, overall: Tensor, generator: Generator) -> None:
        head, factors = self._split(statistics)
        head_overall, *factor_overalls = self._parts(overall)
        if self._head.adapts:
            self._head.resample_prior(head, head_overall, generator)
        for (factor, values), factor_overall in zip(factors, factor_overalls, strict=True):
            factor.resample_prior(values, factor_overall, overall[0], generator)

    def geometry(self) -> Geometry:
        return ProductGeometry(self)

    def splitter(self) -> Splitter:
        return ProductSplitter(self)

    def kernels(self) -> Kernels:
        return ProductKernels(self)


class ProductDensity(Density):
    """The sum of log densities, each of which reads some columns of the rows."""

    def __init__(self, parts: Sequence[tuple[Density, slice]]):
        super().__init__()
        self.bounds = [(columns.start, columns.stop) for _, columns in parts]
        self._modules.update({str(index): density for index, (density, _) in enumerate(parts)})

    def _parts(self) -> list[Density]:
        return [getattr(self, str(index)) for index in range(len(self.bounds))]

    def _inputs(self, rows: Tensor) -> list[Tensor]:
        return [rows[:, start:stop] for start, stop in self.bounds]

    def forward(self, rows: Tensor) -> Tensor:
        terms = [part(values) for part, values in zip(self._parts(), self._inputs(rows), strict=True)]
        return sum(terms[1:], terms[0])

    def scores(self, rows: Tensor) -> Tensor:
        terms = [part.scores(values) for part, values in zip(self._parts(), self._inputs(rows), strict=True)]
        return sum(terms[1:], terms[0])

    def shortlisted(self) -> ShortlistScorer:
        scorers = [part.shortlisted() for part in self._parts()]

        def score(rows: Tensor, positions: Tensor) -> Tensor:
            inputs = [values.contiguous() for values in self._inputs(rows)]
            terms = [scorer(values, positions) for scorer, values in zip(scorers, inputs, strict=True)]
            return sum(terms[1:], terms[0])

        return score


class ProductGeometry(Geometry):
    """The head's geometry."""

    family: Product

    @property
    def head(self) -> Geometry:
        return self.family._head.geometry()

    def embed(self, rows: Tensor) -> Tensor:
        return self.head.embed(self.family._head_rows(rows))

    def shapes(self, statistics: Tensor) -> tuple[Tensor, Tensor] | None:
        return self.head.shapes(self.family._parts(statistics)[0])

    def sphere(self) -> Sphere | None:
        return self.head.sphere()

    def centers(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        return self.head.centers(self.family._parts(statistics)[0])

    def optimism(self) -> float:
        return self.head.optimism()

    def residual_moments(self, residuals: Tensor, rows: Tensor) -> Tensor | None:
        return self.head.residual_moments(residuals, rows)

    def reframe(self, moments: Tensor) -> Reframed | None:
        change = self.head.reframe(moments)
        if change is None:
            return None
        width = self.family._head_width

        def statistics(values: Tensor) -> Tensor:
            head, *factors = self.family._parts(values)
            return torch.cat([change.statistics(head), *factors], -1)

        def directions(values: Tensor) -> Tensor:
            return torch.cat([change.directions(values[:, :width]), values[:, width:]], 1)

        return Reframed(statistics, directions, change.log_base)

    def ceiling(self, statistics: Tensor) -> Ceiling | None:
        """The head's ceiling, raised by the most that each factor can add."""
        family = self.family.fork()  # ``locate`` must go with this prior, whatever is learned later
        head, factors = family._split(statistics)
        head_ceiling = self.head.ceiling(head)
        if head_ceiling is None:
            return super().ceiling(statistics)
        peaks = head_ceiling.peaks
        for factor, values in factors:
            peaks = peaks + factor.peaks(values)
            constant = factor.log_constant()
            if constant is not None:
                peaks = peaks + constant

        def locate(rows: Tensor) -> tuple[Tensor, Tensor]:
            points, offsets = head_ceiling.locate(family._head_rows(rows))
            for factor, factor_rows in family._factor_rows(rows):
                offsets = offsets + factor.offsets(factor_rows)
            return points, offsets

        return head_ceiling._replace(peaks=peaks, locate=locate)


class ProductSplitter(Splitter):
    """The head is cut first, and each factor is told how that shared out the rows."""

    family: Product

    def prior_rows(self) -> float:
        return self.family._head.splitter().prior_rows()

    def propose(self, statistics: Tensor, parts: int, generator: Generator) -> Tensor:
        head, factors = self.family._split(statistics)
        proposed = [self.family._head.splitter().propose(head, parts, generator)]
        shares = count_shares(proposed[0])
        head_width = self.family._head_width
        for factor, values in factors:
            proposed.append(factor.propose(values, shares, generator, head_width))
        return torch.cat(proposed, -1)

    def divide(self, statistics: Tensor, parts: Tensor) -> Tensor:
        head, factors = self.family._split(statistics)
        head_parts, *factor_parts = self.family._parts(parts)
        divided = [self.family._head.splitter().divide(head, head_parts)]
        shares = count_shares(parts)
        for (factor, values), seen in zip(factors, factor_parts, strict=True):
            divided.append(factor.divide(values, seen, shares))
        return torch.cat(divided, -1)


class ProductKernels(Kernels):
    """The head keeps its own kernels, and the factors' features are multiplied as they are."""

    family: Product

    @property
    def head(self) -> Kernels:
        return self.family._head.kernels()

    def products(self, rows: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products]]:
        family = self.family
        head_coefficients = family._parts(coefficients)[0]
        factor_size = coefficients.shape[1] - head_coefficients.shape[1]
        if not factor_size:
            yield from self.head.products(family._head_rows(rows), coefficients)
            return
        for outer in blocks.slices(len(rows), factor_size, times=2):
            for inner, products in self.head.products(family._head_rows(rows[outer]), head_coefficients):
                block = slice(outer.start + inner.start, outer.start + inner.stop)
                extra = torch.cat(family._factor_features(rows[block]), 1)
                yield block, Joined(products, extra.to(coefficients.dtype))

    def has_plain_features(self, rows: Tensor) -> bool:
        return self.head.has_plain_features(self.family._head_rows(rows))

    def prior_peak(self) -> float:
        return self.head.prior_peak() + sum(factor.prior_peak() for factor in self.family._factors)
