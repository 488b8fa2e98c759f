"""Which columns of a table are not Gaussian, judged from its first rows. All ranks arrive at the same answer."""

import reprlib
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.families.amounts import observed_moments
from torchbnp.families.base import Sample

_OFTEN, _VERY_OFTEN = 0.05, 0.2  # shares of zeros that make a point mass
_SPIKE = 3.0  # times as common as any other value; among whole numbers zero may be just one of them
_ACCIDENTS = 0.005  # the share of an amount's values that may be zero or negative by accident
_CROWD = 8  # more often-zero columns than this, if they are the majority, are pixels or activations
_MOST_AMOUNTS = 64  # more columns than this that are never negative are one kind of measurement, too
_MOST_BLOCK_COLUMNS = 4096
_LEAST_VALUES = 5  # distinct ones beside zero; fewer make a code or a grade, not an amount
_COLLISIONS = 5.0  # that independent flags would have had, before having none makes them a one-hot block
_QUANTILES, _EM_STEPS = 256, 20
_LOG_GAIN, _LOG_GAIN_OF_MIXTURES = 0.1, 0.01  # nats a row
_MOST_LOSS = 0.5  # nats a row; a total beside its parts would otherwise forbid the log scale however skewed they are
_COARSEST = 0.1  # the usual step between values on the log scale, over their spread


class ColumnKinds(NamedTuple):
    variables: list[list[int]]  # the columns of each flag, one-hot block or category
    codes: list[int]  # for each column, the number of its codes if it is in ``variables``, or else 0
    complete: list[bool]  # for each variable, whether it is a block with a 1 in every row
    hurdles: list[int]  # columns that are zero or else an amount
    knees: Tensor  # (D,) above this a column is on the log scale; 0 for a column that is not

    @property
    def gaussian(self) -> list[int]:
        """The columns that are left for the Gaussian."""
        return [at for at, count in enumerate(self.codes) if not count and at not in self.hurdles]

    @property
    def plain(self) -> bool:
        return not (self.variables or self.hurdles or self.knees.any())

    def __str__(self) -> str:
        kinds = {
            "flags": [own[0] for own in self.variables if len(own) == 1 and self.codes[own[0]] == 2],
            "one-hot blocks": [own for own in self.variables if len(own) > 1],
            "categories": [own[0] for own in self.variables if self.codes[own[0]] != 2],
            "often zero": self.hurdles,
            "log scale": self.knees.nonzero()[:, 0].tolist(),
        }
        return "; ".join(f"{kind}: {reprlib.repr(columns)}" for kind, columns in kinds.items() if columns)


def _fit(values: Tensor, size: int) -> Tensor:
    """The mean log density of each row of sorted (C, n) ``values`` under ``size`` Gaussians fitted to it: (C,)."""
    # Cut at the widest gaps between a few quantiles, so that a small group far from the rest gets its own Gaussian.
    marks = values[:, :: values.shape[1] // 32]
    cuts = (marks[:, 1:] + marks[:, :-1]).gather(1, marks.diff().topk(size - 1).indices) / 2
    shares = torch.nn.functional.one_hot((values[..., None] > cuts[:, None]).sum(2), size).to(values)
    values, floor = values[..., None], 1e-8 * values.var(1)[:, None, None] + 1e-300
    for _ in range(_EM_STEPS if size > 1 else 1):
        counts = shares.sum(1, keepdim=True) + 1e-9
        squares = (values - (shares * values).sum(1, keepdim=True) / counts).square()
        variances = (shares * squares).sum(1, keepdim=True) / counts + floor
        scores = counts.log() - (variances.log() + squares / variances) / 2
        shares = scores.softmax(2)
    return scores.logsumexp(2).mean(1)


def _amount_facts(x: Tensor, weights: Tensor) -> Tensor:
    """For the positive values of each column of (N, C) ``x``: their weight, and that times each of three facts, (4, C).

    The facts are the gain of the log scale in nats a row, the coarseness of the values on it, and the log of a low one.
    """
    if len(x) < 2:
        return x.new_zeros(4, x.shape[1])
    values, order = x.T.where(x.T > 0, torch.inf).sort(1)
    own = weights[order] * values.isfinite()
    mass = own.sum(1)
    # Quantiles stand in for the rows, which leaves out the wildest values and makes weights equal to repeats.
    levels = torch.linspace(0.01, 0.99, _QUANTILES).to(x) * mass[:, None]
    marks = values.gather(1, torch.searchsorted(own.cumsum(1), levels).clamp_max(len(x) - 1))
    logs = marks.log()
    # Groups far apart look skewed to one Gaussian, so the log scale must also hold its own against mixtures.
    gains = torch.stack([_fit(logs, size) - _fit(marks, size) for size in (1, 2, 3)]) - logs.mean(1)
    gain = gains[0] * (gains[1:].amin(0) > _LOG_GAIN_OF_MIXTURES)
    following = torch.searchsorted(values.contiguous(), marks, right=True).clamp_max(len(x) - 1)
    coarseness = (values.gather(1, following).log() - logs).nan_to_num(0.0, 0.0).mean(1) / logs.std(1)
    facts = torch.stack([torch.ones_like(mass), gain, coarseness, logs[:, 0]])
    return (facts * mass).where(facts.isfinite().all(0), 0.0)


def _blocks(sample: Sample, flags: list[int]) -> list[list[int]]:
    """Group the flags that are never set together, each with its nearest earlier neighbours first."""
    if not 1 < len(flags) <= _MOST_BLOCK_COLUMNS:
        return [[flag] for flag in flags]
    ones = sample.x[:, flags].nan_to_num()
    together, rows = sample.total((ones.T * sample.weights) @ ones).cpu(), float(sample.total(sample.weights.sum()))
    groups: list[list[int]] = []
    owners = torch.zeros(len(flags), dtype=torch.int64)
    for at in range(len(flags)):
        free = (torch.bincount(owners[:at], together[at, :at], len(groups)) == 0).nonzero()[:, 0].tolist()
        if not free:
            groups.append([])
        owners[at] = free[-1] if free else len(groups) - 1
        groups[owners[at]].append(at)
    found = []
    for group in groups:
        counts = together.diagonal()[group]
        expected = float(counts.sum().square() - counts.square().sum()) / (2 * rows)
        found += [[flags[at] for at in group]] if expected >= _COLLISIONS else [[flags[at]] for at in group]
    return found


def _any_varies(sample: Sample, values: Tensor) -> bool:
    mean, spread = observed_moments(sample, values)
    return bool((spread > 1e-12 * mean.abs()).any())


def _values(x: Tensor, weights: Tensor) -> Tensor:
    """Of the values other than zero in each column of (N, C) ``x``, their number and the commonest's weight: (2, C)."""
    values, order = x.nan_to_num().sort(0)
    places = (values.diff(dim=0, prepend=values[:1]) != 0).cumsum(0)
    totals = x.new_zeros(len(x) + 1, x.shape[1]).scatter_add_(0, places, weights[order] * (values != 0))
    return torch.stack([(totals > 0).sum(0), totals.amax(0)])


def _unexplained(sample: Sample, values: Tensor) -> Tensor:
    """The log of the share of each column's variance that a linear function of the others leaves: (N, C) to (C,)."""
    mean, spread = observed_moments(sample, values)
    z = ((values - mean) / spread.clamp_min(1e-300)).nan_to_num()
    correlations = sample.total((z.T * sample.weights) @ z) / sample.total(sample.weights.sum())
    return -torch.linalg.inv(correlations + 1e-9 * torch.eye(z.shape[1]).to(z)).diagonal().log()


def _knees(sample: Sample, others: Tensor, amounts: Tensor, hurdles: Tensor, zeroed: Tensor) -> Tensor:
    """``ColumnKinds.knees``, from (D,) masks: of the continuous columns, the candidates, and those with many zeros."""
    x, facts = sample.x, sample.x.new_zeros(4, len(others))
    facts[:, amounts] = sample.total(_amount_facts(x[:, amounts], sample.weights))
    gain, coarseness, low = facts[1:] / facts[0]
    # Beside a point mass at zero the log scale costs little, and it keeps the amounts positive.
    chosen = (coarseness < _COARSEST) & ((gain > _LOG_GAIN) | hurdles)
    # Zeros that stay with the amounts lie just below them. Otherwise the knee is far enough down to be out of reach.
    near = ~zeroed & (sample.total(sample.weights @ (x <= 0).double()) > 0)
    knees = torch.where(near, low.exp() / 2, low.exp() / torch.where(zeroed, 1e6, 1e2)).where(chosen, 0.0)
    if chosen.any() and int(others.sum()) <= _MOST_AMOUNTS:
        # A column that others predict along a straight line can lose more by bending than it gains.
        logs = torch.where(chosen, (x / knees).asinh(), x)
        change = (_unexplained(sample, x[:, others]) - _unexplained(sample, logs[:, others])) / 2
        gain[others] += change.clamp_min(-_MOST_LOSS)
    return knees.where((gain > _LOG_GAIN) | hurdles, 0.0)


def find_kinds(sample: Sample, *, detect: bool = True) -> ColumnKinds:
    """The sample's declared categories and, with ``detect``, its flags, blocks, point masses and skewed amounts."""
    x, weights = sample.x, sample.weights
    codes = list(sample.categories or [0] * x.shape[1])
    declared, knees = [[at] for at, count in enumerate(codes) if count], weights.new_zeros(x.shape[1])
    if not detect:
        return ColumnKinds(declared, codes, [False] * len(declared), [], knees)

    def weigh(mask: Tensor) -> Tensor:
        return sample.total(weights @ mask.to(x.dtype))

    seen, zeros, ones, negatives = (weigh(mask) for mask in (~x.isnan(), x == 0, x == 1, x < 0))
    numeric = (x.new_tensor(codes) == 0) & (seen > 0)
    binary = numeric & (weigh((x != 0) & (x != 1) & ~x.isnan()) == 0)
    others = numeric & ~binary
    # Rows that are zero throughout are one point, and say nothing about any one column.
    blank = (x[:, others].nan_to_num() == 0).all(1, keepdim=True) & (others.sum() > 1)
    often = others & (weigh((x == 0) & ~blank) >= _OFTEN * seen)
    crowd = int(often.sum()) > max(_CROWD, int(others.sum()) / 2)

    amounts, hurdles = others & (negatives <= _ACCIDENTS * seen), torch.zeros_like(often)
    zeroed = zeros >= _OFTEN * seen
    if zeroed.any() and 0 < int(others.sum()) <= _MOST_AMOUNTS:
        # Set apart, a column loses its correlations, so one that the others predict well needs more zeros.
        zeroed[others] &= (zeros / seen)[others] >= -_VERY_OFTEN * _unexplained(sample, x[:, others]).expm1()
    if often.any() and not crowd:
        distinct, commonest = sample.total(_values(x[:, often], weights))
        hurdles[often] = zeroed[often] & (distinct >= _LEAST_VALUES) & (zeros[often] >= _SPIKE * commonest)
    if 0 < int(amounts.sum()) <= _MOST_AMOUNTS:
        knees = _knees(sample, others, amounts, hurdles, zeroed)
        hurdles |= (knees > 0) & zeroed

    varying = binary & (torch.minimum(zeros, ones) > (_ACCIDENTS * seen if crowd else 0))
    flags = []
    if varying.any() and (declared or _any_varies(sample, x[:, others])):
        # A flag that the first rows never set is a flag all the same, such as a rare level of a block.
        flags = (varying if crowd else binary).nonzero()[:, 0].tolist()
    groups = _blocks(sample, flags)
    for flag in flags:
        codes[flag] = 2
    complete = [len(own) > 1 and not weigh((x[:, own] == 0).all(1)) for own in groups]
    return ColumnKinds(
        declared + groups, codes, [False] * len(declared) + complete, hurdles.nonzero()[:, 0].tolist(), knees
    )
