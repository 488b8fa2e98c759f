"""Statistics that one calibration of a family has summed, as another calibration would have summed the same rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp._state import Stateful
from torchbnp.families.amounts import LogScale
from torchbnp.families.axis_aligned import AxisAligned
from torchbnp.families.base import Family
from torchbnp.families.continuous import Continuous
from torchbnp.families.discrete import Discrete
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.marginalized import Marginalized
from torchbnp.families.mixed import Mixed
from torchbnp.families.projection import Projection
from torchbnp.families.tied_gaussian import TiedGaussian
from torchbnp.kernels import draws, quadratic


class Converted(NamedTuple):
    statistics: Tensor  # (K, S)
    log_base: Tensor  # () what the rows' ``log_base`` gains in all


class _Lines(NamedTuple):
    """For each of K components, a map of D columns to ``slopes * x + shifts``."""

    slopes: Tensor  # (K, D)
    shifts: Tensor  # (K, D)

    def take(self, columns: Tensor) -> "_Lines":
        return _Lines(self.slopes[:, columns], self.shifts[:, columns])

    def between(self, old_center: Tensor, old_unit: Tensor, center: Tensor, unit: Tensor) -> "_Lines":
        """The same map, from one frame's working coordinates to another's."""
        return _Lines(self.slopes * old_unit / unit, (self.slopes * old_center + self.shifts - center) / unit)


def convert(statistics: Tensor, source: Family, target: Family) -> Converted:
    """(K, S) statistics of ``source`` for ``target``, or a ValueError that says why they cannot be had."""
    ones = statistics.new_ones(len(statistics), 1)
    return _convert(statistics, source, target, _Lines(ones, 0 * ones))


def _convert(statistics: Tensor, source: Family, target: Family, lines: _Lines) -> Converted:
    """``lines`` lead from the values that ``source`` was given to those that ``target`` would have been."""
    if type(source) is not type(target):
        raise ValueError(
            f"their likelihoods differ, {type(target).__name__} and {type(source).__name__}; "
            "fit all with the same one, given by name"
        )
    if isinstance(source, Mixed) and isinstance(target, Mixed):
        return _of_mixed(statistics, source, target)
    if isinstance(source, Marginalized) and isinstance(target, Marginalized):
        head = _convert(statistics[:, :-1], source.gaussian, target.gaussian, lines)
        # What the gaps' entropy gains in the new units, their ``log_base`` lacks; the bound has only the sum.
        return head._replace(statistics=torch.cat([head.statistics, statistics[:, -1:]], 1))
    if isinstance(source, TiedGaussian) and isinstance(target, TiedGaussian):
        return _of_tied(statistics, source, target, lines)
    if isinstance(source, Gaussian | AxisAligned) and isinstance(target, Continuous):
        lines = lines.between(source.center, source.unit, target.center, target.unit)
        log_base = statistics[:, 0] @ lines.slopes.log().sum(1)
        if isinstance(source, Gaussian):
            return Converted(_of_full(statistics, lines), log_base)
        return Converted(_of_aligned(statistics, source, lines), log_base)
    if isinstance(source, Projection):
        raise ValueError(f"each {type(source).__name__} has kept only its own rows' main directions; fit one model")
    if isinstance(source, Discrete) or _have_same_features(statistics, source, target):
        return Converted(statistics, statistics.new_zeros(()))
    raise ValueError(f"{type(source).__name__} encodes rows by what it learned from them, so its statistics differ")


def _have_same_features(statistics: Tensor, source: Family, target: Family) -> bool:
    """Whether two families, such as a user's own, give the same features to a row from each component."""
    labels = torch.arange(len(statistics), device=statistics.device)
    x = source.sample(statistics, labels, draws.generator(0))
    return torch.equal(source.features(source.encode(x)).to_dense(), target.features(target.encode(x)).to_dense())


def _are_equal(first: Stateful, second: Stateful) -> bool:
    others = second.snapshot()
    return all(torch.equal(value, others[name]) for name, value in first.snapshot().items())


def _of_full(statistics: Tensor, lines: _Lines) -> Tensor:
    maps = torch.diag_embed(torch.nn.functional.pad(lines.slopes, (1, 0), value=1.0))
    maps[:, 1:, 0] = lines.shifts
    return quadratic.pack(maps @ quadratic.unpack(statistics) @ maps.mT)


def _mapped_sums(counts: Tensor, sums: Tensor, squares: Tensor, lines: _Lines) -> tuple[Tensor, Tensor]:
    """The (K, D) sums and sums of squares of the mapped values."""
    slopes, shifts = lines
    new_squares = slopes.square() * squares + 2 * slopes * shifts * sums + counts * shifts.square()
    return slopes * sums + counts * shifts, new_squares


def _of_aligned(statistics: Tensor, family: AxisAligned, lines: _Lines) -> Tensor:
    """Exact, but that columns which share a variance are taken to have had equal shares of its scatter."""
    counts, sums, squares = family._parts(statistics)
    of_means = sums.square() / counts.clamp_min(1e-300)
    squares = of_means + (squares - family._pool(of_means)) / family._group_size
    sums, squares = _mapped_sums(counts, sums, squares, lines)
    return torch.cat([counts, sums, family._pool(squares)], 1)


def _of_tied(statistics: Tensor, source: TiedGaussian, target: TiedGaussian, lines: _Lines) -> Converted:
    """Counts and sums are exact. A scatter has lost its directions, and is taken to have been round."""
    counts = statistics[:, :1]
    centers, scatters = source.geometry().centers(statistics)
    centers = target.encode(lines.slopes * (source._whitening.undo(centers) + source.center) + lines.shifts)
    identity = torch.eye(centers.shape[1]).to(centers)
    source_variances = source._whitening.undo(identity).square().sum(0)
    growth = target._whitening.apply(source._whitening.undo(identity)).square().sum(1).mean()
    shares = source_variances / target.unit.square()
    growth = growth * (lines.slopes.square() * shares).sum(1) / shares.sum()
    squares = (scatters * growth)[:, None] + counts * centers.square().sum(1, keepdim=True)
    log_slopes = lines.slopes.log().sum(1) + source._whitening.log_volume() - target._whitening.log_volume()
    return Converted(torch.cat([counts, counts * centers, squares], 1), counts[:, 0] @ log_slopes)


def _of_mixed(statistics: Tensor, source: Mixed, target: Mixed) -> Converted:
    _check_same_kinds(source, target)
    head, levels, amounts = source._parts(statistics)
    old = source.amounts
    new = target.amounts
    amount_means, amount_variances = old.moments(amounts)
    means = source._in_columns(source._head.means(head), amount_means * old.unit + old.center)
    variances = source._in_columns(source._head.variances(head), amount_variances * old.unit.square())
    lines = _between_scales(means, variances.sqrt(), source.scale, target.scale)

    converted = Converted(head, head.new_zeros(()))
    if len(source.continuous):
        converted = _convert(head, source._head, target._head, lines.take(source.continuous))
    counts, sums, squares = old.by_column(amounts).unbind(2)
    lines = lines.take(source.hurdles).between(old.center, old.unit, new.center, new.unit)
    amounts = torch.stack([counts, *_mapped_sums(counts, sums, squares, lines)], 2).flatten(1)
    log_base = converted.log_base + (counts * lines.slopes.log()).sum()
    return Converted(torch.cat([converted.statistics, levels, amounts], 1), log_base)


def _check_same_kinds(source: Mixed, target: Mixed) -> None:
    advice = "fit all with Mixed(categories=..., detect=False), or with a Gaussian likelihood"
    for name in ("continuous", "hurdles"):
        differing = set(getattr(source, name).tolist()) ^ set(getattr(target, name).tolist())
        if differing:
            raise ValueError(f"they took columns {sorted(differing)} for different kinds of value; {advice}")
    if not _are_equal(source.coding, target.coding):
        raise ValueError(f"they found different flags, one-hot blocks or categories; {advice}")


def _between_scales(means: Tensor, deviations: Tensor, source: LogScale, target: LogScale) -> _Lines:
    """Two log scales differ by a curve. These are the lines that fit it best over each (K, D) Gaussian."""

    def rescaled(values: Tensor) -> Tensor:
        return target(source.moments(values, torch.zeros_like(values))[0])[0]

    # The three-point Gauss-Hermite rule.
    steps = math.sqrt(3) * deviations
    below = rescaled(means - steps)
    above = rescaled(means + steps)
    slopes = torch.where(above > below, (above - below) / (2 * steps), 1.0)
    shifts = (below + 4 * rescaled(means) + above) / 6 - slopes * means
    curved = torch.zeros_like(means[0], dtype=torch.bool)
    curved[torch.cat([source.columns, target.columns])] = True
    return _Lines(slopes.where(curved, 1.0), shifts.where(curved, 0.0))
