"""What the Gaussian families share: given values, working coordinates and a floor under the variances."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp._checks import array, positive, require_memory
from torchbnp.families.base import Family, Sample
from torchbnp.kernels import blocks, repeatable, repeats

SPLIT_STEP = 0.8  # standard deviations from a Gaussian's mean to the mean of either half
_SMALLEST_VARIANCE = 1e-11
_LATTICE_VALUES = 5
_FEW_VALUES = 12
_FEWEST_DISTINCT_ROWS = 32  # fewer that are repeated are the clusters themselves
_CLIPPED_SHARE = 0.05
_LARGEST_VALUE = 1e100
_WIDEST = 12.0  # times the usual spread of a column


def resolution(x: Tensor) -> Tensor:
    """The usual gap between neighbouring distinct values of each column: (N, D) to (D,)."""
    if len(x) < 2:
        return x.new_zeros(x.shape[1])
    gaps = x.T.sort(1).values.diff(dim=1)
    usual = repeatable.medians(gaps.masked_fill(gaps == 0, torch.nan), 1)
    lattice = (gaps > 0).sum(1) >= _LATTICE_VALUES - 1
    if not lattice.any():
        return torch.zeros_like(usual)
    # A column of very few values may hold real clusters, so it is blurred no more than its neighbours are.
    return torch.where(lattice, usual, torch.fmin(usual, usual[lattice].median()))


def _grade_steps(x: Tensor) -> Tensor:
    """The usual gap in each column of (N, D) ``x`` that has a few values, as years and grades do, or else 0: (D,)."""
    steps = x.new_zeros(x.shape[1])
    # Most columns show too many values in their first rows, and need no longer sort.
    first_gaps = x[:_FEWEST_DISTINCT_ROWS].T.sort(1).values.diff(dim=1)
    suspects = (first_gaps > 0).sum(1) < _FEW_VALUES
    gaps = x.T[suspects].sort(1).values.diff(dim=1)
    values = 1 + (gaps > 0).sum(1)
    upper_medians = -repeatable.medians((-gaps).masked_fill(gaps == 0, torch.nan), 1)
    steps[suspects] = upper_medians.where((values > 2) & (values <= _FEW_VALUES), 0.0)
    return steps


def _clipped_widths(x: Tensor) -> Tensor:
    """For each column of (N, D) ``x`` whose lowest value is common, the range of as many values above it: (D,).

    Such a value stands for all that were too small to measure. Spread over that range, it is no denser than the rest.
    """
    counts = (x == x.amin(0)).sum(0)
    clipped = (counts >= max(_CLIPPED_SHARE * len(x), 3)) & (counts < len(x))
    values = x[:, clipped].sort(0).values
    first = counts[clipped][None]
    last = first + torch.minimum(first, (len(x) - first) // 2)
    return x.new_zeros(x.shape[1]).masked_scatter(clipped, values.gather(0, last) - values.gather(0, first))


def _rounding_variances(x: Tensor, *, clipping: bool) -> Tensor:
    """How far the values of (N, D) ``x`` are taken to be blurred: (D,)."""
    variances = resolution(x).square() / 12
    if len(x) < _FEWEST_DISTINCT_ROWS:
        return variances
    distinct = x[repeats.distinct(x)[0]]
    if len(distinct) < _FEWEST_DISTINCT_ROWS:
        return variances
    # Rounding alone leaves a component on each of a few values as good as one on all of them. So such
    # values are set two standard deviations apart, where there is no valley between them.
    variances = variances.maximum(_grade_steps(distinct).square() / 4)
    if clipping:
        variances = variances.maximum(_clipped_widths(distinct).square() / 12)
    return variances


def wide_units(spread: Tensor) -> Tensor:
    """One unit for all (D,) columns, as small ones in wide data are mostly noise; more for any that drowns them."""
    usual = spread.quantile(0.75)
    return usual * (spread / (_WIDEST * usual)).clamp_min(1.0)


def lifted_cholesky(matrices: Tensor) -> Tensor:
    """Cholesky factors. Rounding can leave a very thin component short of positive definite, so those get a ridge."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    for ridge in (1e-14, 1e-11, 1e-8, 1e-5):
        if not failed.any():
            return factor
        lift = matrices.diagonal(dim1=-2, dim2=-1).abs() * ridge * (failed > 0)[..., None]
        matrices = matrices + torch.diag_embed(lift)
        factor, failed = torch.linalg.cholesky_ex(matrices)
    return torch.linalg.cholesky(matrices)


class Continuous(Family):
    """A Gaussian family. Its rows are ``(x - center) / unit``, and so are its statistics and its prior.

    Unless ``scale`` is given, each value is taken to be known only to its column's resolution: ``jitter``, the
    variance of that rounding, is added to every row's second moment. Without it a component gains without limit by
    collapsing onto a constant column or one integer, and the bound would follow such accidents, not clusters.
    """

    center: Tensor  # (D,)
    unit: Tensor  # (D,)
    jitter: Tensor  # (D,) in working units
    rotates = True  # whether ``encode`` may mix the columns, which rows with gaps do not allow
    _resolution_rows: int | None = None  # how many rows are sorted to find it; None is the whole sample
    _can_narrow_one_column = True  # whether a component can shrink onto a column's commonest value

    def __init__(self, mean: Any = None, kappa: float | None = None, scale: Any = None, dof: float | None = None):
        super().__init__()
        self.mean = array("mean", mean)
        self.kappa = None if kappa is None else positive("kappa", kappa)
        self.scale = array("scale", scale)
        self.dof = None if dof is None else positive("dof", dof)
        self.declare("center", "unit", "jitter")

    @property
    def _width(self) -> int:
        return len(self.jitter)

    @property
    def learns_scale(self) -> bool:
        return self.scale is None

    @property
    def adapts(self) -> bool:
        return None in (self.mean, self.kappa, self.scale)

    @abstractmethod
    def _moments(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """The (K, D) means in working coordinates, and the spreads in the family's own form."""

    @abstractmethod
    def _sample_rows(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        """``sample``, in working coordinates."""

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        return self._sample_rows(statistics, labels, generator) * self.unit + self.center

    def means(self, statistics: Tensor) -> Tensor:
        return self._moments(statistics)[0] * self.unit + self.center

    def _check_room(self, components: int) -> None:
        needed = 8 * components * len(self.unit) ** 2
        require_memory(needed, f"{components} covariances of {len(self.unit)} columns", "use variances instead")

    def _units(self, spread: Tensor) -> Tensor:
        # Columns of like size keep their proportions, which carry meaning in an embedding; others are brought near.
        return spread / (spread / spread.log().mean().exp()).clamp(0.5, 2.0)

    def _set_frame(self, sample: Sample) -> None:
        """Set ``center``, ``unit`` and ``jitter``."""
        x = sample.x
        center = sample.mean(x)
        spread = sample.mean((x - center).square()).sqrt()
        varies = spread > 1e-14 * center.abs()
        usual = center.abs().max().clamp_min(1.0)
        if varies.any():
            usual = spread[varies].log().mean().exp()
        self.center = center
        self.unit = self._units(torch.where(varies, spread, usual))
        variances = _rounding_variances(x[: self._resolution_rows], clipping=self._can_narrow_one_column)
        rounding = sample.mean(variances.expand_as(x))
        jitter = rounding / self.unit.square() + _SMALLEST_VARIANCE
        self.jitter = jitter if self.scale is None else torch.zeros_like(jitter)

    def _given(self, name: str, *shapes: tuple[int, ...]) -> Tensor:
        value = self.center.new_tensor(getattr(self, name))
        if value.shape not in shapes:
            allowed = " or ".join(map(str, shapes))
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but {len(self.center)} columns call for shape {allowed}"
            )
        return value

    def _given_mean(self) -> Tensor:
        """The prior's mean in working coordinates: the one given, or else the origin."""
        if self.mean is None:
            return torch.zeros_like(self.center)
        return (self._given("mean", (), (len(self.center),)) - self.center) / self.unit

    def invalid(self, values: Tensor) -> tuple[Tensor, str] | None:
        if values.dtype != torch.float64 or blocks.largest(values) <= _LARGEST_VALUE:
            return None
        return values.abs() > _LARGEST_VALUE, f"values within ±{_LARGEST_VALUE:g}, since it squares them"

    def encode(self, x: Tensor) -> Tensor:
        return x.to(self.center.dtype, copy=True).sub_(self.center).div_(self.unit)

    def log_base(self, rows: Tensor) -> Tensor:
        return (-self.unit.log().sum()).expand(rows.shape[0])


def typical(log_variances: Tensor, counts: Tensor) -> Tensor:
    """Weights for empirical Bayes, from (K,) mean log variances.

    A component of repeated rows has almost no variance, and would drag the prior's scale to zero with it.
    """
    occupied = counts > 0
    least = log_variances[occupied].quantile(0.75) - math.log(1e4)
    return (occupied & (log_variances > least)).double()
