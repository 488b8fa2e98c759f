"""Gaussian components with full covariances, under a normal-inverse-Wishart prior."""

import math

import torch
from torch import Generator, Tensor

from torchbnp._checks import require_memory
from torchbnp.families import hyperpriors
from torchbnp.families.aspects import Geometry, Kernels, Splitter
from torchbnp.families.base import Sample
from torchbnp.families.continuous import Continuous, lifted_cholesky, typical
from torchbnp.families.density import Density
from torchbnp.families.gaussian_aspects import GaussianGeometry, GaussianKernels, GaussianSplitter
from torchbnp.families.student import LOG_PI, FullStudent
from torchbnp.kernels import draws, quadratic, sparse

_ROWS_PER_COLUMN = 4
_MOST_DOF = 10.0  # times D + 2
_WORKING_MATRICES = 2048  # held at once by a fit with 64 components, its trials and its candidate merges


def _natural(mean: Tensor, kappa: Tensor, scale: Tensor) -> Tensor:
    z = torch.cat([mean.new_ones(1), mean])
    return kappa * z[:, None] * z + torch.nn.functional.pad(scale, (1, 0, 1, 0))


def _log_diagonal(factor: Tensor) -> Tensor:
    return factor.diagonal(dim1=-2, dim2=-1).log()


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
        width = sample.x.shape[1]
        require_memory(
            _WORKING_MATRICES * 8 * width**2,
            f"full covariances for {width:,} columns",
            "use likelihood='auto', ProjectedGaussian or DiagonalGaussian",
        )
        self._set_frame(sample)
        dof = width + 2.0 if self.dof is None else self.dof
        if dof <= width - 1:
            raise ValueError(f"dof must be above {width - 1} for {width} columns; got {dof:g}")
        scale = self._first_scale(sample) if self.scale is None else self._given_scale()
        self.prior = _natural(self._given_mean(), scale.new_tensor(self.kappa or 0.1), scale)
        self.prior_dof = scale.new_tensor(dof)

    def _first_scale(self, sample: Sample) -> Tensor:
        rows = self.encode(sample.x)
        count = float(sample.total(sample.weights.sum()))
        covariance = sample.total((rows.T * sample.weights) @ rows) / count
        # With a single distinct row there is no spread to go by, and the frame's unit stands in.
        floor = self.jitter if covariance.trace() > 1e-20 else torch.ones_like(self.jitter)
        return _toward_diagonal(covariance, count) + floor.diag()

    def _given_scale(self) -> Tensor:
        width = self._width
        scale = self._given("scale", (), (width,), (width, width))
        if scale.ndim < 2:
            scale = scale.expand(width).diag()
        scale = scale / (self.unit[:, None] * self.unit)
        if not torch.allclose(scale, scale.T) or torch.linalg.cholesky_ex(scale).info:
            raise ValueError("scale must be symmetric and positive definite")
        return scale

    def features(self, rows: Tensor) -> Tensor:
        return quadratic.features(sparse.prepend_ones(rows))

    def _no_rows(self) -> Tensor:
        """The (1, S) statistics that name the prior."""
        return quadratic.pack(torch.zeros_like(self.prior))[None]

    def _scatter(self, statistics: Tensor) -> Tensor:
        """The sums of zz', with each row's rounding added: (..., S) to (..., D + 1, D + 1)."""
        matrices = quadratic.unpack(statistics)
        matrices.diagonal(dim1=-2, dim2=-1)[..., 1:] += statistics[..., :1] * self.jitter
        return matrices

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factor of the natural matrix, and the degrees of freedom."""
        return lifted_cholesky(self._scatter(statistics) + self.prior), self.prior_dof + statistics[..., 0]

    def _half_dofs(self, dof: Tensor) -> Tensor:
        """The D arguments of the multivariate gamma function."""
        return (dof[..., None] - torch.arange(self._width, device=dof.device)) / 2

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        factor, dof = self._posterior(statistics)
        logs = _log_diagonal(factor)
        volume = self._width * logs[..., 0] + dof * logs[..., 1:].sum(-1)
        return self._half_dofs(dof).lgamma().sum(-1) - volume - statistics[..., 0] * (self._width * LOG_PI / 2)

    def _expected_forms(self, factor: Tensor, dof: Tensor) -> Tensor:
        """The matrices Q with z'Qz = E (x - mu)' Sigma^-1 (x - mu)."""
        forms = torch.cholesky_inverse(factor).mT * dof[..., None, None]
        forms[..., 0, 0] += (self._width - dof) / factor[..., 0, 0].square()
        return forms

    def _half_log_det(self, factor: Tensor, dof: Tensor) -> Tensor:
        """Half of E log det(Sigma^-1 / 2)."""
        return (self._half_dofs(dof).digamma() / 2 - factor.diagonal(dim1=-2, dim2=-1)[..., 1:].log()).sum(-1)

    def _coefficients(self, forms: Tensor, half_log_det: Tensor) -> Tensor:
        coefficients = quadratic.coefficients(forms).mul_(-0.5)
        blur = forms.diagonal(dim1=-2, dim2=-1)[..., 1:] @ self.jitter
        coefficients[..., 0] += half_log_det - (blur + self._width * LOG_PI) / 2
        return coefficients

    def expected(self, statistics: Tensor) -> Tensor:
        factor, dof = self._posterior(statistics)
        return self._coefficients(self._expected_forms(factor, dof), self._half_log_det(factor, dof))

    def _student(self, statistics: Tensor) -> FullStudent:
        # A row multiplies the natural matrix's determinant by 1 + z'M^-1 z, which makes the density a Student t.
        factor, dof = self._posterior(statistics)
        identity = torch.eye(self._width + 1, dtype=factor.dtype, device=factor.device)
        whiteners = torch.linalg.solve_triangular(factor, identity, upper=False)
        student_dof = dof + 1 - self._width
        # At the mean z'M^-1 z is 1 / kappa and not 0, which the determinant makes up for.
        log_det = 2 * _log_diagonal(factor)[:, 1:].sum(1) - student_dof * torch.log1p(factor[:, 0, 0] ** -2)
        return FullStudent(whiteners, student_dof, log_det)

    def density(self, statistics: Tensor) -> Density:
        return self._student(statistics)

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        whiteners, half_log_dets = self._draw_whiteners(statistics, generator)
        return self._coefficients(whiteners.mT @ whiteners, half_log_dets)

    def _draw_whiteners(self, statistics: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Drawn parameters, as (K, D, D + 1) W with Wz = Sigma^-1/2 (x - mu), and half of log det(Sigma^-1 / 2)."""
        factor, dof = self._posterior(statistics)
        count = len(statistics)
        width = self._width
        # Bartlett's construction of the precision's root, bordered with the noise of the mean.
        half_log_gammas = draws.log_gamma(self._half_dofs(dof), generator) / 2
        root = draws.normal((count, width, width), factor, generator).tril(-1)
        root = root + torch.diag_embed(half_log_gammas.exp() * math.sqrt(2))
        slopes = torch.linalg.solve_triangular(factor[:, 1:, 1:], root.mT, upper=False, left=False)
        noise = draws.normal((count, width, 1), factor, generator)
        shifts = (noise - slopes @ factor[:, 1:, :1]) / factor[:, :1, :1]
        half_log_dets = (half_log_gammas - factor.diagonal(dim1=1, dim2=2)[:, 1:].log()).sum(1)
        return torch.cat([shifts, slopes], 2), half_log_dets

    def _sample_rows(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        factor, dof = self._posterior(statistics)
        half_chi = draws.log_gamma((dof[labels] + 1 - self._width) / 2, generator).exp()
        stretch = ((1 + factor[labels, 0, 0] ** -2) / (2 * half_chi)).sqrt()
        rows = draws.normal((len(labels), self._width), factor, generator) * stretch[:, None]
        for component in labels.unique():
            members = labels == component
            root = factor[component]
            rows[members] = rows[members] @ root[1:, 1:].T + root[1:, 0] / root[0, 0]
        return rows

    def _moments(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """Means, and lower roots of the inverses of the expected precisions, in working coordinates."""
        factor, dof = self._posterior(statistics)
        means = factor[:, 1:, 0] / factor[:, :1, 0]
        return means, factor[:, 1:, 1:] / dof.sqrt()[:, None, None]

    def covariances(self, statistics: Tensor) -> Tensor:
        """The inverse of each component's expected precision: (K, D, D)."""
        _, roots = self._moments(statistics)
        roots = roots * self.unit[:, None]
        return roots @ roots.mT

    def hyperparameters(self) -> dict[str, Tensor]:
        """The prior in use, in the data's units: ``mean`` (D,), ``kappa``, ``scale`` (D, D) and ``dof``."""
        mean = self.means(self._no_rows())[0]
        scale = self.covariances(self._no_rows())[0] * self.prior_dof
        return {"mean": mean, "kappa": self.prior[0, 0], "scale": scale, "dof": self.prior_dof}

    def _prior_values(self) -> tuple[Tensor, Tensor, Tensor]:
        """The prior's mean, kappa and scale, in working coordinates."""
        kappa = self.prior[0, 0]
        mean = self.prior[1:, 0] / kappa
        return mean, kappa, self.prior[1:, 1:] - kappa * mean[:, None] * mean

    def adapt(self, statistics: Tensor) -> None:
        if not self.adapts:
            return
        factor, dof = self._posterior(statistics)
        rows = float(statistics[:, 0].sum())
        log_variances = 2 * _log_diagonal(factor)[:, 1:].mean(1) - dof.log()
        weights = typical(log_variances, statistics[:, 0])
        form = torch.einsum("k,kij->ij", weights / weights.sum(), self._expected_forms(factor, dof))
        covariance = torch.cholesky_inverse(lifted_cholesky(form[1:, 1:]))
        mean, kappa, scale = self._prior_values()
        if self.mean is None:
            mean = -covariance @ form[1:, 0]
        if self.kappa is None:
            z = torch.cat([mean.new_ones(1), mean])
            kappa = self._width / (z @ form @ z).clamp_min(self._width)
        if self.scale is None and rows > 1:
            if self.dof is None:
                self.prior_dof = self._best_dof(weights, rows, factor, dof, covariance)
            scale = self.prior_dof * _toward_diagonal(covariance, rows)
            scale = scale + (self.prior_dof * self.jitter - scale.diag()).clamp_min(0).diag()
        self.prior = _natural(mean, kappa, scale)

    def _best_dof(self, weights: Tensor, rows: float, factor: Tensor, dof: Tensor, pooled: Tensor) -> Tensor:
        """The dof whose Wishart is as spread as the components' precisions are: large if they are alike in shape."""
        width = self._width
        spread = weights @ self._half_log_det(factor, dof) * 2 / weights.sum() + pooled.logdet()
        # The scale is fitted to these same rows, so it is never trusted more than a share of them. The ceiling must
        # not depend on the number of components, or the bound would gain from spurious ones.
        ceiling = min(max(1.0, rows / (_ROWS_PER_COLUMN * (width + 2))), _MOST_DOF)
        grid = (width + 2) * torch.logspace(0, 1, 64, base=ceiling, dtype=dof.dtype, device=dof.device)
        wishart_spreads = self._half_dofs(grid).digamma().sum(1) - width * grid.log()
        return grid[(wishart_spreads - spread).abs().argmin()]

    def resample_prior(self, statistics: Tensor, overall: Tensor, generator: Generator) -> None:
        moments = quadratic.unpack(overall / overall[0])
        center = moments[0, 1:]
        variances = hyperpriors.spread(moments.diagonal()[1:] - center.square(), self.jitter)
        whiteners, half_log_dets = self._draw_whiteners(statistics, generator)
        form = whiteners.flatten(0, 1).T @ whiteners.flatten(0, 1)
        precision = form[1:, 1:]
        mean, kappa, scale = self._prior_values()
        if self.mean is None:
            mean = hyperpriors.full_mean(kappa * precision, -kappa * form[1:, 0], center, variances, generator)
        if self.kappa is None:
            kappa = hyperpriors.kappa((whiteners[..., 0] + whiteners[..., 1:] @ mean).square(), generator)
        if self.scale is None:
            if self.dof is None:
                self.prior_dof = hyperpriors.full_dof(precision, half_log_dets, variances, generator)
            scale = hyperpriors.full_scale(precision, len(statistics), self.prior_dof, variances, generator)
        self.prior = _natural(mean, kappa, scale)

    def geometry(self) -> Geometry:
        return GaussianGeometry(self)

    def splitter(self) -> Splitter:
        return GaussianSplitter(self)

    def kernels(self) -> Kernels:
        return GaussianKernels(self)
