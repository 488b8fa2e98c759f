"""What the diagonal and isotropic Gaussians share: normal-inverse-gamma priors on groups of columns."""

import math
from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp.families import hyperpriors
from torchbnp.families.aspects import Geometry, Kernels, Splitter
from torchbnp.families.base import Sample
from torchbnp.families.continuous import SPLIT_STEP, Continuous, typical
from torchbnp.families.density import Density
from torchbnp.families.student import LOG_PI, AlignedStudent, ColumnStudents, RoundStudent
from torchbnp.kernels import draws, forms

# Wider components are shown to the cluster tree along the directions in which their means differ.
_SHAPE_DIMENSIONS = 32


class _Posterior(NamedTuple):
    kappa: Tensor  # (..., 1)
    mean: Tensor  # (..., D)
    scale: Tensor  # (..., G)
    dof: Tensor  # (..., 1)


class AxisAligned(Continuous):
    """The columns of each of G groups share a variance v ~ InverseGamma(dof / 2, scale / 2).

    Given v, a mean is N(mean, v / kappa). The features are 1, the row, and each group's sum of squares.
    """

    prior: Tensor  # (S,) kappa, kappa * mean, and scale + kappa * mean² summed by group
    prior_dof: Tensor  # ()

    def __init__(self, mean: object = None, kappa: float | None = None, scale: object = None, dof: float | None = None):
        super().__init__(mean, kappa, scale, dof)
        self.declare("prior", "prior_dof")

    @abstractmethod
    def _pool(self, values: Tensor) -> Tensor:
        """Sum by group: (..., D) to (..., G)."""

    @property
    def _group_size(self) -> int:
        groups = len(self.prior) - self._width - 1
        return self._width // groups

    def _parts(self, statistics: Tensor) -> tuple[Tensor, ...]:
        """Cut (..., S) values into the (..., 1) counts, the (..., D) sums and the (..., G) sums of squares."""
        return statistics.tensor_split([1, 1 + self._width], -1)

    def _natural(self, mean: Tensor, kappa: Tensor, scale: Tensor) -> Tensor:
        return torch.cat([kappa.view(1), kappa * mean, scale + kappa * self._pool(mean.square())])

    def calibrate(self, sample: Sample) -> None:
        self._set_frame(sample)
        rows = self.encode(sample.x)
        group_sizes = self._pool(torch.ones_like(self.jitter))
        if self.scale is None:
            variance = sample.mean(rows.square())
            # With a single distinct row there is no spread to go by, and the frame's unit stands in.
            floor = self.jitter if variance.sum() > 1e-20 else 1.0
            scale = self._pool(variance + floor) / group_sizes
        else:
            given = self._given("scale", (), tuple(group_sizes.shape))
            scale = self._pool(given / self.unit.square()) / group_sizes
            if (scale <= 0).any():
                raise ValueError("scale must be positive")
        self.prior = self._natural(self._given_mean(), rows.new_tensor(self.kappa or 0.1), scale)
        self.prior_dof = rows.new_tensor(self.dof or 3.0)

    def features(self, rows: Tensor) -> Tensor:
        return torch.cat([rows.new_ones(len(rows), 1), rows, self._pool(rows.square())], 1)

    def _posterior(self, statistics: Tensor) -> _Posterior:
        counts = statistics[..., :1]
        kappa, sums, squares = self._parts(statistics + self.prior)
        mean = sums / kappa
        scale = torch.maximum(squares - self._pool(mean * sums), 1e-15 * squares) + counts * self._pool(self.jitter)
        return _Posterior(kappa, mean, scale, self.prior_dof + counts * self._group_size)

    def _scale(self, statistics: Tensor) -> Tensor:
        return self._posterior(statistics).scale

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        counts = statistics[..., :1]
        scale = self._scale(statistics)
        kappa = counts + self.prior[0]
        dof = self.prior_dof + counts * self._group_size
        rest = scale.shape[-1] * (dof / 2).lgamma() - self._width / 2 * (kappa.log() + counts * LOG_PI)
        return rest[..., 0] - dof[..., 0] / 2 * scale.log().sum(-1)

    def _coefficients(self, mean: Tensor, precision: Tensor, extra: Tensor) -> Tensor:
        """``extra`` is what the constant has beside the mean's own term: half the log determinant, for one."""
        linear = mean * precision
        penalty = (linear * mean).sum(-1) + precision @ self._pool(self.jitter) + self._width * LOG_PI
        return torch.cat([(extra - penalty / 2)[..., None], linear, -precision / 2], -1)

    def expected(self, statistics: Tensor) -> Tensor:
        kappa, mean, scale, dof = self._posterior(statistics)
        log_det = self._group_size * ((dof / 2).digamma() - scale.log()).sum(-1)
        return self._coefficients(mean, dof / scale, (log_det - self._width / kappa[..., 0]) / 2)

    def _student(self, statistics: Tensor) -> AlignedStudent:
        kappa, mean, scale, dof = self._posterior(statistics)
        spread = scale * (1 + 1 / kappa)
        if spread.shape[-1] == 1:
            return RoundStudent(mean, spread, dof)
        return ColumnStudents(mean, spread, dof)

    def density(self, statistics: Tensor) -> Density:
        return self._student(statistics)

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        kappa, mean, scale, dof = self._posterior(statistics)
        log_half_precision = draws.log_gamma((dof / 2).expand_as(scale), generator) - scale.log()
        precision = 2 * log_half_precision.exp()
        mean = mean + draws.normal(mean.shape, mean, generator) / (kappa * precision).sqrt()
        return self._coefficients(mean, precision, self._group_size * log_half_precision.sum(-1) / 2)

    def _sample_rows(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        kappa, mean, scale, dof = (value[labels] for value in self._posterior(statistics))
        variance = scale / (2 * draws.log_gamma((dof / 2).expand_as(scale), generator).exp())
        return mean + draws.normal(mean.shape, mean, generator) * (variance * (1 + 1 / kappa)).sqrt()

    def _moments(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        _, mean, scale, dof = self._posterior(statistics)
        return mean, (scale / dof).expand_as(mean)

    def variances(self, statistics: Tensor) -> Tensor:
        _, variances = self._moments(statistics)
        return variances * self.unit.square()

    def covariances(self, statistics: Tensor) -> Tensor:
        self._check_room(len(statistics))
        return torch.diag_embed(self.variances(statistics))

    def hyperparameters(self) -> dict[str, Tensor]:
        """The prior in use, in the data's units: ``mean`` (D,), ``kappa``, ``scale`` (D,) and ``dof``."""
        no_rows = torch.zeros_like(self.prior)[None]
        scale = self.variances(no_rows)[0] * self.prior_dof
        return {"mean": self.means(no_rows)[0], "kappa": self.prior[0], "scale": scale, "dof": self.prior_dof}

    def adapt(self, statistics: Tensor) -> None:
        kappas, means, scales, dofs = self._posterior(statistics)
        kappa, mean, scale, _ = self._posterior(torch.zeros_like(self.prior))
        precisions = dofs / scales
        width = self._width
        weights = typical(-precisions.log().mean(1), statistics[:, 0])
        weights = weights / weights.sum()
        if self.mean is None:
            mean = weights @ (precisions * means) / (weights @ precisions)
        if self.kappa is None:
            distances = (precisions * (means - mean).square()).sum(1) + width / kappas[:, 0]
            kappa = width / (weights @ distances).clamp_min(width)
        if self.scale is None and float(statistics[:, 0].sum()) > 1:
            floor = self._pool(self.jitter) / self._group_size
            scale = self.prior_dof * torch.maximum(1 / (weights @ precisions), floor)
        self.prior = self._natural(mean, kappa, scale)

    def resample_prior(self, statistics: Tensor, overall: Tensor, generator: Generator) -> None:
        size = self._group_size
        _, center, squares = self._parts(overall / overall[0])
        variances = hyperpriors.spread((squares - self._pool(center.square())) / size, self._pool(self.jitter) / size)
        _, linear, quadratic = self._parts(self.draw(statistics, generator))
        precisions = -2 * quadratic
        kappa, mean, scale, _ = self._posterior(torch.zeros_like(self.prior))
        if self.mean is None:
            precision = kappa * precisions.sum(0)
            mean = hyperpriors.diagonal_mean(precision, kappa * linear.sum(0), center, variances, generator)
        if self.kappa is None:
            kappa = hyperpriors.kappa((linear - precisions * mean).square() / precisions, generator)
        if self.scale is None:
            scale = hyperpriors.diagonal_scale(precisions, self.prior_dof, variances, generator)
        self.prior = self._natural(mean, kappa, scale)

    def geometry(self) -> Geometry:
        return AlignedGeometry(self)

    def splitter(self) -> Splitter:
        return _AlignedSplitter(self)

    def kernels(self) -> Kernels:
        return _AlignedKernels(self)


class AlignedGeometry(Geometry):
    family: AxisAligned

    def shapes(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = self.family._moments(statistics)
        if means.shape[1] <= _SHAPE_DIMENSIONS:
            return means, torch.diag_embed(variances)
        basis = torch.linalg.svd(means - means.mean(0), full_matrices=False).Vh[:_SHAPE_DIMENSIONS]
        return means @ basis.T, torch.stack([basis * diagonal @ basis.T for diagonal in variances])


class _AlignedSplitter(Splitter):
    family: AxisAligned

    def propose(self, statistics: Tensor, parts: int, generator: Generator) -> Tensor:
        means, variances = (value[:, None] for value in self.family._moments(statistics))
        count, _, width = means.shape
        steps = draws.normal((count, parts, width), means, generator)
        # Steps are in standard deviations, and ``kept`` is the share of the variance that stays within a part.
        if parts == 2:
            step = torch.nn.functional.normalize(steps[:, :1] * variances, dim=2, eps=1e-150) * SPLIT_STEP
            kept = 1 - step.square()
            steps = torch.cat([step, -step], 1)
        else:
            kept = torch.full_like(variances, parts ** (-2 / width))
            steps = steps * (1 - kept).sqrt()
        centers = means + steps * variances.sqrt()
        squares = self.family._pool(centers.square() + kept * variances)
        moments = torch.cat([torch.ones_like(centers[..., :1]), centers, squares], 2)
        return moments * (statistics[:, None, :1] / parts)

    def _row_moments(self, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The count, mean and pooled variance of the rows alone, without the prior."""
        counts, sums, squares = self.family._parts(statistics)
        mean = sums / counts.clamp_min(1e-300)
        variance = squares / counts.clamp_min(1e-300) - self.family._pool(mean.square())
        return counts, mean, variance.clamp_min(0)

    def divide(self, statistics: Tensor, parts: Tensor) -> Tensor:
        # Shift and stretch the parts so that, together, they have the count, mean and variance of the whole.
        count, mean, variance = self._row_moments(statistics[:, None])
        seen, seen_mean, seen_variance = self._row_moments(parts.sum(1, keepdim=True))
        counts, means, variances = self._row_moments(parts)
        stretch = (variance + math.ulp(1.0)) / (seen_variance + math.ulp(1.0))
        means = mean + (means - seen_mean) * stretch.sqrt()
        squares = self.family._pool(means.square()) + variances * stretch
        moved = torch.cat([torch.ones_like(counts), means, squares], -1)
        return super().divide(statistics, moved * (counts * count / seen))


class _AlignedKernels(Kernels):
    family: AxisAligned

    def scan_form(self, rows: Tensor, statistics: Tensor) -> forms.ScanForm:
        family = self.family
        kappa, mean, scale, dof = family._posterior(statistics)
        states = torch.cat([dof, dof, kappa, mean, scale], 1)
        return forms.ScanForm(forms.AXIS_ALIGNED, rows, states, family._pool(family.jitter))
