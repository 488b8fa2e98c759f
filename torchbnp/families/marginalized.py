"""A Gaussian family for rows with unobserved cells."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp.errors import DataError
from torchbnp.families.axis_aligned import AxisAligned
from torchbnp.families.base import Family, Sample
from torchbnp.families.continuous import LOG_PI
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.sphere import Sphere
from torchbnp.families.wrapper import Wrapper
from torchbnp.kernels import blocks, gaps, pairs, quadratic, sparse
from torchbnp.kernels.joined import Joined
from torchbnp.kernels.products import Paired, Products

_LOG_TWO_PI = math.log(2 * math.pi)
_EM_STEPS = 4  # for statistics that no component's coefficients are at hand for


class _Full:
    """The integrals for full covariances. ``z`` is (N, D) rows with zeros where ``hidden`` is true."""

    def __init__(self, family: Gaussian):
        self._family = family

    def gains(self, z: Tensor, hidden: Tensor, coefficients: Tensor) -> Tensor:
        """What integrating the gaps out adds to the scores of ``z``: (N, K)."""
        forms = -2 * quadratic.forms(coefficients)
        falls, log_dets = gaps.eliminate(forms, sparse.prepend_ones(z), pad(hidden, (1, 0)))
        return (falls - log_dets + _LOG_TWO_PI * hidden.sum(1, keepdim=True, dtype=z.dtype)) / 2

    def complete(self, z: Tensor, hidden: Tensor, coefficients: Tensor, labels: Tensor) -> tuple[Tensor, ...]:
        """Under each row's own label: its (N, D) mean and variance, and its (N, S + 1) expected features."""
        forms, z = -2 * quadratic.forms(coefficients), sparse.prepend_ones(z)
        groups = list(gaps.complete(forms, z, pad(hidden, (1, 0)), labels))
        variances, size = torch.zeros_like(z), coefficients.shape[1]
        for rows, columns, means, covariances in groups:
            z[rows[:, None], columns], variances[rows[:, None], columns] = means, covariances.diagonal(0, 1, 2)
        features, places = pad(quadratic.features(z), (0, 1)), quadratic.unpack(torch.arange(size, device=z.device))
        for rows, columns, _, covariances in groups:
            i, j = torch.triu_indices(*covariances.shape[1:], device=z.device)
            features[rows[:, None], places[columns[:, i], columns[:, j]]] += covariances[:, i, j]
            features[rows, -1] = (torch.linalg.slogdet(covariances)[1] + columns.shape[1] * (1 + _LOG_TWO_PI)) / 2
        return z[:, 1:], variances[:, 1:], features

    def predictive(self, z: Tensor, hidden: Tensor, statistics: Tensor) -> Tensor:
        whiteners, constant, power = self._family.student(statistics)
        z, half = sparse.prepend_ones(z), hidden.sum(1, keepdim=True, dtype=z.dtype) / 2
        falls, log_dets = gaps.eliminate(whiteners.mT @ whiteners, z, pad(hidden, (1, 0)))
        distances = (quadratic.squared_norms(z, whiteners) - falls).clamp_min(0)
        volume = (power - half).lgamma() - power.lgamma() + half * LOG_PI - log_dets / 2
        return constant + volume - (power - half) * distances.log1p()


class _Independent:
    """The same for diagonal and round covariances."""

    def __init__(self, family: AxisAligned):
        self._family = family

    @staticmethod
    def _moments(coefficients: Tensor, width: int) -> tuple[Tensor, Tensor]:
        variances = (-0.5 / coefficients[:, 1 + width :]).expand(-1, width)
        return coefficients[:, 1 : 1 + width] * variances, variances

    def gains(self, z: Tensor, hidden: Tensor, coefficients: Tensor) -> Tensor:
        means, variances = self._moments(coefficients, z.shape[1])
        return hidden.to(z.dtype) @ (means.square() / variances + variances.log() + _LOG_TWO_PI).T / 2

    def complete(self, z: Tensor, hidden: Tensor, coefficients: Tensor, labels: Tensor) -> tuple[Tensor, ...]:
        means, variances = self._moments(coefficients, z.shape[1])
        entropies = ((variances.log() + 1 + _LOG_TWO_PI)[labels] * hidden).sum(1, keepdim=True) / 2
        z, variances = torch.where(hidden, means[labels], z), variances[labels] * hidden
        squares = self._family._pool(z.square() + variances)
        return z, variances, torch.cat([sparse.prepend_ones(z), squares, entropies], 1)

    def predictive(self, z: Tensor, hidden: Tensor, statistics: Tensor) -> Tensor:
        kappa, mean, scale, dof = self._family._posterior(statistics)
        spread, seen = scale * (1 + 1 / kappa), (~hidden).to(z.dtype)
        if scale.shape[1] == 1:
            half, dof = seen.sum(1, keepdim=True) / 2, dof.T / 2
            distances = (z.square().sum(1, keepdim=True) - 2 * z @ mean.T + seen @ mean.square().T).clamp_min(0)
            constant = (dof + half).lgamma() - dof.lgamma() - half * (spread.T.log() + LOG_PI)
            return constant - (dof + half) * (distances / spread.T).log1p()
        constant = ((dof + 1) / 2).lgamma() - (dof / 2).lgamma() - (spread.log() + LOG_PI) / 2
        tails = [
            (((z[at, None] - mean).square() / spread).log1p() @ seen[at, :, None])[..., 0]
            for at in blocks.slices(len(z), mean.numel())
        ]
        return seen @ constant.T - (dof.T + 1) / 2 * torch.cat(tails)


class _Gapped(Products):
    """A row's features are their expectations under each component, by the coefficients that were last scored."""

    def __init__(self, family: "Marginalized", rows: Tensor, dtype: torch.dtype):
        self._family, self._rows, self._dtype, self._coefficients = family, rows, dtype, rows[:0]

    def scores(self, coefficients: Tensor) -> Tensor:
        family, (z, hidden) = self._family, self._family._cells(self._rows)
        self._coefficients = own = coefficients[:, :-1].double()
        scores = family._integrals.gains(z, hidden, own).addmm_(family.gaussian.features(z), own.T)
        return scores.to(self._dtype)

    def paired(self, found: pairs.Pairs) -> Paired:
        features = self._family._complete(self._rows[found.rows], self._coefficients, found.components)[2]
        each = torch.arange(len(features), device=features.device)
        return Paired(features.to(self._dtype), found._replace(rows=each))

    def label_sums(self, labels: Tensor, size: int, weights: Tensor | None = None) -> Tensor:
        family = self._family
        self._coefficients = family.overall.expand(size, -1)
        for _ in range(_EM_STEPS):
            features = family._complete(self._rows, self._coefficients, labels)[2]
            sums = Products(features).label_sums(labels, size, weights)
            self._coefficients = family.gaussian.expected(sums[:, :-1])
        return sums


def _stand_ins(sample: Sample) -> Tensor:
    """The sample with each gap filled by another row's value, which keeps each column's spread and resolution."""
    x, hidden = sample.x, sample.x.isnan()
    seen = sample.total(sample.weights @ (~hidden).double())
    if not seen.any():
        raise DataError("every cell of the first rows is NaN, so there is nothing to learn from")
    mean = sample.total(sample.weights @ x.nan_to_num()) / seen.clamp_min(1e-300)
    order, counts = hidden.byte().argsort(dim=0, stable=True), (~hidden).sum(0)
    donors = x.gather(0, order.gather(0, (hidden.cumsum(0) * 7919) % counts.clamp_min(1)))
    # A column that no row has shown is given the spread of the others, so that its first values fit somewhere.
    spread = (sample.total(sample.weights @ (x - mean).nan_to_num().square()) / seen)[seen > 0].sqrt().median()
    guesses = mean + (seen == 0) * spread * torch.arange(len(x)).to(x)[:, None].cos()
    return torch.where(hidden, torch.where(counts > 0, donors, guesses), x)


class Marginalized(Wrapper):
    """``gaussian`` for rows in which NaN is a cell that is missing at random.

    Given its component, a row's gaps get their exact conditional Gaussian (Ghahramani and Jordan 1994), and the
    statistics are expectations under it. The last statistic is that Gaussian's entropy, which the bound needs. Since
    it adds up like the others, splits, merges and forgetting need to know nothing of gaps.

    An encoded row is the Gaussian's with zeros in the gaps, and then the gaps' mask.
    """

    overall: Tensor  # (1, S - 1) the coefficients of one Gaussian for all rows, which fills gaps before components do

    def __init__(self, gaussian: Family | str | dict[str, Any] | None = None):
        super().__init__(gaussian)
        if not isinstance(self.gaussian, Gaussian | AxisAligned):
            raise ValueError(
                f"missing='marginalize' does not serve {type(self.gaussian).__name__}; "
                "use 'auto', Gaussian, DiagonalGaussian, IsotropicGaussian or Mixed"
            )
        self.declare("overall")

    @property
    def _integrals(self) -> _Full | _Independent:
        return _Full(self.gaussian) if isinstance(self.gaussian, Gaussian) else _Independent(self.gaussian)  # type: ignore[arg-type]

    @property
    def prior_rows(self) -> float:
        return self.gaussian.prior_rows

    @property
    def adapts(self) -> bool:
        return self.gaussian.adapts

    def calibrate(self, sample: Sample) -> None:
        filled = _stand_ins(sample)
        self.gaussian.calibrate(sample._replace(x=filled))
        for x in (filled, *[sample.x] * _EM_STEPS):
            sums = sample.total(sample.weights @ self.features(self.encode(x)))
            self.overall = self.gaussian.expected(sums[None, :-1])

    def encode(self, x: Tensor) -> Tensor:
        hidden = x.isnan()
        return torch.cat([self.gaussian.encode(x.masked_fill(hidden, 0)).masked_fill(hidden, 0.0), hidden], 1)

    @staticmethod
    def _cells(rows: Tensor) -> tuple[Tensor, Tensor]:
        z, hidden = rows.tensor_split(2, 1)
        return z, hidden > 0

    def _complete(self, rows: Tensor, coefficients: Tensor, labels: Tensor) -> tuple[Tensor, ...]:
        return self._integrals.complete(*self._cells(rows.double()), coefficients, labels)

    def _overall(self, rows: Tensor) -> tuple[Tensor, ...]:
        z, hidden = self._cells(rows)
        if not hidden.any():
            return z, torch.zeros_like(z), pad(self.gaussian.features(z), (0, 1))
        return self._complete(rows, self.overall, rows.new_zeros(len(rows), dtype=torch.int64))

    def features(self, rows: Tensor) -> Tensor:
        return self._overall(rows)[2].to(rows.dtype)

    def _filled(self, rows: Tensor) -> Tensor:
        return torch.cat([self._overall(rows[at])[0] for at in blocks.slices(len(rows), self.overall.shape[1])])

    def embed(self, rows: Tensor) -> Tensor:
        return self.gaussian.embed(self._filled(rows))

    def first_views(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.gaussian.first_views(self._filled(rows))

    def log_base(self, rows: Tensor) -> Tensor:
        z, hidden = self._cells(rows)
        return self.gaussian.log_base(z) + hidden.to(z.dtype) @ self.gaussian.get_buffer("unit").log()

    def products(self, rows: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products]]:
        z, hidden = self._cells(rows)
        if hidden.any():
            for block in blocks.slices(len(rows), 2 * sum(coefficients.shape)):
                yield block, _Gapped(self, rows[block], coefficients.dtype)
        else:
            for block, products in self.gaussian.products(z, coefficients[:, :-1]):
                yield block, Joined(products, coefficients.new_zeros(block.stop - block.start, 1))

    def predictive(self, rows: Tensor, statistics: Tensor) -> Tensor:
        return self._integrals.predictive(*self._cells(rows), statistics[:, :-1])

    def conditional(self, rows: Tensor, statistics: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        means, variances, _ = self._complete(rows, self.gaussian.expected(statistics[:, :-1]), labels)
        center, unit = map(self.gaussian.get_buffer, ("center", "unit"))
        return means * unit + center, variances * unit.square()

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        return self.gaussian.log_normalizer(statistics[..., :-1]) + statistics[..., -1]

    def expected(self, statistics: Tensor) -> Tensor:
        return pad(self.gaussian.expected(statistics[..., :-1]), (0, 1), value=1.0)

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        return pad(self.gaussian.draw(statistics[:, :-1], generator), (0, 1), value=1.0)

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        return self.gaussian.sample(statistics[:, :-1], labels, generator)

    def means(self, statistics: Tensor) -> Tensor:
        return self.gaussian.means(statistics[:, :-1])

    def covariances(self, statistics: Tensor) -> Tensor:
        return self.gaussian.covariances(statistics[:, :-1])

    def variances(self, statistics: Tensor) -> Tensor:
        return self.gaussian.variances(statistics[:, :-1])

    def has_plain_features(self, rows: Tensor) -> bool:
        return not self._cells(rows)[1].any()

    def sphere(self) -> Sphere | None:
        return self.gaussian.sphere()

    def centers(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        return self.gaussian.centers(statistics[:, :-1])

    def shapes(self, statistics: Tensor) -> tuple[Tensor, Tensor] | None:
        return self.gaussian.shapes(statistics[:, :-1])

    def adapt(self, statistics: Tensor) -> None:
        self.gaussian.adapt(statistics[:, :-1])

    def propose(self, statistics: Tensor, parts: int, generator: Generator) -> Tensor:
        return pad(self.gaussian.propose(statistics[:, :-1], parts, generator), (0, 1))

    def divide(self, statistics: Tensor, parts: Tensor) -> Tensor:
        own = self.gaussian.divide(statistics[:, :-1], parts[..., :-1])
        return torch.cat([own, super().divide(statistics, parts)[..., -1:]], 2)
