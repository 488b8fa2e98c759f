"""The geometry, the splits and the kernels of ``Gaussian``."""

import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, pad

from torchbnp.families.aspects import Geometry, Kernels, Splitter, count_shares
from torchbnp.families.continuous import SPLIT_STEP, lifted_cholesky
from torchbnp.kernels import draws, forms, quadratic, quadratic_products, sparse
from torchbnp.kernels.products import Products

_WIDEST = 6.0  # how far a coarse partition undoes the shrinking of a wide column
_POWER_ITERATIONS = 3


class GaussianGeometry(Geometry):
    def first_views(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        # A column may vary far more than the rest because of its unit, or because it parts the clusters.
        unit = self.family.unit
        return rows, rows * (unit / unit.median()).clamp(1.0, _WIDEST)

    def shapes(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        means, roots = self.family._moments(statistics)
        return means, roots @ roots.mT

    def envelopes(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        means, covariances = self.shapes(statistics)
        # No eigenvalue is above the fourth root of the fourth power's norm, which costs far less than they do.
        norms = covariances.norm(dim=(1, 2))
        fourth_powers = torch.linalg.matrix_power(covariances / norms[:, None, None], 4)
        return means, norms * fourth_powers.norm(dim=(1, 2)) ** 0.25


class GaussianSplitter(Splitter):
    def prior_rows(self) -> float:
        return float(self.family.prior_dof) - self.family._width - 2

    def propose(self, statistics: Tensor, parts: int, generator: Generator) -> Tensor:
        means, roots = self.family._moments(statistics)
        count, width = means.shape
        covariances = roots @ roots.mT
        if parts == 2:
            # A few power iterations: near the main axis, yet another direction each time a split is tried again.
            direction = draws.normal((count, width, 1), means, generator)
            for _ in range(_POWER_ITERATIONS):
                direction = normalize(roots.mT @ (roots @ direction), dim=1, eps=1e-150)
            step = roots @ direction * SPLIT_STEP
            covariances = covariances - step @ step.mT
            steps = torch.cat([step, -step], 2)
        else:
            kept = parts ** (-2 / width)  # of the variance, so that the parts' volumes add up to the whole
            covariances = covariances * kept
            steps = roots @ draws.normal((count, width, parts), means, generator) * math.sqrt(1 - kept)
        z = pad(means[:, None] + steps.mT, (1, 0), value=1.0)
        moments = z[..., None] * z[..., None, :] + pad(covariances, (1, 0, 1, 0))[:, None]
        return quadratic.pack(moments) * (statistics[:, None, :1] / parts)

    def divide(self, statistics: Tensor, parts: Tensor) -> Tensor:
        # The affine map that gives the parts, together, the count, mean and covariance of the whole. A little of
        # the prior's scale keeps it finite where the parts have fewer rows than columns.
        family = self.family
        prior = family.prior
        ridge = prior - prior[:, :1] * prior[:1] / prior[0, 0]
        seen = family._scatter(parts) + 1e-2 * ridge * count_shares(parts)[..., None]
        targets = lifted_cholesky(family._scatter(statistics) + 1e-8 * ridge)
        maps = torch.linalg.solve_triangular(lifted_cholesky(seen.sum(1)), targets, upper=False, left=False)[:, None]
        return super().divide(statistics, quadratic.pack(maps @ seen @ maps.mT))


class GaussianKernels(Kernels):
    def products(self, rows: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products]]:
        if quadratic_products.pay(*rows.shape):
            return quadratic_products.by_block(rows, rows[:, :0], coefficients)
        return super().products(rows, coefficients)

    def scan_form(self, rows: Tensor, statistics: Tensor) -> forms.ScanForm:
        family = self.family
        matrices = (family._scatter(statistics) + family.prior).flatten(1)
        dof = family.prior_dof + statistics[:, :1]
        states = torch.cat([dof, dof, matrices, matrices], 1)
        return forms.ScanForm(forms.CHOLESKY, sparse.prepend_ones(rows), states, pad(family.jitter, (1, 0)))

    def prior_peak(self) -> float:
        family = self.family
        mean = family.prior[:1, 1:] / family.prior[0, 0]
        return float(family.density(family._no_rows()).scores(mean))
