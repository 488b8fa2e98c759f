"""Round components of nearly one variance, of whose rows three numbers tell all that their evidence needs."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp.kernels import draws

# The rows' worth of belief in the shared variance. A component that is free to be broad collects the odd rows of every
# cluster; one that cannot be broad at all breaks a loose cluster into single rows.
STRENGTH = 30.0
_KAPPAS = 2.0 ** (torch.arange(-80, 1, dtype=torch.float64) / 4)
_WILD = 10.0  # times the usual squared distance from the prior's mean
_COPIES = 1 / 20  # times the usual variance, below which a group is taken for copies of one row


class Groups(NamedTuple):
    """G groups of rows."""

    counts: Tensor  # (G,)
    norms: Tensor  # (G,) the squared distance of the group's mean from the prior's
    scatters: Tensor  # (G,) the sum of its rows' squared distances from its own mean

    def take(self, index: Tensor) -> "Groups":
        return Groups(*(values[index] for values in self))

    def residuals(self, kappa: Tensor | float) -> Tensor:
        """What each group adds to the prior's scale: its scatter, and its mean's distance as ``kappa`` weighs it."""
        return self.scatters + self.norms / (1 / self.counts + 1 / kappa)

    def ordinary(self) -> Tensor:
        """A (G,) mask without outliers and copies of one row, which must not set the prior."""
        squares = self.norms + self.scatters / self.counts
        near = squares <= _WILD * quantile(squares, self.counts, 0.9)
        several = near & (self.counts > 1.5)
        if not several.any():
            return near
        variances = self.scatters / (self.counts - 1).clamp_min(0.5)
        usual = quantile(variances[several], self.scatters[several], 0.5)
        copies = several & (variances < _COPIES * usual)
        return near & ~copies


def quantile(values: Tensor, weights: Tensor, share: float) -> Tensor:
    """The least of (G,) ``values`` with ``share`` of the weight at or below it."""
    values, order = values.sort()
    cumulative = weights[order].cumsum(0)
    return values[torch.searchsorted(cumulative, share * cumulative[-1:]).clamp(max=len(values) - 1)][0]


class Sphere(NamedTuple):
    """A normal-inverse-gamma prior on round Gaussians in D columns."""

    mean: Tensor  # (D,)
    kappa: float
    spread: float  # a row's usual squared distance from its component's mean, which is D variances
    strength: float  # the rows' worth of belief in that spread
    blur: float  # what the rounding of the values adds to a row's squared distance

    def log_evidence(self, groups: Groups) -> Tensor:
        """Each group's log marginal likelihood, less a constant for each row: (G,)."""
        counts = groups.counts
        half_width = len(self.mean) / 2
        prior_shape = counts.new_full((), half_width * self.strength)
        prior_scale = counts.new_full((), self.strength * self.spread)
        shape = half_width * (self.strength + counts)
        scale = groups.residuals(self.kappa) + counts * self.blur + self.strength * self.spread
        posterior = shape.lgamma() - shape * scale.log() - half_width * (counts / self.kappa).log1p()
        return posterior - prior_shape.lgamma() + prior_shape * prior_scale.log()

    def sketch(self, residuals: Tensor, size: int, generator: Generator) -> Tensor:
        """Sum (N, D) residuals with random signs, ``size`` times. Long ones are cut, so no outlier sets a direction."""
        scales = residuals.norm(dim=1).clamp_min(self.spread**0.5).reciprocal()
        signs = (draws.uniform((size, len(residuals)), residuals, generator) - 0.5).sign_()
        return (signs.mul_(scales) @ residuals).double()

    def fitted(self, groups: Groups) -> "Sphere":
        """The kappa and spread that best explain these groups, if their variances are taken to be equal."""
        groups = groups.take(groups.ordinary())
        kappas = _KAPPAS.to(groups.counts.device)[:, None]
        rows = groups.counts.sum()
        spreads = groups.residuals(kappas).sum(1) / rows + self.blur
        if float(rows) < len(groups.counts) + 0.5 or float(spreads[-1]) <= 2 * self.blur:
            return self  # single rows, or copies, do not show a spread
        best = (rows * spreads.log() + (groups.counts / kappas).log1p().sum(1)).argmin()
        return self._replace(kappa=float(kappas[best]), spread=float(spreads[best]))
