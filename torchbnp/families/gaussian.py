"""Gaussian components with full covariances, under a normal-inverse-Wishart prior."""

import functools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Generator, Tensor

from torchbnp._checks import require_memory
from torchbnp.families import hyperpriors
from torchbnp.families.base import Sample
from torchbnp.families.continuous import LOG_PI, Continuous, typical
from torchbnp.kernels import draws, forms, neighbors, quadratic, quadratic_products, sparse
from torchbnp.kernels.products import Products

_ROWS_PER_COLUMN = 4
_LOUDEST = 6.0  # how far a coarse partition undoes the shrinking of a wide column
_MOST_DOF = 10.0  # times D + 2
_WORKING_MATRICES = 2048  # held at once by a fit with 64 components, its trials and its candidate merges


def _natural(mean: Tensor, kappa: Tensor, scale: Tensor) -> Tensor:
    z = torch.cat([mean.new_ones(1), mean])
    return kappa * z[:, None] * z + torch.nn.functional.pad(scale, (1, 0, 1, 0))


def _cholesky(matrices: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrices)
    for ridge in (1e-14, 1e-11, 1e-8, 1e-5):
        if not failed.any():
            return factor
        # Rounding can leave a very thin component just short of positive definite.
        lift = torch.diag_embed(matrices.diagonal(dim1=-2, dim2=-1).abs() * ridge * (failed > 0)[..., None])
        matrices = matrices + lift
        factor, failed = torch.linalg.cholesky_ex(matrices)
    return torch.linalg.cholesky(matrices)


def _student(rows: Tensor, whiteners: Tensor, constant: Tensor, power: Tensor) -> Tensor:
    return constant - power * quadratic.squared_norms(sparse.prepend_ones(rows), whiteners).log1p()


def _toward_diagonal(covariance: Tensor, rows: float) -> Tensor:
    """Correlations cannot be learned from about as many rows as columns, so they are let in gradually."""
    trust = min(1.0, rows / (_ROWS_PER_COLUMN * len(covariance)))
    return trust * covariance + (1 - trust) * covariance.diag().diag()


class Gaussian(Continuous):
    """Sigma ~ InverseWishart(scale, dof), mu ~ N(mean, Sigma / kappa) and x ~ N(mu, Sigma).

    Values are in the data's units. One that is given stays fixed, and one that is left out is learned from the
    components by empirical Bayes.

    Args:
        mean: a number or (D,).
        kappa: a positive number.
        scale: a number (times the identity), a (D,) diagonal, or a positive definite (D, D) matrix.
        dof: a number above D - 1.

    With z = (1, x), the natural parameters are ``dof`` and the matrix kappa (1, mean)(1, mean)' + diag(0, scale),
    to which a row adds zz'. One Cholesky factor of that matrix holds sqrt(kappa), the mean and the scale's factor.
    """

    prior: Tensor  # (D + 1, D + 1)
    prior_dof: Tensor  # ()

    def __init__(self, mean: object = None, kappa: float | None = None, scale: object = None, dof: float | None = None):
        super().__init__(mean, kappa, scale, dof)
        self.declare("prior", "prior_dof")

    def calibrate(self, sample: Sample) -> None:
        require_memory(
            _WORKING_MATRICES * 8 * sample.x.shape[1] ** 2,
            f"full covariances for {sample.x.shape[1]:,} columns",
            "use likelihood='auto', ProjectedGaussian or DiagonalGaussian",
        )
        self._set_frame(sample)
        rows = self.encode(sample.x)
        width = rows.shape[1]
        dof = width + 2.0 if self.dof is None else self.dof
        if dof <= width - 1:
            raise ValueError(f"dof must be above {width - 1} for {width} columns; got {dof:g}")
        if self.scale is None:
            count = float(sample.total(sample.weights.sum()))
            covariance = sample.total((rows.T * sample.weights) @ rows) / count
            # With a single distinct row there is no spread to go by, and the frame's unit stands in.
            floor = self.jitter if covariance.trace() > 1e-20 else torch.ones_like(self.jitter)
            scale = _toward_diagonal(covariance, count) + floor.diag()
        else:
            scale = self._given("scale", (), (width,), (width, width))
            scale = scale if scale.ndim == 2 else scale.expand(width).diag()
            scale = scale / (self.unit[:, None] * self.unit)
            if not torch.allclose(scale, scale.T) or torch.linalg.cholesky_ex(scale).info:
                raise ValueError("scale must be symmetric and positive definite")
        self.prior = _natural(self._given_mean(), rows.new_tensor(self.kappa or 0.1), scale)
        self.prior_dof = rows.new_tensor(dof)

    @property
    def prior_rows(self) -> float:
        return float(self.prior_dof) - len(self.jitter) - 2

    def features(self, rows: Tensor) -> Tensor:
        return quadratic.features(sparse.prepend_ones(rows))

    def first_views(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        # A column may vary far more than the rest because of its unit, or because it parts the clusters.
        return rows, rows * (self.unit / self.unit.median()).clamp(1.0, _LOUDEST)

    def _scatter(self, statistics: Tensor) -> Tensor:
        matrices = quadratic.unpack(statistics)
        matrices.diagonal(dim1=-2, dim2=-1)[..., 1:] += statistics[..., :1] * self.jitter
        return matrices

    def _factor(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        return _cholesky(self._scatter(statistics) + self.prior), self.prior_dof + statistics[..., 0]

    def _half_dofs(self, dof: Tensor) -> Tensor:
        return (dof[..., None] - torch.arange(len(self.jitter), device=dof.device)) / 2

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        factor, dof = self._factor(statistics)
        width, logs = len(self.jitter), factor.diagonal(dim1=-2, dim2=-1).log()
        volume = width * logs[..., 0] + dof * logs[..., 1:].sum(-1)
        return self._half_dofs(dof).lgamma().sum(-1) - volume - statistics[..., 0] * (width * LOG_PI / 2)

    def _precisions(self, factor: Tensor, dof: Tensor) -> Tensor:
        """The matrices Q with z'Qz = E (x - mu)' Sigma^-1 (x - mu)."""
        quadratics = torch.cholesky_inverse(factor).mT * dof[..., None, None]
        quadratics[..., 0, 0] += (len(self.jitter) - dof) / factor[..., 0, 0].square()
        return quadratics

    def _coefficients(self, quadratics: Tensor, half_log_det: Tensor) -> Tensor:
        coefficients = quadratic.coefficients(quadratics).mul_(-0.5)
        blur = quadratics.diagonal(dim1=-2, dim2=-1)[..., 1:] @ self.jitter
        coefficients[..., 0] += half_log_det - (blur + len(self.jitter) * LOG_PI) / 2
        return coefficients

    def expected(self, statistics: Tensor) -> Tensor:
        factor, dof = self._factor(statistics)
        return self._coefficients(self._precisions(factor, dof), self._half_log_det(factor, dof))

    def predictive(self, rows: Tensor, statistics: Tensor) -> Tensor:
        return self.predictor(statistics)(rows)

    def predictor(self, statistics: Tensor) -> Callable[[Tensor], Tensor]:
        whiteners, constant, power = self.student(statistics)
        return functools.partial(_student, whiteners=whiteners, constant=constant, power=power)

    def predictor_among(self, statistics: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        whiteners, constant, power = self.student(statistics)
        coefficients = quadratic.coefficients(whiteners.mT @ whiteners)

        def predict(rows: Tensor, at: Tensor) -> Tensor:
            squares = neighbors.products(self.features(rows).contiguous(), coefficients, at)
            return constant[at] - power[at] * squares.clamp_min(0).log1p()

        return predict

    def student(self, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The (K, D + 1, D + 1) W, (K,) c and (K,) p for which ``predictive`` is c - p log(1 + |Wz|²)."""
        factor, dof = self._factor(statistics)
        width, logs = len(self.jitter), factor.diagonal(dim1=-2, dim2=-1).log()
        # A row multiplies the matrix's determinant by 1 + z'M^-1 z, which makes the density a Student t.
        step = torch.log1p(factor[:, 0, 0] ** -2)
        constant = ((dof + 1) / 2).lgamma() - ((dof + 1 - width) / 2).lgamma() - width * LOG_PI / 2
        constant = constant - logs[:, 1:].sum(1) + (dof + 1 - width) / 2 * step
        identity = torch.eye(width + 1, dtype=factor.dtype, device=factor.device)
        whiteners = torch.linalg.solve_triangular(factor, identity, upper=False)
        return whiteners, constant, (dof + 1) / 2

    def prior_peak(self) -> float:
        none = quadratic.pack(torch.zeros_like(self.prior))[None]
        return float(self.predictive(self.prior[:1, 1:] / self.prior[0, 0], none))

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        whiteners, half_log_dets = self._draw_whiteners(statistics, generator)
        return self._coefficients(whiteners.mT @ whiteners, half_log_dets)

    def _draw_whiteners(self, statistics: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Drawn parameters, as (K, D, D + 1) W with Wz = Sigma^-1/2 (x - mu), and half of log det(Sigma^-1 / 2)."""
        factor, dof = self._factor(statistics)
        count, width = len(statistics), len(self.jitter)
        # Bartlett's construction of the precision's root, bordered with the noise of the mean.
        half_log_gammas = draws.log_gamma(self._half_dofs(dof), generator) / 2
        root = draws.normal((count, width, width), factor, generator).tril(-1)
        root = root + torch.diag_embed(half_log_gammas.exp() * math.sqrt(2))
        whitener = torch.linalg.solve_triangular(factor[:, 1:, 1:], root.mT, upper=False, left=False)
        noise = draws.normal((count, width, 1), factor, generator)
        whitener = torch.cat([(noise - whitener @ factor[:, 1:, :1]) / factor[:, :1, :1], whitener], 2)
        half_log_det = (half_log_gammas - factor.diagonal(dim1=1, dim2=2)[:, 1:].log()).sum(1)
        return whitener, half_log_det

    def _sample_rows(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        factor, dof = self._factor(statistics)
        width = len(self.jitter)
        half_chi = draws.log_gamma((dof[labels] + 1 - width) / 2, generator).exp()
        stretch = ((1 + factor[labels, 0, 0] ** -2) / (2 * half_chi)).sqrt()
        rows = draws.normal((len(labels), width), factor, generator) * stretch[:, None]
        for component in labels.unique():
            own, root = labels == component, factor[component]
            rows[own] = rows[own] @ root[1:, 1:].T + root[1:, 0] / root[0, 0]
        return rows

    def _moments(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """Means, and lower roots of the inverses of the expected precisions, in working coordinates."""
        factor, dof = self._factor(statistics)
        return factor[:, 1:, 0] / factor[:, :1, 0], factor[:, 1:, 1:] / dof.sqrt()[:, None, None]

    def covariances(self, statistics: Tensor) -> Tensor:
        """The inverse of each component's expected precision: (K, D, D)."""
        roots = self._moments(statistics)[1] * self.unit[:, None]
        return roots @ roots.mT

    def shapes(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        means, roots = self._moments(statistics)
        return means, roots @ roots.mT

    def envelopes(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        means, covariances = self.shapes(statistics)
        # No eigenvalue is above this norm, which costs far less than the eigenvalues do.
        fourth = torch.linalg.matrix_power(covariances / (norms := covariances.norm(dim=(1, 2)))[:, None, None], 4)
        return means, norms * fourth.norm(dim=(1, 2)) ** 0.25

    def hyperparameters(self) -> dict[str, Tensor]:
        """The prior in use, in the data's units: ``mean`` (D,), ``kappa``, ``scale`` (D, D) and ``dof``."""
        prior = quadratic.pack(torch.zeros_like(self.prior))[None]
        scale = self.covariances(prior)[0] * self.prior_dof
        return {"mean": self.means(prior)[0], "kappa": self.prior[0, 0], "scale": scale, "dof": self.prior_dof}

    def adapt(self, statistics: Tensor) -> None:
        if not self.adapts:
            return
        factor, dof = self._factor(statistics)
        width, rows = len(self.jitter), float(statistics[:, 0].sum())
        log_variances = 2 * factor.diagonal(dim1=1, dim2=2)[:, 1:].log().mean(1) - dof.log()
        weights = typical(log_variances, statistics[:, 0])
        form = torch.einsum("k,kij->ij", weights / weights.sum(), self._precisions(factor, dof))
        covariance = torch.cholesky_inverse(_cholesky(form[1:, 1:]))
        kappa, mean = self.prior[0, 0], self.prior[1:, 0] / self.prior[0, 0]
        scale = self.prior[1:, 1:] - kappa * mean[:, None] * mean
        if self.mean is None:
            mean = -covariance @ form[1:, 0]
        if self.kappa is None:
            z = torch.cat([mean.new_ones(1), mean])
            kappa = width / (z @ form @ z).clamp_min(width)
        if self.scale is None and rows > 1:
            if self.dof is None:
                self.prior_dof = self._best_dof(weights, rows, factor, dof, covariance)
            scale = self.prior_dof * _toward_diagonal(covariance, rows)
            scale = scale + (self.prior_dof * self.jitter - scale.diag()).clamp_min(0).diag()
        self.prior = _natural(mean, kappa, scale)

    def resample_prior(self, statistics: Tensor, overall: Tensor, generator: Generator) -> None:
        moments = quadratic.unpack(overall / overall[0])
        center = moments[0, 1:]
        variances = hyperpriors.spread(moments.diagonal()[1:] - center.square(), self.jitter)
        whiteners, half_log_dets = self._draw_whiteners(statistics, generator)
        form = whiteners.flatten(0, 1).T @ whiteners.flatten(0, 1)
        kappa, mean = self.prior[0, 0], self.prior[1:, 0] / self.prior[0, 0]
        scale = self.prior[1:, 1:] - kappa * mean[:, None] * mean
        if self.mean is None:
            mean = hyperpriors.full_mean(kappa * form[1:, 1:], -kappa * form[1:, 0], center, variances, generator)
        if self.kappa is None:
            kappa = hyperpriors.kappa((whiteners[..., 0] + whiteners[..., 1:] @ mean).square(), generator)
        if self.scale is None:
            if self.dof is None:
                self.prior_dof = hyperpriors.full_dof(form[1:, 1:], half_log_dets, variances, generator)
            scale = hyperpriors.full_scale(form[1:, 1:], len(statistics), self.prior_dof, variances, generator)
        self.prior = _natural(mean, kappa, scale)

    def _best_dof(self, weights: Tensor, rows: float, factor: Tensor, dof: Tensor, pooled: Tensor) -> Tensor:
        """The dof whose Wishart is as spread as the components' precisions are: large if they are alike in shape."""
        width = len(self.jitter)
        spread = weights @ self._half_log_det(factor, dof) * 2 / weights.sum() + pooled.logdet()
        # The scale is fitted to these same rows, so it is never trusted more than a share of them. The ceiling must
        # not depend on the number of components, or the bound would gain from spurious ones.
        ceiling = min(max(1.0, rows / (_ROWS_PER_COLUMN * (width + 2))), _MOST_DOF)
        grid = (width + 2) * torch.logspace(0, 1, 64, base=ceiling, dtype=dof.dtype, device=dof.device)
        return grid[(self._half_dofs(grid).digamma().sum(1) - width * grid.log() - spread).abs().argmin()]

    def _half_log_det(self, factor: Tensor, dof: Tensor) -> Tensor:
        """Half of E log det(Sigma^-1 / 2)."""
        return (self._half_dofs(dof).digamma() / 2 - factor.diagonal(dim1=-2, dim2=-1)[..., 1:].log()).sum(-1)

    def propose(self, statistics: Tensor, parts: int, generator: Generator) -> Tensor:
        means, roots = self._moments(statistics)
        covariances = roots @ roots.mT
        steps = draws.normal((len(means), len(self.jitter), 1 if parts == 2 else parts), means, generator)
        if parts == 2:
            # A few power iterations: near the main axis, yet another direction each time a split is tried again.
            for _ in range(3):
                steps = torch.nn.functional.normalize(roots.mT @ (roots @ steps), dim=1, eps=1e-150)
            steps = roots @ steps * 0.8
            covariances, steps = covariances - steps @ steps.mT, torch.cat([steps, -steps], 2)
        else:
            kept = parts ** (-2 / len(self.jitter))
            covariances, steps = covariances * kept, roots @ steps * math.sqrt(1 - kept)
        z = torch.nn.functional.pad(means[:, None] + steps.mT, (1, 0), value=1.0)
        moments = z[..., None] * z[..., None, :] + torch.nn.functional.pad(covariances, (1, 0, 1, 0))[:, None]
        return quadratic.pack(moments) * (statistics[:, None, :1] / parts)

    def divide(self, statistics: Tensor, parts: Tensor) -> Tensor:
        # The affine map that gives the parts, together, the count, mean and covariance of the whole. A little of
        # the prior's scale keeps it finite where the parts have fewer rows than columns.
        ridge = self.prior - self.prior[:, :1] * self.prior[:1] / self.prior[0, 0]
        shares = parts[..., :1, None] / parts[..., :1, None].sum(1, keepdim=True)
        seen = self._scatter(parts) + 1e-2 * ridge * shares
        targets = _cholesky(self._scatter(statistics) + 1e-8 * ridge)
        maps = torch.linalg.solve_triangular(_cholesky(seen.sum(1)), targets, upper=False, left=False)[:, None]
        return super().divide(statistics, quadratic.pack(maps @ seen @ maps.mT))

    def products(self, rows: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products]]:
        if quadratic_products.pay(*rows.shape):
            return quadratic_products.by_block(rows, rows[:, :0], coefficients)
        return super().products(rows, coefficients)

    def scan_form(self, rows: Tensor, statistics: Tensor) -> forms.ScanForm:
        matrices, dof = (self._scatter(statistics) + self.prior).flatten(1), self.prior_dof + statistics[:, :1]
        states, blur = torch.cat([dof, dof, matrices, matrices], 1), torch.nn.functional.pad(self.jitter, (1, 0))
        return forms.ScanForm(forms.CHOLESKY, sparse.prepend_ones(rows), states, blur)
