"""Predictive densities as modules with fixed shapes and no branch on the data, for export, compile and vmap.

Each maps float64 (..., D) data to the (..., K) log densities of K posteriors.
"""

import copy

import torch
from torch import Tensor, nn

from torchbnp.families.axis_aligned import AxisAligned
from torchbnp.families.base import Family
from torchbnp.families.bernoulli import Bernoulli
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.multinomial import Multinomial
from torchbnp.families.projected_gaussian import ProjectedGaussian
from torchbnp.families.wrapper import Wrapper


class Fixed(nn.Module):
    """Holds copies of tensors as buffers."""

    def __init__(self, **tensors: Tensor):
        super().__init__()
        for name, value in tensors.items():
            self.register_buffer(name, value.detach().clone(memory_format=torch.contiguous_format))

    def take(self, *names: str) -> list[Tensor]:
        return [getattr(self, name) for name in names]


class _Full(Fixed):
    def __init__(self, family: Gaussian, statistics: Tensor):
        whiteners, constant, power = family.student(statistics)
        constant, slopes = constant - family.unit.log().sum(), whiteners[..., 1:] / family.unit
        super().__init__(center=family.center, slopes=slopes, shifts=whiteners[..., 0], constant=constant, power=power)

    def forward(self, x: Tensor) -> Tensor:
        center, slopes, shifts, constant, power = self.take("center", "slopes", "shifts", "constant", "power")
        whitened = ((x - center) @ slopes.flatten(0, 1).T).unflatten(-1, shifts.shape) + shifts
        return constant - power * whitened.square().sum(-1).log1p()


class _Aligned(Fixed):
    def __init__(self, family: AxisAligned, statistics: Tensor):
        mean, spread, constant, power = family.student(statistics)
        constant = constant - family.unit.log().sum()
        super().__init__(
            center=family.center, unit=family.unit, mean=mean, spread=spread, constant=constant, power=power
        )

    def forward(self, x: Tensor) -> Tensor:
        center, unit, mean, spread, constant, power = self.take("center", "unit", "mean", "spread", "constant", "power")
        rows = (x - center) / unit
        if spread.shape[1] > 1:
            return constant - power * ((rows.unsqueeze(-2) - mean).square() / spread).log1p().sum(-1)
        distances = rows.square().sum(-1, keepdim=True) - 2 * rows @ mean.T + mean.square().sum(1)
        return constant - power * (distances.clamp_min(0) / spread[:, 0]).log1p()


class _Projected(Fixed):
    def __init__(self, family: ProjectedGaussian, statistics: Tensor):
        spare = family.basis.shape[0] - family.basis.shape[1]
        constant = -spare * (2 * torch.pi * family.variance).log() / 2 - family.unit.log().sum()
        frame = {"center": family.center, "unit": family.unit, "basis": family.basis}
        super().__init__(**frame, variance=family.variance, constant=constant)
        self.head = frozen(family.head, statistics[:, :-1])

    def forward(self, x: Tensor) -> Tensor:
        center, unit, basis, variance, constant = self.take("center", "unit", "basis", "variance", "constant")
        projected = (rows := (x - center) / unit) @ basis
        off = (rows.square().sum(-1, keepdim=True) - projected.square().sum(-1, keepdim=True)).clamp_min(0)
        return self.head(projected) + constant - off / (2 * variance)


class _Bits(Fixed):
    def forward(self, x: Tensor) -> Tensor:
        (rates,) = self.take("rates")
        return x @ rates.logit().T + (-rates).log1p().sum(1)


class _Counts(Fixed):
    def forward(self, x: Tensor) -> Tensor:
        (posterior,), length = self.take("posterior"), x.sum(-1, keepdim=True)
        own, totals = ((x.unsqueeze(-2) + posterior).lgamma() - posterior.lgamma()).sum(-1), posterior.sum(1)
        orders = (length + 1).lgamma() - (x + 1).lgamma().sum(-1, keepdim=True)
        return own + totals.lgamma() - (totals + length).lgamma() + orders


class _Own(Fixed):
    """A user's family, which can be traced if its own methods can."""

    def __init__(self, family: Family, statistics: Tensor):
        super().__init__(statistics=statistics, before=family.log_normalizer(statistics))
        self.family = copy.deepcopy(family)

    def forward(self, x: Tensor) -> Tensor:
        (statistics, before), rows = self.take("statistics", "before"), self.family.encode(x.reshape(-1, x.shape[-1]))
        after = self.family.log_normalizer(self.family.features(rows)[:, None] + statistics)
        return (after - before + self.family.log_base(rows)[:, None]).reshape(*x.shape[:-1], -1)


def frozen(family: Family, statistics: Tensor) -> nn.Module:
    """The module for (K, S) statistics."""
    if isinstance(family, Wrapper):
        raise ValueError(
            f"a mixture of {type(family).__name__} components cannot be frozen, since its work depends on each row's "
            "values; fit it with a Gaussian family named as the likelihood, and with no missing cells"
        )
    if isinstance(family, Gaussian):
        return _Full(family, statistics)
    if isinstance(family, AxisAligned):
        return _Aligned(family, statistics)
    if isinstance(family, ProjectedGaussian):
        return _Projected(family, statistics)
    if isinstance(family, Bernoulli):
        return _Bits(rates=family.means(statistics))
    if isinstance(family, Multinomial):
        return _Counts(posterior=family.prior + statistics[:, 1:])
    return _Own(family, statistics)
