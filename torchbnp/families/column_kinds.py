"""Which columns of a table are not Gaussian, judged from its first rows. All ranks arrive at the same answer."""

import reprlib
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.families.amount_scales import MOST_AMOUNTS, find_knees, log_unexplained
from torchbnp.families.amounts import observed_moments
from torchbnp.families.base import Sample
from torchbnp.kernels import repeatable

_OFTEN = 0.05  # the share of zeros that makes a point mass
_VERY_OFTEN = 0.2  # the same, for a column that the others predict fully
_SPIKE = 3.0  # times as common as any other value; among whole numbers zero may be just one of them
_ACCIDENTS = 0.005  # the share of an amount's values that may be zero or negative by accident
_MOST_OFTEN_ZERO = 8  # more such columns than this, if they are the majority, are pixels or activations
_MOST_BLOCK_COLUMNS = 4096
_DUST = 1e-6  # values so close are the last bits of a dead column in half precision
_GLANCE = 16  # rows
_LEAST_VALUES = 5  # distinct ones beside zero; fewer make a code or a grade, not an amount
_FEWEST_OF_A_VALUE = 3.0  # rows, before two values other than 0 and 1 make a flag
_COLLISIONS = 5.0  # that independent flags would have had, before having none makes them a one-hot block


class ColumnKinds(NamedTuple):
    variables: list[list[int]]  # the columns of each flag, one-hot block or category
    codes: list[int]  # for each column, the number of its codes if it is in ``variables``, or else 0
    complete: list[bool]  # for each variable, whether it is a block with a 1 in every row
    hurdles: list[int]  # columns that are zero or else an amount
    knees: Tensor  # (D,) above this a column is on the log scale; 0 for a column that is not
    lows: Tensor  # (D,) the value that stands for the code 0
    spans: Tensor  # (D,) and how far above it the code 1 is

    @property
    def gaussian(self) -> list[int]:
        """The columns that are left for the Gaussian."""
        return [column for column, count in enumerate(self.codes) if not count and column not in self.hurdles]

    @property
    def plain(self) -> bool:
        return not (self.variables or self.hurdles or self.knees.any())

    def __str__(self) -> str:
        singles = [columns[0] for columns in self.variables if len(columns) == 1]
        kinds = {
            "flags": [column for column in singles if self.codes[column] == 2],
            "one-hot blocks": [columns for columns in self.variables if len(columns) > 1],
            "categories": [column for column in singles if self.codes[column] != 2],
            "often zero": self.hurdles,
            "log scale": _indices(self.knees),
        }
        return "; ".join(f"{kind}: {reprlib.repr(columns)}" for kind, columns in kinds.items() if columns)


def _indices(mask: Tensor) -> list[int]:
    return mask.nonzero()[:, 0].tolist()


def _weigh(sample: Sample, mask: Tensor) -> Tensor:
    """The weight, over all ranks, of the rows that an (N, ...) mask marks."""
    return sample.total(sample.weights @ mask.to(sample.x.dtype))


def _exclusive_groups(together: Tensor) -> list[list[int]]:
    """From how often each two of F flags are set together, groups in which none are. Each joins the latest it can."""
    groups: list[list[int]] = []
    group_of = torch.zeros(len(together), dtype=torch.int64)
    for flag in range(len(together)):
        collisions = repeatable.totals(group_of[:flag], together[flag, :flag], len(groups))
        free = _indices(collisions == 0)
        if not free:
            free = [len(groups)]
            groups.append([])
        group_of[flag] = free[-1]
        groups[free[-1]].append(flag)
    return groups


def _two_values(sample: Sample, candidates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A (D,) mask of the ``candidates`` that have just two values, with the lower one and their difference."""
    found = torch.zeros_like(candidates)
    lows = sample.weights.new_zeros(len(candidates))
    spans = torch.ones_like(lows)
    # The first rows rule out most columns.
    gaps = sample.x[:_GLANCE].sort(0).values.diff(dim=0)
    candidates = candidates & (sample.total(((gaps > 0).sum(0) > 1).double()) == 0)
    if not candidates.any():
        return found, lows, spans

    # Ranks can only add, so each value is found as the mean of the cells on its side.
    x = sample.x[:, candidates]
    mean, _ = observed_moments(sample, x)
    low, _ = observed_moments(sample, x.where(x < mean, torch.nan))
    high, _ = observed_moments(sample, x.where(x > mean, torch.nan))
    is_low = (x - low).abs() < 1e-6 * (high - low)
    is_high = (x - high).abs() < 1e-6 * (high - low)
    has_no_other = _weigh(sample, ~(is_low | is_high | x.isnan())) == 0
    rarer = torch.minimum(_weigh(sample, is_low), _weigh(sample, is_high))
    chosen = has_no_other & (rarer >= _FEWEST_OF_A_VALUE) & (high - low > _DUST)
    found[candidates] = chosen
    lows[found] = low[chosen]
    spans[found] = (high - low)[chosen]
    return found, lows, spans


def _one_hot_blocks(sample: Sample, flags: list[int]) -> list[list[int]]:
    """Group the columns of ``flags`` that are never set together, unless that may well be chance."""
    if not 1 < len(flags) <= _MOST_BLOCK_COLUMNS:
        return [[flag] for flag in flags]
    ones = sample.x[:, flags].nan_to_num()
    together = sample.total((ones.T * sample.weights) @ ones).cpu()
    rows = float(sample.total(sample.weights.sum()))
    found = []
    for group in _exclusive_groups(together):
        counts = together.diagonal()[group]
        expected_collisions = float(counts.sum().square() - counts.square().sum()) / (2 * rows)
        columns = [flags[index] for index in group]
        if expected_collisions >= _COLLISIONS:
            found.append(columns)
        else:
            found.extend([column] for column in columns)
    return found


def _any_varies(sample: Sample, values: Tensor) -> bool:
    mean, spread = observed_moments(sample, values)
    return bool((spread > 1e-12 * mean.abs()).any())


def _nonzero_values(x: Tensor, weights: Tensor) -> Tensor:
    """Of the values other than zero in each column of (N, C) ``x``, their number and the commonest's weight: (2, C)."""
    values, order = x.nan_to_num().sort(0)
    ranks = (values.diff(dim=0, prepend=values[:1]) != 0).cumsum(0)
    totals = x.new_zeros(len(x) + 1, x.shape[1]).scatter_add_(0, ranks, weights[order] * (values != 0))
    return torch.stack([(totals > 0).sum(0), totals.amax(0)])


def _often_zero(sample: Sample, continuous: Tensor, seen: Tensor) -> Tensor:
    x = sample.x
    # Rows that are zero throughout are one point, and say nothing about any one column.
    blank = (x[:, continuous].nan_to_num() == 0).all(1, keepdim=True) & (continuous.sum() > 1)
    return continuous & (_weigh(sample, (x == 0) & ~blank) >= _OFTEN * seen)


def _find_amounts(
    sample: Sample, continuous: Tensor, candidates: Tensor, seen: Tensor, zeros: Tensor
) -> tuple[Tensor, Tensor]:
    """A (D,) mask of the hurdles, and the (D,) knees. ``candidates`` marks the columns to test for a spike at zero."""
    x = sample.x
    many_zeros = zeros >= _OFTEN * seen
    if many_zeros.any() and 0 < int(continuous.sum()) <= MOST_AMOUNTS:
        # Set apart, a column loses its correlations, so one that the others predict well needs more zeros.
        explained = -log_unexplained(sample, x[:, continuous]).expm1()
        many_zeros[continuous] &= (zeros / seen)[continuous] >= _VERY_OFTEN * explained

    hurdles = torch.zeros_like(continuous)
    if candidates.any():
        distinct, commonest = sample.total(_nonzero_values(x[:, candidates], sample.weights))
        spike = (distinct >= _LEAST_VALUES) & (zeros[candidates] >= _SPIKE * commonest)
        hurdles[candidates] = many_zeros[candidates] & spike

    knees = sample.weights.new_zeros(x.shape[1])
    amounts = continuous & (_weigh(sample, x < 0) <= _ACCIDENTS * seen)
    if 0 < int(amounts.sum()) <= MOST_AMOUNTS:
        knees = find_knees(sample, continuous, amounts, hurdles, many_zeros)
        hurdles |= (knees > 0) & many_zeros
    return hurdles, knees


def find_kinds(sample: Sample, *, detect: bool = True) -> ColumnKinds:
    """The sample's declared categories and, with ``detect``, its flags, blocks, point masses and skewed amounts."""
    x = sample.x
    codes = list(sample.categories or [0] * x.shape[1])
    declared = [[column] for column, count in enumerate(codes) if count]
    complete = [False] * len(declared)
    if not detect:
        nothing = sample.weights.new_zeros(x.shape[1])
        return ColumnKinds(declared, codes, complete, [], nothing, nothing, nothing + 1)

    seen = _weigh(sample, ~x.isnan())
    numeric = (x.new_tensor(codes) == 0) & (seen > 0)
    binary = numeric & (_weigh(sample, (x != 0) & (x != 1) & ~x.isnan()) == 0)
    recoded, lows, spans = _two_values(sample, numeric & ~binary)
    if recoded.any():
        x = torch.where(recoded, ((x - lows) / spans).round(), x)
        sample = sample._replace(x=x)
    binary |= recoded
    continuous = numeric & ~binary
    zeros = _weigh(sample, x == 0)
    ones = _weigh(sample, x == 1)

    often_zero = _often_zero(sample, continuous, seen)
    like_pixels = int(often_zero.sum()) > max(_MOST_OFTEN_ZERO, int(continuous.sum()) / 2)
    if like_pixels:
        often_zero = torch.zeros_like(often_zero)
        # A pixel at the image's edge has few values, but is no flag.
        binary = binary & (torch.minimum(zeros, ones) > _ACCIDENTS * seen)
    hurdles, knees = _find_amounts(sample, continuous, often_zero, seen, zeros)

    flags = []
    varying = binary & (torch.minimum(zeros, ones) > 0)
    if varying.any() and (declared or _any_varies(sample, x[:, continuous])):
        # A flag that the first rows never set is a flag all the same, such as a rare level of a block.
        flags = _indices(binary)
    for flag in flags:
        codes[flag] = 2
    groups = _one_hot_blocks(sample, flags)
    for columns in groups:
        complete.append(len(columns) > 1 and not _weigh(sample, (x[:, columns] == 0).all(1)))
    return ColumnKinds(declared + groups, codes, complete, _indices(hurdles), knees, lows, spans)
