"""Predictive densities as modules with fixed shapes and no branch on the data, for export, compile and vmap.

Each maps float64 (..., D) data to the (..., K) log densities of K posteriors.
"""

import copy

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbnp.families.axis_aligned import AxisAligned
from torchbnp.families.base import Family
from torchbnp.families.bernoulli import Bernoulli
from torchbnp.families.continuous import LOG_PI
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.marginalized import Marginalized
from torchbnp.families.mixed import Mixed
from torchbnp.families.multinomial import Multinomial
from torchbnp.families.projected_gaussian import ProjectedGaussian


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


class _FullWithGaps(Fixed):
    def __init__(self, family: Gaussian, statistics: Tensor):
        whiteners, constant, power = family.student(statistics)
        forms = whiteners.mT @ whiteners
        super().__init__(center=family.center, unit=family.unit, forms=forms, constant=constant, power=power)

    def forward(self, x: Tensor) -> Tensor:
        center, unit, forms, constant, power = self.take("center", "unit", "forms", "constant", "power")
        z, gaps = pad(((x - center) / unit).nan_to_num(), (1, 0), value=1.0), pad(x.isnan().to(x.dtype), (1, 0))
        slopes, own = torch.einsum("kij,...j->...ki", forms, z), gaps.unsqueeze(-2)
        # Each form's block on the gaps, filled out to its full size with the identity.
        blocks = forms * own.unsqueeze(-1) * own.unsqueeze(-2) + torch.diag_embed(1 - own)
        factors = torch.linalg.cholesky_ex(blocks)[0]
        falls = torch.linalg.solve_triangular(factors, (slopes * own).unsqueeze(-1), upper=False).square().sum((-2, -1))
        distances, half = ((slopes * z.unsqueeze(-2)).sum(-1) - falls).clamp_min(0), own.sum(-1) / 2
        volume = (power - half).lgamma() - power.lgamma() + half * LOG_PI - factors.diagonal(0, -2, -1).log().sum(-1)
        return constant + volume - (power - half) * distances.log1p() - (1 - own[..., 1:]) @ unit.log()


class _AlignedWithGaps(Fixed):
    def __init__(self, family: AxisAligned, statistics: Tensor):
        mean, spread, _, power = family.student(statistics)
        half_dof = power[:, None] - mean.shape[1] / spread.shape[1] / 2
        super().__init__(center=family.center, unit=family.unit, mean=mean, spread=spread, half_dof=half_dof)

    def forward(self, x: Tensor) -> Tensor:
        center, unit, mean, spread, half_dof = self.take("center", "unit", "mean", "spread", "half_dof")
        rows, seen = ((x - center) / unit).nan_to_num(), (~x.isnan()).to(x.dtype)
        if spread.shape[1] > 1:
            half, squares = seen.unsqueeze(-2) / 2, (rows.unsqueeze(-2) - mean).square() * seen.unsqueeze(-2)
        else:
            squares = rows.square().sum(-1, keepdim=True) - 2 * rows @ mean.T + seen @ mean.square().T
            half, squares = seen.sum(-1)[..., None, None] / 2, squares.clamp_min(0).unsqueeze(-1)
        volume = (half_dof + half).lgamma() - half_dof.lgamma() - half * (spread.log() + LOG_PI)
        return (volume - (half_dof + half) * (squares / spread).log1p()).sum(-1) - (seen @ unit.log()).unsqueeze(-1)


class _Mixed(Fixed):
    def __init__(self, family: Mixed, statistics: Tensor):
        head, counts, amounts = family._parts(statistics)
        super().__init__(counts=counts, amounts=amounts)
        self.family = copy.deepcopy(family)
        self.head = frozen(family.gaussian, head) if len(family.continuous) else None

    def forward(self, x: Tensor) -> Tensor:
        own = self.family._split(x.reshape(-1, x.shape[-1]))[0]
        scores = self.family._predict_rest(own, *self.take("counts", "amounts")) + own.log_base
        return (scores if self.head is None else scores + self.head(own.gaussian)).reshape(*x.shape[:-1], -1)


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
    if isinstance(family, Mixed):
        return _Mixed(family, statistics)
    if isinstance(family, Marginalized) and isinstance(family.gaussian, Gaussian):
        return _FullWithGaps(family.gaussian, statistics[:, :-1])
    if isinstance(family, Marginalized) and isinstance(family.gaussian, AxisAligned):
        return _AlignedWithGaps(family.gaussian, statistics[:, :-1])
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
