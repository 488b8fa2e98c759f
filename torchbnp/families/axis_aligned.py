"""What the diagonal and isotropic Gaussians share: normal-inverse-gamma priors on groups of columns."""

import math
from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp.families import hyperpriors
from torchbnp.families.base import Sample
from torchbnp.families.continuous import LOG_PI, Continuous, typical
from torchbnp.kernels import blocks, draws, forms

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
        return len(self.jitter) // (len(self.prior) - len(self.jitter) - 1)

    def _natural(self, mean: Tensor, kappa: Tensor, scale: Tensor) -> Tensor:
        return torch.cat([kappa.view(1), kappa * mean, scale + kappa * self._pool(mean.square())])

    def calibrate(self, sample: Sample) -> None:
        self._set_frame(sample)
        rows = self.encode(sample.x)
        size = self._pool(torch.ones_like(self.jitter))
        if self.scale is None:
            variance = sample.mean(rows.square())
            scale = self._pool(variance + (self.jitter if variance.sum() > 1e-20 else 1.0)) / size
        else:
            scale = self._pool(self._given("scale", (), tuple(size.shape)) / self.unit.square()) / size
            if (scale <= 0).any():
                raise ValueError("scale must be positive")
        self.prior = self._natural(self._given_mean(), rows.new_tensor(self.kappa or 0.1), scale)
        self.prior_dof = rows.new_tensor(self.dof or 3.0)

    def features(self, rows: Tensor) -> Tensor:
        return torch.cat([rows.new_ones(len(rows), 1), rows, self._pool(rows.square())], 1)

    def _posterior(self, statistics: Tensor) -> _Posterior:
        width, counts = len(self.jitter), statistics[..., :1]
        kappa, sums, squares = (statistics + self.prior).tensor_split([1, 1 + width], -1)
        mean = sums / kappa
        scale = torch.maximum(squares - self._pool(mean * sums), 1e-15 * squares) + counts * self._pool(self.jitter)
        return _Posterior(kappa, mean, scale, self.prior_dof + counts * self._group_size)

    def _scale(self, statistics: Tensor) -> Tensor:
        return self._posterior(statistics).scale

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        width, counts, scale = len(self.jitter), statistics[..., :1], self._scale(statistics)
        kappa, dof = counts + self.prior[0], self.prior_dof + counts * self._group_size
        rest = scale.shape[-1] * (dof / 2).lgamma() - width / 2 * (kappa.log() + counts * LOG_PI)
        return rest[..., 0] - dof[..., 0] / 2 * scale.log().sum(-1)

    def _coefficients(self, mean: Tensor, precision: Tensor, extra: Tensor) -> Tensor:
        """``extra`` is what the constant has beside the mean's own term: half the log determinant, for one."""
        linear = mean * precision
        own = (linear * mean).sum(-1) + precision @ self._pool(self.jitter) + len(self.jitter) * LOG_PI
        return torch.cat([(extra - own / 2)[..., None], linear, -precision / 2], -1)

    def expected(self, statistics: Tensor) -> Tensor:
        kappa, mean, scale, dof = self._posterior(statistics)
        extra = self._group_size * ((dof / 2).digamma() - scale.log()).sum(-1) - len(self.jitter) / kappa[..., 0]
        return self._coefficients(mean, dof / scale, extra / 2)

    def student(self, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The predictive Student t's (K, D) mean, (K, G) spread, and (K,) constant and power."""
        kappa, mean, scale, dof = self._posterior(statistics)
        size, spread = self._group_size, scale * (1 + 1 / kappa)
        constant = (((dof + size) / 2).lgamma() - (dof / 2).lgamma() - size / 2 * (spread.log() + LOG_PI)).sum(1)
        return mean, spread, constant, (dof[:, 0] + size) / 2

    def predictive(self, rows: Tensor, statistics: Tensor) -> Tensor:
        mean, spread, constant, power = self.student(statistics)
        if spread.shape[1] == 1:
            distances = rows.square().sum(1, keepdim=True) - 2 * rows @ mean.T + mean.square().sum(1)
            tails = (distances.clamp_min(0) / spread.T).log1p()
        else:
            steps = torch.arange(len(rows), device=rows.device).split(max(1, blocks.ELEMENTS // mean.numel()))
            tails = torch.cat([((rows[at, None] - mean).square() / spread).log1p().sum(2) for at in steps])
        return constant - power * tails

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
        return self._moments(statistics)[1] * self.unit.square()

    def covariances(self, statistics: Tensor) -> Tensor:
        self._check_room(len(statistics))
        return torch.diag_embed(self.variances(statistics))

    def shapes(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = self._moments(statistics)
        if means.shape[1] <= _SHAPE_DIMENSIONS:
            return means, torch.diag_embed(variances)
        basis = torch.linalg.svd(means - means.mean(0), full_matrices=False).Vh[:_SHAPE_DIMENSIONS]
        return means @ basis.T, torch.stack([basis * own @ basis.T for own in variances])

    def hyperparameters(self) -> dict[str, Tensor]:
        """The prior in use, in the data's units: ``mean`` (D,), ``kappa``, ``scale`` (D,) and ``dof``."""
        none = torch.zeros_like(self.prior)[None]
        scale = self.variances(none)[0] * self.prior_dof
        return {"mean": self.means(none)[0], "kappa": self.prior[0], "scale": scale, "dof": self.prior_dof}

    def adapt(self, statistics: Tensor) -> None:
        kappas, means, scales, dofs = self._posterior(statistics)
        kappa, mean, scale, _ = self._posterior(torch.zeros_like(self.prior))
        precisions, width = dofs / scales, len(self.jitter)
        weights = typical(-precisions.log().mean(1), statistics[:, 0])
        weights = weights / weights.sum()
        if self.mean is None:
            mean = weights @ (precisions * means) / (weights @ precisions)
        if self.kappa is None:
            distances = (precisions * (means - mean).square()).sum(1) + width / kappas[:, 0]
            kappa = width / (weights @ distances).clamp_min(width)
        if self.scale is None and float(statistics[:, 0].sum()) > 1:
            scale = self.prior_dof * torch.maximum(
                1 / (weights @ precisions), self._pool(self.jitter) / self._group_size
            )
        self.prior = self._natural(mean, kappa, scale)

    def resample_prior(self, statistics: Tensor, overall: Tensor, generator: Generator) -> None:
        parts, size = [1, 1 + len(self.jitter)], self._group_size
        _, center, squares = (overall / overall[0]).tensor_split(parts)
        variances = hyperpriors.spread((squares - self._pool(center.square())) / size, self._pool(self.jitter) / size)
        _, pulls, halves = self.draw(statistics, generator).tensor_split(parts, 1)
        (kappa, mean, scale, _), precisions = self._posterior(torch.zeros_like(self.prior)), -2 * halves
        if self.mean is None:
            mean = hyperpriors.diagonal_mean(
                kappa * precisions.sum(0), kappa * pulls.sum(0), center, variances, generator
            )
        if self.kappa is None:
            kappa = hyperpriors.kappa((pulls - precisions * mean).square() / precisions, generator)
        if self.scale is None:
            scale = hyperpriors.diagonal_scale(precisions, self.prior_dof, variances, generator)
        self.prior = self._natural(mean, kappa, scale)

    def propose(self, statistics: Tensor, parts: int, generator: Generator) -> Tensor:
        means, variances = (value[:, None] for value in self._moments(statistics))
        steps = draws.normal((len(means), parts, means.shape[2]), means, generator)
        if parts == 2:
            steps = torch.nn.functional.normalize(steps[:, :1] * variances, dim=2, eps=1e-150) * 0.8
            kept, steps = 1 - steps.square(), torch.cat([steps, -steps], 1)
        else:
            kept = torch.full_like(variances, parts ** (-2 / means.shape[2]))
            steps = steps * (1 - kept).sqrt()
        centers = means + steps * variances.sqrt()
        moments = [torch.ones_like(centers[..., :1]), centers, self._pool(centers.square() + kept * variances)]
        return torch.cat(moments, 2) * (statistics[:, None, :1] / parts)

    def divide(self, statistics: Tensor, parts: Tensor) -> Tensor:
        # Shift and stretch the parts so that, together, they have the count, mean and variance of the whole.
        def moments(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            counts, sums, squares = values.tensor_split([1, 1 + len(self.jitter)], -1)
            mean = sums / counts.clamp_min(1e-300)
            return counts, mean, (squares / counts.clamp_min(1e-300) - self._pool(mean.square())).clamp_min(0)

        count, mean, variance = moments(statistics[:, None])
        seen, seen_mean, seen_variance = moments(parts.sum(1, keepdim=True))
        counts, means, variances = moments(parts)
        stretch = (variance + math.ulp(1.0)) / (seen_variance + math.ulp(1.0))
        means = mean + (means - seen_mean) * stretch.sqrt()
        moved = [torch.ones_like(counts), means, self._pool(means.square()) + variances * stretch]
        return super().divide(statistics, torch.cat(moved, -1) * (counts * count / seen))

    def scan_form(self, rows: Tensor, statistics: Tensor) -> forms.ScanForm:
        kappa, mean, scale, dof = self._posterior(statistics)
        return forms.ScanForm(
            forms.AXIS_ALIGNED, rows, torch.cat([dof, dof, kappa, mean, scale], 1), self._pool(self.jitter)
        )
