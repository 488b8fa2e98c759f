"""A Gaussian family for rows with unobserved cells."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp.errors import DataError
from torchbnp.families.aspects import Geometry, Imputer, Kernels
from torchbnp.families.axis_aligned import AxisAligned
from torchbnp.families.base import Family, Sample
from torchbnp.families.density import Density
from torchbnp.families.gap_integrals import AlignedIntegrals, Completed, FullIntegrals, split_gaps
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.product import Factor, ProductGeometry, ProductKernels
from torchbnp.families.wrapper import Wrapper
from torchbnp.kernels import blocks, pairs
from torchbnp.kernels.joined import Joined
from torchbnp.kernels.products import Paired, Products

_EM_STEPS = 4  # for statistics that no component's coefficients are at hand for
_DONOR_STRIDE = 7919  # a prime, so that successive gaps take their values from rows far apart


class _Entropy(Factor):
    """One statistic with the coefficient 1: the entropy of the gaps' Gaussians. Its columns are the gaps' mask."""

    size = 1
    adapts = False

    def features(self, rows: Tensor) -> Tensor:
        """Of rows without gaps."""
        return rows.new_zeros(len(rows), 1)

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        return statistics[..., 0]

    def expected(self, statistics: Tensor) -> Tensor:
        return torch.ones_like(statistics)

    def density(self, statistics: Tensor) -> Density:
        raise TypeError("gaps change the head's own density, so they have none apart from it")

    def propose(self, statistics: Tensor, shares: Tensor, generator: Generator, head_width: int) -> Tensor:
        return torch.zeros_like(shares)

    def prior_peak(self) -> float:
        # A density in fewer dimensions can be higher than any in all of them.
        return math.inf

    def offsets(self, rows: Tensor) -> Tensor:
        # For the same reason, the head's ceiling says nothing of a row with a gap.
        return rows.new_zeros(len(rows)).masked_fill_(rows.any(1), math.inf)


def _with_stand_ins(sample: Sample) -> Tensor:
    """The sample with each gap filled by another row's value, which keeps each column's spread and resolution."""
    x = sample.x
    hidden = x.isnan()
    seen = sample.total(sample.weights @ (~hidden).double())
    if not seen.any():
        raise DataError("every cell of the first rows is NaN, so there is nothing to learn from")
    mean = sample.total(sample.weights @ x.nan_to_num()) / seen.clamp_min(1e-300)
    observed_first = hidden.byte().argsort(dim=0, stable=True)
    counts = (~hidden).sum(0)
    turns = (hidden.cumsum(0) * _DONOR_STRIDE) % counts.clamp_min(1)
    donors = x.gather(0, observed_first.gather(0, turns))
    # A column that no row has shown is given the spread of the others, so that its first values fit somewhere.
    variances = sample.total(sample.weights @ (x - mean).nan_to_num().square()) / seen
    spread = variances[seen > 0].sqrt().median()
    guesses = mean + (seen == 0) * spread * torch.arange(len(x)).to(x)[:, None].cos()
    return torch.where(hidden, torch.where(counts > 0, donors, guesses), x)


class Marginalized(Wrapper):
    """``gaussian`` for rows in which NaN is a cell that is missing at random.

    Given its component, a row's gaps get their exact conditional Gaussian (Ghahramani and Jordan 1994), and the
    statistics are expectations under it. The last statistic is that Gaussian's entropy, which the bound needs. Since
    it adds up like the others, splits, merges and forgetting need to know nothing of gaps.

    An encoded row is the Gaussian's with zeros in the gaps, and then the gaps' mask. A gap that has been
    *settled* has a mean in place of the zero, and minus a variance in the mask.
    """

    gaussian: Gaussian | AxisAligned
    overall: Tensor  # (1, S - 1) the coefficients of one Gaussian for all rows, which fills gaps before components do

    _factors = (_Entropy(),)
    has_hyperprior = False

    def __init__(self, gaussian: Family | str | dict[str, Any] | None = None):
        super().__init__(gaussian)
        if not isinstance(self.gaussian, Gaussian | AxisAligned):
            raise ValueError(
                f"missing='marginalize' does not serve {type(self.gaussian).__name__}; "
                "use 'auto', Gaussian, DiagonalGaussian, IsotropicGaussian or Mixed"
            )
        self.gaussian.rotates = False
        self.declare("overall")

    @property
    def _title(self) -> str:
        return self.gaussian._title

    @property
    def _head(self) -> Family:
        return self.gaussian

    @property
    def _head_width(self) -> int:
        return len(self.gaussian.unit)

    @property
    def _columns(self) -> Sequence[slice]:
        return slice(0, self._head_width), slice(self._head_width, None)

    @property
    def _integrals(self) -> FullIntegrals | AlignedIntegrals:
        if isinstance(self.gaussian, Gaussian):
            return FullIntegrals(self.gaussian)
        return AlignedIntegrals(self.gaussian)

    def calibrate(self, sample: Sample) -> None:
        filled = _with_stand_ins(sample)
        self.gaussian.calibrate(sample._replace(x=filled))
        for x in [filled] + [sample.x] * _EM_STEPS:
            sums = sample.total(sample.weights @ self.features(self.encode(x)))
            self.overall = self.gaussian.expected(sums[None, :-1])

    def encode(self, x: Tensor) -> Tensor:
        hidden = x.isnan()
        values = self.gaussian.encode(x.masked_fill(hidden, 0))
        return torch.cat([values.masked_fill(hidden, 0.0), hidden], 1)

    def _log_jacobian(self, rows: Tensor) -> Tensor:
        _, hidden = split_gaps(rows)
        return hidden.to(rows.dtype) @ self.gaussian.unit.log()

    def _complete(self, rows: Tensor, coefficients: Tensor, labels: Tensor) -> Completed:
        values, hidden = split_gaps(rows.double())
        return self._integrals.complete(values, hidden, coefficients, labels)

    def _complete_overall(self, rows: Tensor) -> Completed:
        return self._complete(rows, self.overall, rows.new_zeros(len(rows), dtype=torch.int64))

    def _settled_features(self, rows: Tensor) -> Tensor:
        values, marks = rows.tensor_split(2, 1)
        features = pad(self.gaussian.features(values), (0, 1))
        if marks.any():
            assert isinstance(self.gaussian, AxisAligned)  # only round components settle gaps
            features[:, 1 + self._head_width : -1] -= self.gaussian._pool(marks)
            entropies = (-2 * math.pi * math.e * marks).log() / 2
            features[:, -1] = entropies.masked_fill_(marks == 0, 0.0).sum(1)
        return features

    def features(self, rows: Tensor) -> Tensor:
        _, hidden = split_gaps(rows)
        if not hidden.any():
            return self._settled_features(rows)
        return self._complete_overall(rows).features.to(rows.dtype)

    def density(self, statistics: Tensor) -> Density:
        return self._integrals.density(statistics[:, :-1])

    def resample_prior(self, statistics: Tensor, overall: Tensor, generator: Generator) -> None:
        """The statistics of rows with gaps are expectations, from which no exact draw of the prior follows."""

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        return self.gaussian.sample(statistics[:, :-1], labels, generator)

    def means(self, statistics: Tensor) -> Tensor:
        return self.gaussian.means(statistics[:, :-1])

    def covariances(self, statistics: Tensor) -> Tensor:
        return self.gaussian.covariances(statistics[:, :-1])

    def variances(self, statistics: Tensor) -> Tensor:
        return self.gaussian.variances(statistics[:, :-1])

    def geometry(self) -> Geometry:
        return _FilledGeometry(self)

    def kernels(self) -> Kernels:
        return _GapKernels(self)

    def imputer(self) -> Imputer:
        return _GapImputer(self)


class _FilledGeometry(ProductGeometry):
    """Places a row where the Gaussian of all rows would complete it."""

    family: Marginalized

    def _filled(self, rows: Tensor) -> Tensor:
        filled = []
        for block in blocks.slices(len(rows), self.family.overall.shape[1]):
            values, hidden = split_gaps(rows[block])
            if hidden.any():
                values = self.family._complete_overall(rows[block]).means
            filled.append(values)
        return torch.cat(filled)

    def gaps(self, rows: Tensor) -> Tensor:
        return split_gaps(rows)[1]

    def settled(self, rows: Tensor, points: Tensor, variance: Tensor) -> Tensor:
        values, hidden = split_gaps(rows)
        return torch.cat([torch.where(hidden, points[:, : values.shape[1]], values), -variance * hidden], 1)

    def embed(self, rows: Tensor) -> Tensor:
        return self.head.embed(self._filled(rows))

    def first_views(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.head.first_views(self._filled(rows))

    def residual_moments(self, residuals: Tensor, rows: Tensor) -> None:
        """A filled cell says nothing of its column's spread, so the first rows' scales stay."""


class _GapProducts(Products):
    """A row's features are their expectations under each component, by the coefficients that were last scored."""

    def __init__(self, family: Marginalized, rows: Tensor, dtype: torch.dtype):
        self._family = family
        self._rows = rows
        self._dtype = dtype
        self._coefficients = rows[:0]

    def scores(self, coefficients: Tensor) -> Tensor:
        family = self._family
        values, hidden = split_gaps(self._rows)
        self._coefficients = coefficients[:, :-1].double()
        scores = family._integrals.gains(values, hidden, self._coefficients)
        scores.addmm_(family.gaussian.features(values), self._coefficients.T)
        return scores.to(self._dtype)

    def paired(self, found: pairs.Pairs) -> Paired:
        features = self._family._complete(self._rows[found.rows], self._coefficients, found.components).features
        one_for_each_pair = torch.arange(len(features), device=features.device)
        return Paired(features.to(self._dtype), found._replace(rows=one_for_each_pair))

    def label_sums(self, labels: Tensor, size: int, weights: Tensor | None = None) -> Tensor:
        family = self._family
        self._coefficients = family.overall.expand(size, -1)
        for _ in range(_EM_STEPS):
            features = family._complete(self._rows, self._coefficients, labels).features
            sums = Products(features).label_sums(labels, size, weights)
            self._coefficients = family.gaussian.expected(sums[:, :-1])
        return sums


class _GapKernels(ProductKernels):
    family: Marginalized

    def has_plain_features(self, rows: Tensor) -> bool:
        _, hidden = split_gaps(rows)
        return not hidden.any()

    def products(self, rows: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products]]:
        values, hidden = split_gaps(rows)
        if hidden.any():
            for block in blocks.slices(len(rows), 2 * sum(coefficients.shape)):
                yield block, _GapProducts(self.family, rows[block], coefficients.dtype)
        elif rows[:, self.family._columns[1]].any():
            for block in blocks.of_rows(rows, *coefficients.shape):
                yield block, Products(self.family.features(rows[block]).to(coefficients.dtype))
        else:
            for block, products in self.head.products(values, coefficients[:, :-1]):
                yield block, Joined(products, coefficients.new_zeros(block.stop - block.start, 1))


class _GapImputer(Imputer):
    family: Marginalized

    def conditional(self, rows: Tensor, statistics: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        gaussian = self.family.gaussian
        completed = self.family._complete(rows, gaussian.expected(statistics[:, :-1]), labels)
        return completed.means * gaussian.unit + gaussian.center, completed.variances * gaussian.unit.square()
