"""Tables of Gaussian columns beside flags, categories and amounts."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp._checks import flag, require_memory, whole
from torchbnp.families.amounts import Amounts, LogScale, observed_moments
from torchbnp.families.base import Family, Sample
from torchbnp.families.categorical import Levels
from torchbnp.families.coding import Coding
from torchbnp.families.column_kinds import find_roles
from torchbnp.families.continuous import Continuous
from torchbnp.families.marginalized import Marginalized
from torchbnp.families.no_columns import NoColumns
from torchbnp.families.sphere import Sphere
from torchbnp.families.wrapper import Wrapper
from torchbnp.kernels import blocks, forms, neighbors
from torchbnp.kernels.joined import Joined
from torchbnp.kernels.products import Products

_APART = 4.0  # standard deviations between zero and the amounts, where the components tell them apart
_NO_COLUMNS = NoColumns()


class _Rows(NamedTuple):
    gaussian: Tensor  # (N, any) as that family encodes them
    codes: Tensor  # (N, V + H) of the variables, and then 0 for a zero and 1 for an amount; -1 if unobserved
    amounts: Tensor  # (N, H) standardised, or 0 where there is none
    log_base: Tensor  # (N, 1) without the Gaussian's

    @property
    def hurdles(self) -> Tensor:
        return self.codes[:, self.codes.shape[1] - self.amounts.shape[1] :]

    @property
    def present(self) -> Tensor:
        return self.hurdles.clamp_min(0)


def _widened(means: Tensor, covariances: Tensor, centers: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Gaussian shapes, with more dimensions that are independent and have these (K, any) moments."""
    covariances = torch.nn.functional.pad(covariances, (0, centers.shape[1]) * 2).clone()
    covariances.diagonal(0, 1, 2)[:, means.shape[1] :] = variances
    return torch.cat([means, centers], 1), covariances


class Mixed(Wrapper):
    """A Gaussian for the continuous columns, times a likelihood of its own for each column that is not.

    Flags, one-hot blocks and categories are categorical. A column that is often zero is a flag and, where it is not
    zero, an amount. Skewed amounts are Gaussian on a log scale. Every value keeps some probability, so later rows
    are never refused.

    Args:
        gaussian: any Gaussian family, or its name, for the continuous columns. None is ``Gaussian()``.
        categories: for each column 0, or L if it holds the codes 0 to L - 1 of a category.
        detect: find the flags, blocks, often-zero columns and skewed amounts in the first rows.
    """

    continuous: Tensor  # (G,) the Gaussian's columns
    hurdles: Tensor  # (H,) the often-zero ones
    head_size: Tensor  # () the Gaussian's statistics, which come first; then the levels', then the amounts'

    def __init__(
        self,
        gaussian: Family | str | dict[str, Any] | None = None,
        categories: Sequence[int] | None = None,
        detect: bool = True,
    ):
        super().__init__(gaussian)
        if not isinstance(self.gaussian, Continuous | Marginalized):
            raise ValueError(f"Mixed needs a Gaussian family for its continuous columns; got {self.gaussian!r}")
        flag("detect", detect)
        self.categories = None if categories is None else [whole("categories", count, 0) for count in categories]
        self.detect = detect
        self.coding, self.levels, self.amounts, self.scale = Coding(), Levels(), Amounts(), LogScale()
        self.declare("continuous", "hurdles", "head_size", dtype=torch.int64)

    @property
    def _head(self) -> Family:
        return self.gaussian if len(self.continuous) else _NO_COLUMNS

    @property
    def _width(self) -> int:
        return len(self.continuous) + len(self.hurdles) + len(self.coding.columns)

    @property
    def prior_rows(self) -> float:
        return self._head.prior_rows

    def calibrate(self, sample: Sample) -> None:
        x = sample.x
        if self.categories is not None:
            if len(self.categories) != x.shape[1]:
                raise ValueError(f"categories has {len(self.categories)} entries for {x.shape[1]} columns")
            sample = sample._replace(categories=tuple(self.categories))
        roles = find_roles(sample, detect=self.detect)
        self.continuous, self.hurdles = (x.new_tensor(at, dtype=torch.int64) for at in (roles.gaussian, roles.hurdles))
        self.coding.arrange(roles)
        self._set_scale(sample, roles.knees)
        y = self.scale(x)[0]
        self._head.calibrate(sample._replace(x=y[:, self.continuous], categories=()))
        self.amounts.calibrate(sample, y[:, self.hurdles].masked_fill(x[:, self.hurdles] == 0, torch.nan))
        sizes = torch.cat([self.coding.sizes, torch.full_like(self.hurdles, 2)])
        # Where one amount is all that is measured, the rows without it are one point, and that is a cluster.
        alone = not len(self.continuous) and len(self.hurdles) == 1
        self.levels.arrange(sizes, (torch.arange(len(sizes), device=x.device) >= len(self.coding.sizes)) & alone)
        rows = self._rows(self.encode(x))
        self.levels.lean_toward(sample.total(sample.weights @ self.levels.features(rows.codes)))
        probe = self._head.encode(x.new_zeros(1, len(self.continuous)))
        self.head_size = self.hurdles.new_tensor(self._head.features(probe).shape[1])

    def _set_scale(self, sample: Sample, knees: Tensor) -> None:
        scale = self.scale
        scale.columns = knees.nonzero()[:, 0]
        scale.knees, scale.stretches = knees[scale.columns], torch.ones_like(knees[scale.columns])
        # As wide as the other columns, for a Gaussian that gives all of them one variance.
        spreads = observed_moments(sample, scale(sample.x)[0])[1]
        others = spreads[self.continuous][knees[self.continuous] == 0]
        if others.any():
            scale.stretches = others[others > 0].median() / spreads[scale.columns]

    def _split(self, x: Tensor) -> tuple[_Rows, Tensor]:
        """With the Gaussian's columns not yet encoded, and an (N, C) mask of the cells that spell no code."""
        y, slopes = self.scale(x)
        codes, log_base, unexpected = self.coding.encode(x)
        own = x[:, self.hurdles]
        hurdles = (own != 0).double().masked_fill(own.isnan(), -1.0)
        amounts = (y[:, self.hurdles].nan_to_num() - self.amounts.center) / self.amounts.unit * (hurdles > 0)
        has_density = (~x.isnan()).index_copy(1, self.hurdles, hurdles > 0)[:, self.scale.columns]
        log_base = log_base + (slopes * has_density).sum(1) - hurdles.clamp_min(0) @ self.amounts.unit.log()
        return _Rows(y[:, self.continuous], torch.cat([codes, hurdles], 1), amounts, log_base[:, None]), unexpected

    def encode(self, x: Tensor) -> Tensor:
        own, unexpected = self._split(x.double())
        if columns := self.coding.columns[unexpected.any(0)].tolist():
            warnings.warn(
                f"columns {columns} were taken for flags or categories, but now have other values, which "
                "count as rare and do not affect a row's cluster; to learn from them, fit again on such rows",
                stacklevel=2,
            )
        return torch.cat([self._head.encode(own.gaussian), *own[1:]], 1)

    def _rows(self, rows: Tensor) -> _Rows:
        own = [len(self.levels.starts), len(self.hurdles), 1]
        return _Rows(*rows.split([rows.shape[1] - sum(own), *own], 1))

    def _parts(self, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Gaussian's (..., any) statistics, the (..., L) counts of the levels, and the amounts' (..., H, 3)."""
        head, counts, amounts = statistics.split(
            [int(self.head_size), len(self.levels.owners), 3 * len(self.hurdles)], -1
        )
        return head, counts, amounts.unflatten(-1, (len(self.hurdles), 3))

    @staticmethod
    def _joined(head: Tensor, counts: Tensor, amounts: Tensor) -> Tensor:
        return torch.cat([head, counts, amounts.flatten(-2)], -1)

    def _extra(self, rows: _Rows) -> Tensor:
        amounts = self.amounts.features(rows.amounts, rows.present).flatten(1)
        return torch.cat([self.levels.features(rows.codes), amounts], 1)

    def features(self, rows: Tensor) -> Tensor:
        own = self._rows(rows)
        return torch.cat([self._head.features(own.gaussian), self._extra(own)], 1)

    def log_base(self, rows: Tensor) -> Tensor:
        own = self._rows(rows)
        return self._head.log_base(own.gaussian) + own.log_base[:, 0]

    def products(self, rows: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products]]:
        size = int(self.head_size)
        if size == coefficients.shape[1]:
            yield from self._head.products(self._rows(rows).gaussian, coefficients)
            return
        for outer in blocks.slices(len(rows), coefficients.shape[1] - size, times=2):
            for block, products in self._head.products(self._rows(rows[outer]).gaussian, coefficients[:, :size]):
                at = slice(outer.start + block.start, outer.start + block.stop)
                yield at, Joined(products, self._extra(self._rows(rows[at])).to(coefficients.dtype))

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        head, counts, amounts = self._parts(statistics)
        total = self._head.log_normalizer(head) + self.levels.log_normalizers(counts).sum(-1)
        return total + self.amounts.column.log_normalizer(amounts).sum(-1) if len(self.hurdles) else total

    def expected(self, statistics: Tensor) -> Tensor:
        head, counts, amounts = self._parts(statistics)
        amounts = self.amounts.column.expected(amounts) if len(self.hurdles) else amounts
        return self._joined(self._head.expected(head), self.levels.expected(counts), amounts)

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        head, counts, amounts = self._parts(statistics)
        amounts = self.amounts.column.draw(amounts, generator)
        return self._joined(self._head.draw(head, generator), self.levels.draw(counts, generator), amounts)

    def _predict_rest(self, own: _Rows, counts: Tensor, amounts: Tensor) -> Tensor:
        scores = self.levels.features(own.codes) @ self.levels.probabilities(counts).log().T
        return scores + self.amounts.predictive(own.amounts, own.present, amounts) if len(self.hurdles) else scores

    def predictive(self, rows: Tensor, statistics: Tensor) -> Tensor:
        own, (head, counts, amounts) = self._rows(rows), self._parts(statistics)
        return self._head.predictive(own.gaussian, head) + self._predict_rest(own, counts, amounts)

    def predictor_among(self, statistics: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        if len(self.hurdles):
            return super().predictor_among(statistics)
        head, counts, _ = self._parts(statistics)
        among, log_chances = self._head.predictor_among(head), self.levels.probabilities(counts).log()

        def predict(rows: Tensor, at: Tensor) -> Tensor:
            own = self._rows(rows)
            levels = (
                neighbors.products(self.levels.features(own.codes.detach()), log_chances, at) if counts.shape[1] else 0
            )
            return among(own.gaussian.contiguous(), at) + levels

        return predict

    def prior_peak(self) -> float:
        return math.inf if len(self.hurdles) else self._head.prior_peak()

    def scan_form(self, rows: Tensor, statistics: Tensor) -> forms.ScanForm | None:
        own, (head, counts, amounts) = self._rows(rows), self._parts(statistics)
        form, levels = self._head.scan_form(own.gaussian, head), self.levels
        if form is None or not len(levels.owners):
            return form
        column, counts = self.amounts.column.scan_form(rows[:0], amounts.flatten(0, 1)), levels._posterior(counts)
        values = (
            own.amounts.masked_fill(own.present == 0, torch.nan),
            (own.codes + levels.starts).where(own.codes >= 0, -1),
        )
        states = column.states.view(len(statistics), 5 * len(self.hurdles)), levels._totals(counts), counts
        sizes = counts.new_tensor([len(levels.starts), len(levels.owners), len(self.hurdles)])
        return forms.ScanForm(
            forms.MIXED + form.kind, torch.cat([form.rows, *values], 1), torch.cat([form.states, *states], 1),
            torch.cat([self.amounts.jitter + column.shared, form.shared, sizes]), form.offset,
        )  # fmt: skip

    def _zero_distances(self) -> Tensor:
        return _APART * self.levels.relevance()[len(self.coding.sizes) :]

    def _beside(self, points: Tensor, rows: _Rows) -> Tensor:
        if not len(self.continuous) + len(self.hurdles):
            return self.levels.features(rows.codes)
        return torch.cat([points, rows.amounts, (rows.hurdles == 0) * self._zero_distances()], 1)

    def embed(self, rows: Tensor) -> Tensor:
        own = self._rows(rows)
        return self._beside(self._head.embed(own.gaussian), own)

    def first_views(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        own = self._rows(rows)
        fine, coarse = self._head.first_views(own.gaussian)
        return self._beside(fine, own), self._beside(coarse, own)

    def _zero_shares(self, counts: Tensor) -> Tensor:
        return self.levels.probabilities(counts)[:, self.levels.starts[len(self.coding.sizes) :]]

    def has_plain_features(self, rows: Tensor) -> bool:
        return self._head.has_plain_features(self._rows(rows).gaussian)

    def sphere(self) -> Sphere | None:
        return self._head.sphere()

    def centers(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        return self._head.centers(self._parts(statistics)[0])

    def shapes(self, statistics: Tensor) -> tuple[Tensor, Tensor] | None:
        head, counts, amounts = self._parts(statistics)
        shapes = self._head.shapes(head)
        if len(self.hurdles):
            shapes = shapes or (self._head.means(head), self._head.covariances(head))
            shapes = _widened(*shapes, *self.amounts.moments(amounts))
        if shapes is None or not len(self.levels.owners):
            return shapes
        positions = self.levels.positions(counts, *shapes, len(self.coding.sizes))
        zeros, distances = self._zero_shares(counts), self._zero_distances()
        shapes = _widened(*shapes, zeros * distances, zeros * (1 - zeros) * distances.square() + 0.1)
        return _widened(*shapes, positions, torch.ones_like(positions))

    def adapt(self, statistics: Tensor) -> None:
        head, counts, amounts = self._parts(statistics)
        if self._head.adapts:
            self._head.adapt(head)
        self.levels.adapt(counts)
        self.amounts.adapt(amounts)

    @property
    def has_hyperprior(self) -> bool:
        return self._head.has_hyperprior or not self._head.adapts

    def resample_prior(self, statistics: Tensor, overall: Tensor, generator: Generator) -> None:
        (head, counts, amounts), whole = self._parts(statistics), self._parts(overall)
        if self._head.adapts:
            self._head.resample_prior(head, whole[0], generator)
        self.levels.resample_prior(counts, generator)
        if len(used := amounts[amounts[..., 0] > 0.5]):
            self.amounts.column.resample_prior(used, whole[2].sum(0), generator)

    def propose(self, statistics: Tensor, parts: int, generator: Generator) -> Tensor:
        head, counts, amounts = self._parts(statistics)
        dimensions = len(self.continuous) + len(self.hurdles)
        return self._joined(
            self._head.propose(head, parts, generator),
            self.levels.propose(counts, parts, generator, alone=not len(self.continuous)),
            self.amounts.propose(amounts, parts, generator, max(dimensions, 1)),
        )

    def divide(self, statistics: Tensor, parts: Tensor) -> Tensor:
        (head, counts, amounts), own = self._parts(statistics), self._parts(parts)
        shares = parts[..., :1] / parts[..., :1].sum(1, keepdim=True)
        return self._joined(
            self._head.divide(head, own[0]),
            self.levels.divide(counts, own[1], shares),
            self.amounts.divide(amounts, own[2], shares),
        )

    def _placed(self, continuous: Tensor, amounts: Tensor) -> Tensor:
        """(N, D) with these values in their columns, and zeros in the discrete ones."""
        values = continuous.new_zeros(len(continuous), self._width)
        return values.index_copy_(1, self.continuous, continuous).index_copy_(1, self.hurdles, amounts)

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        head, counts, amounts = self._parts(statistics)
        y = self._placed(self._head.sample(head, labels, generator), self.amounts.sample(amounts, labels, generator))
        x, codes = self.scale.moments(y, torch.zeros_like(y))[0], self.levels.sample(counts, labels, generator)
        x[:, self.hurdles] = x[:, self.hurdles].where(codes[:, len(self.coding.sizes) :] > 0, 0.0)
        return x.index_copy_(1, self.coding.columns, self.coding.moments(self.levels.features(codes))[0])

    def _moments(self, means: Tensor, variances: Tensor, counts: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
        """The (N, D) means and variances in the data's units, given the Gaussian's on its own scale."""
        (centers, spreads), unit = self.amounts.moments(amounts), self.amounts.unit
        means, variances = self.scale.moments(
            self._placed(means, centers * unit + self.amounts.center), self._placed(variances, spreads * unit.square())
        )
        at, zeros = self.hurdles, self._zero_shares(counts)
        variances[:, at] = (1 - zeros) * (variances[:, at] + zeros * means[:, at].square())
        means[:, at] *= 1 - zeros
        at = self.coding.columns
        means[:, at], variances[:, at] = self.coding.moments(self.levels.probabilities(counts))
        return means, variances

    def _own_moments(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        head, counts, amounts = self._parts(statistics)
        return self._moments(self._head.means(head), self._head.variances(head), counts, amounts)

    def means(self, statistics: Tensor) -> Tensor:
        """Each component's mean row, in the data's units: (K, D). A flag's is its share of ones."""
        return self._own_moments(statistics)[0]

    def variances(self, statistics: Tensor) -> Tensor:
        return self._own_moments(statistics)[1]

    def covariances(self, statistics: Tensor) -> Tensor:
        size, width = len(statistics), self._width
        require_memory(24 * size * width**2, f"{size} covariances of {width} columns", "use variances instead")
        head, (means, variances) = self._parts(statistics)[0], self._own_moments(statistics)
        covariances, at = means.new_zeros(size, width, width), self.continuous
        covariances[:, at[:, None], at] = self._head.covariances(head)
        centers = self._placed(self._head.means(head), 0 * means[:, self.hurdles])
        covariances, at = self.scale.covariances(centers, covariances), self.coding.columns
        rivals = self.coding.owners[:, None] == self.coding.owners
        covariances[:, at[:, None], at] = -means[:, at, None] * means[:, None, at] * rivals
        return covariances.diagonal_scatter(variances, 0, 1, 2)

    def conditional(self, rows: Tensor, statistics: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        head, counts, amounts = self._parts(statistics)
        own = self._head.conditional(self._rows(rows).gaussian, head, labels)
        return self._moments(*own, counts[labels], amounts[labels])

    def impute(self, x: Tensor, statistics: Tensor, log_shares: Tensor) -> Tensor:
        filled, at = super().impute(x, statistics, log_shares), self.coding.columns
        # The mean of a category's codes is no category, so it gets its likeliest one.
        chances = log_shares.exp() @ self.levels.probabilities(self._parts(statistics)[1])
        filled[:, at] = self.coding.impute(
            x[:, at].double(), self.coding.moments(chances)[0], self.levels.modes(chances)
        )
        return filled
