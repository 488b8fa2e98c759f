"""Tables of Gaussian columns beside flags, categories and amounts."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp._checks import flag, require_memory, whole
from torchbnp.families.amounts import Amounts, LogScale, observed_moments
from torchbnp.families.aspects import Geometry, Imputer, Kernels
from torchbnp.families.base import Family, Sample
from torchbnp.families.block_gaps import BlockGapDensity
from torchbnp.families.categorical import Levels
from torchbnp.families.coding import Coding
from torchbnp.families.column_kinds import find_kinds
from torchbnp.families.continuous import Continuous
from torchbnp.families.density import Density
from torchbnp.families.later_buffers import WithLaterBuffers
from torchbnp.families.marginalized import Marginalized
from torchbnp.families.mixed_aspects import MixedGeometry, MixedImputer, MixedKernels
from torchbnp.families.mixed_round import RoundMixedGeometry
from torchbnp.families.no_columns import NoColumns
from torchbnp.families.product import Factor, ProductDensity
from torchbnp.families.unchosen import _Unchosen, choose_gaussian
from torchbnp.families.wrapper import Wrapper

_NO_COLUMNS = NoColumns()


class Mixed(Wrapper, WithLaterBuffers):
    """A Gaussian for the continuous columns, times a likelihood of its own for each column that is not.

    Flags, one-hot blocks and categories are categorical. A column that is often zero is a flag and, where it is not
    zero, an amount. Skewed amounts are Gaussian on a log scale. Every value keeps some probability, so later rows
    are never refused.

    Args:
        gaussian: any Gaussian family, or its name, for the continuous columns. None chooses as "auto" does.
        categories: for each column 0, or L if it holds the codes 0 to L - 1 of a category.
        detect: find the flags, blocks, often-zero columns and skewed amounts in the first rows.
    """

    continuous: Tensor  # (G,) the Gaussian's columns
    hurdles: Tensor  # (H,) the often-zero ones
    head_size: Tensor  # () the number of the Gaussian's statistics; the levels' and the amounts' follow them
    # Beside round components the other columns have coordinates (factor_coordinates.py). If not, these are empty.
    steps: Tensor  # (V + H,)
    amount_scales: Tensor  # (H,)
    factor_spread: Tensor  # (1,) what those coordinates add to a row's squared distance from its component

    _later = ("steps", "amount_scales", "factor_spread")

    def __init__(
        self,
        gaussian: Family | str | dict[str, Any] | None = None,
        categories: Sequence[int] | None = None,
        detect: bool = True,
    ):
        super().__init__(_Unchosen() if gaussian in (None, "auto") else gaussian)
        if not isinstance(self.gaussian, Continuous | Marginalized):
            raise ValueError(f"Mixed needs a Gaussian family for its continuous columns; got {self.gaussian!r}")
        flag("detect", detect)
        self.categories = None if categories is None else [whole("categories", count, 0) for count in categories]
        self.detect = detect
        self.coding = Coding()
        self.levels = Levels()
        self.amounts = Amounts()
        self.scale = LogScale()
        self.declare("continuous", "hurdles", "head_size", dtype=torch.int64)
        self.declare(*self._later)

    @property
    def _head(self) -> Family:
        return self.gaussian if len(self.continuous) else _NO_COLUMNS

    @property
    def _head_width(self) -> int:
        return len(self.continuous)

    @property
    def _factors(self) -> Sequence[Factor]:
        return self.levels, self.amounts

    @property
    def _gap_levels(self) -> int:
        """The number of levels, if a one-hot block may have gaps, and otherwise 0."""
        has_blocks = len(self.coding.columns) > len(self.coding.sizes)
        if has_blocks and isinstance(self.gaussian, Marginalized):
            return self.levels.size
        return 0

    @property
    def _gap_columns(self) -> slice:
        """Those of an encoded row that mark the levels which blocks with gaps can have."""
        return slice(self._columns[0].stop, self._columns[1].start)

    @property
    def _columns(self) -> Sequence[slice]:
        """A row holds the Gaussian's, ``_gap_columns``, V codes, H marks, H amounts and a log Jacobian.

        The marks say which amounts are present. Both factors read them: to ``levels`` they are H more flags.
        """
        amounts = -1 - len(self.hurdles)
        marks = amounts - len(self.hurdles)
        codes = marks - len(self.coding.sizes)
        return slice(0, codes - self._gap_levels), slice(codes, amounts), slice(marks, -1)

    @property
    def _width(self) -> int:
        return len(self.continuous) + len(self.hurdles) + len(self.coding.columns)

    def calibrate(self, sample: Sample) -> None:
        x = sample.x
        if self.categories is not None:
            if len(self.categories) != x.shape[1]:
                raise ValueError(f"categories has {len(self.categories)} entries for {x.shape[1]} columns")
            sample = sample._replace(categories=tuple(self.categories))
        kinds = find_kinds(sample, detect=self.detect)
        self.continuous = x.new_tensor(kinds.gaussian, dtype=torch.int64)
        self.hurdles = x.new_tensor(kinds.hurdles, dtype=torch.int64)
        self.coding.arrange(kinds)
        self._calibrate_scale(sample, kinds.knees)

        scaled, _ = self.scale(x)
        head_sample = sample._replace(x=scaled[:, self.continuous], categories=())
        self._choose_head(head_sample)
        self._head.calibrate(head_sample)
        self.amounts.calibrate(sample, scaled[:, self.hurdles].masked_fill(x[:, self.hurdles] == 0, torch.nan))
        self._calibrate_levels(sample)

        probe = self._head.encode(x.new_zeros(1, len(self.continuous)))
        self.head_size = self.hurdles.new_tensor(self._head.features(probe).shape[1])
        self.steps = x.new_zeros(0)
        if self.levels.size and self._head.geometry().sphere() is not None:
            RoundMixedGeometry(self).calibrate(sample)

    def adapt(self, statistics: Tensor) -> None:
        super().adapt(statistics)
        if len(self.steps):
            RoundMixedGeometry(self).adapt(statistics)

    def _choose_head(self, sample: Sample) -> None:
        if isinstance(self.gaussian, _Unchosen):
            self.gaussian = choose_gaussian(sample).to(sample.x.device)
        elif isinstance(self.gaussian, Marginalized) and isinstance(self.gaussian.gaussian, _Unchosen):
            self.gaussian = Marginalized(choose_gaussian(sample)).to(sample.x.device)

    def _calibrate_scale(self, sample: Sample, knees: Tensor) -> None:
        scale = self.scale
        scale.columns = knees.nonzero()[:, 0]
        scale.knees = knees[scale.columns]
        scale.stretches = torch.ones_like(scale.knees)
        # Make these columns as wide as the others, for a Gaussian that gives all of them one variance.
        scaled, _ = scale(sample.x)
        _, spreads = observed_moments(sample, scaled)
        others = spreads[self.continuous][knees[self.continuous] == 0]
        if others.any():
            scale.stretches = others[others > 0].median() / spreads[scale.columns]

    def _calibrate_levels(self, sample: Sample) -> None:
        sizes = torch.cat([self.coding.sizes, torch.full_like(self.hurdles, 2)])
        pure = torch.zeros_like(sizes, dtype=torch.bool)
        # Where one amount is all that is measured, the rows without it are one point, and that is a cluster.
        if not len(self.continuous) and len(self.hurdles) == 1:
            pure[-1] = True
        self.levels.arrange(sizes, pure)
        codes = self.encode(sample.x)[:, self._columns[1]]
        self.levels.lean_toward(sample.total(sample.weights @ self.levels.features(codes)))

    def _separate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The data for the Gaussian, the rest of the encoded rows, and an (N, C) mask of cells that spell no code."""
        scaled, log_slopes = self.scale(x)
        codes, log_jacobian, unexpected, possible = self.coding.encode(x, self._gap_levels)

        cells = x[:, self.hurdles]
        marks = (cells != 0).to(x.dtype).masked_fill(cells.isnan(), -1.0)
        present = marks > 0
        amounts = (scaled[:, self.hurdles].nan_to_num() - self.amounts.center) / self.amounts.unit * present

        has_density = (~x.isnan()).index_copy(1, self.hurdles, present)[:, self.scale.columns]
        log_jacobian = log_jacobian + (log_slopes * has_density).sum(1)
        log_jacobian = log_jacobian - present.to(x.dtype) @ self.amounts.unit.log()
        rest = torch.cat([possible, codes, marks, amounts, log_jacobian[:, None]], 1)
        return scaled[:, self.continuous], rest, unexpected

    def encode(self, x: Tensor) -> Tensor:
        continuous, rest, unexpected = self._separate(x.to(self.levels.strengths.dtype))
        if not self._is_frozen:
            # A row of zeros is no news about any column, and it is how the number of features is found.
            self._warn_of(unexpected & (x != 0).any(1, keepdim=True))
        return torch.cat([self._head.encode(continuous).to(rest.dtype), rest], 1)

    def _warn_of(self, unexpected: Tensor) -> None:
        columns = self.coding.columns[unexpected.any(0)].tolist()
        if columns:
            warnings.warn(
                f"columns {columns} were taken for flags or categories, but now have other values, which "
                "count as rare and do not affect a row's cluster; to learn from them, fit again on such rows",
                stacklevel=3,
            )

    def _log_jacobian(self, rows: Tensor) -> Tensor:
        return rows[:, -1]

    def density(self, statistics: Tensor) -> Density:
        density = super().density(statistics)
        if not self._gap_levels:
            return density
        _, counts, _ = self._parts(statistics)
        gaps = BlockGapDensity(self.levels.probabilities(counts), self.coding.blocks())
        return ProductDensity([(density, slice(None)), (gaps, self._gap_columns)])

    def _in_columns(self, continuous: Tensor, amounts: Tensor) -> Tensor:
        """(N, D) with these values in their columns, and zeros in the discrete ones."""
        values = continuous.new_zeros(len(continuous), self._width)
        values.index_copy_(1, self.continuous, continuous)
        return values.index_copy_(1, self.hurdles, amounts)

    def _zero_shares(self, counts: Tensor) -> Tensor:
        """The probability of a zero in each often-zero column: (K, L) counts of levels to (K, H)."""
        zero_levels = self.levels.starts[len(self.coding.sizes) :]
        return self.levels.probabilities(counts)[:, zero_levels]

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        head, counts, amounts = self._parts(statistics)
        scaled = self._in_columns(
            self._head.sample(head, labels, generator), self.amounts.sample(amounts, labels, generator)
        )
        x, _ = self.scale.moments(scaled, torch.zeros_like(scaled))
        codes = self.levels.sample(counts, labels, generator)
        present = codes[:, len(self.coding.sizes) :] > 0
        x[:, self.hurdles] = x[:, self.hurdles].where(present, 0.0)
        cells, _ = self.coding.moments(self.levels.features(codes))
        return x.index_copy_(1, self.coding.columns, cells)

    def _moments_given(
        self, head_means: Tensor, head_variances: Tensor, counts: Tensor, amounts: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The (N, D) means and variances in the data's units, given the Gaussian's on its own scale."""
        amount_means, amount_variances = self.amounts.moments(amounts)
        unit = self.amounts.unit
        means, variances = self.scale.moments(
            self._in_columns(head_means, amount_means * unit + self.amounts.center),
            self._in_columns(head_variances, amount_variances * unit.square()),
        )
        hurdles = self.hurdles
        zeros = self._zero_shares(counts)
        variances[:, hurdles] = (1 - zeros) * (variances[:, hurdles] + zeros * means[:, hurdles].square())
        means[:, hurdles] *= 1 - zeros
        discrete = self.coding.columns
        means[:, discrete], variances[:, discrete] = self.coding.moments(self.levels.probabilities(counts))
        return means, variances

    def _moments(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        head, counts, amounts = self._parts(statistics)
        return self._moments_given(self._head.means(head), self._head.variances(head), counts, amounts)

    def means(self, statistics: Tensor) -> Tensor:
        """Each component's mean row, in the data's units: (K, D). That of a flag of 0 and 1 is its share of ones."""
        return self._moments(statistics)[0]

    def variances(self, statistics: Tensor) -> Tensor:
        return self._moments(statistics)[1]

    def covariances(self, statistics: Tensor) -> Tensor:
        size = len(statistics)
        width = self._width
        require_memory(24 * size * width**2, f"{size} covariances of {width} columns", "use variances instead")
        head, _, _ = self._parts(statistics)
        means, variances = self._moments(statistics)

        covariances = means.new_zeros(size, width, width)
        covariances[:, self.continuous[:, None], self.continuous] = self._head.covariances(head)
        scaled_means = self._in_columns(self._head.means(head), means.new_zeros(size, len(self.hurdles)))
        covariances = self.scale.covariances(scaled_means, covariances)

        discrete = self.coding.columns
        covariances[:, discrete[:, None], discrete] = self.coding.covariances(means[:, discrete])
        return covariances.diagonal_scatter(variances, 0, 1, 2)

    def geometry(self) -> Geometry:
        if len(self.steps):
            return RoundMixedGeometry(self)
        return MixedGeometry(self)

    def kernels(self) -> Kernels:
        return MixedKernels(self)

    def imputer(self) -> Imputer:
        return MixedImputer(self)
