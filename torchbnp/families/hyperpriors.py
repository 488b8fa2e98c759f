"""Gibbs steps for the values of a Gaussian prior that the user left out, given components drawn from their posteriors.

As in Richardson and Green (1997) and Görür and Rasmussen (2010), the hyperprior is vague, and takes only its place and
units from the data: from each column's mean m and variance v, rounding included.

    mean ~ N(m, diag v)
    kappa ~ Exponential(1)
    scale / dof ~ Wishart with D + 1 degrees of freedom and the mean diag v; for one variance, Exponential with mean v
    dof, of full covariances only: one of 64 values from D + 2 to 10 (D + 2), evenly spaced in the logarithm
"""

import math

import torch
from torch import Generator, Tensor

from torchbnp.kernels import draws

_DOFS = torch.logspace(0, 1, 64, dtype=torch.float64)  # times D + 2


def spread(variances: Tensor, jitter: Tensor) -> Tensor:
    """v, from the columns' variances. A single distinct row has none to go by, and the frame's unit stands in."""
    if variances.sum() > 1e-14:
        return (variances.clamp_min(0) + jitter).clamp_min(1e-11)
    return torch.ones_like(jitter)


def full_mean(precision: Tensor, pull: Tensor, center: Tensor, variances: Tensor, generator: Generator) -> Tensor:
    """The (D,) mean, given the sums over components of kappa Sigma^-1, (D, D), and of kappa Sigma^-1 mu, (D,)."""
    factor = torch.linalg.cholesky(precision + variances.reciprocal().diag())
    whitened = torch.linalg.solve_triangular(factor, (pull + center / variances)[:, None], upper=False)
    drawn = whitened + draws.normal(whitened.shape, pull, generator)
    return torch.linalg.solve_triangular(factor.T, drawn, upper=True)[:, 0]


def diagonal_mean(precision: Tensor, pull: Tensor, center: Tensor, variances: Tensor, generator: Generator) -> Tensor:
    """The same for a diagonal ``precision``, (D,) or (1,)."""
    precision = precision + 1 / variances
    mean = (pull + center / variances) / precision
    return mean + draws.normal(pull.shape, pull, generator) / precision.sqrt()


def kappa(distances: Tensor, generator: Generator) -> Tensor:
    """Given the (K, D) terms of the components' squared Mahalanobis distances from the prior's mean."""
    shape = distances.new_tensor([1 + distances.numel() / 2])
    return draws.log_gamma(shape, generator).exp()[0] / (1 + distances.sum() / 2)


def full_dof(precision: Tensor, half_log_dets: Tensor, variances: Tensor, generator: Generator) -> Tensor:
    """Given the (D, D) sum of Sigma^-1 and the (K,) halves of log det(Sigma^-1 / 2), with the scale integrated out."""
    width = len(variances)
    count = len(half_log_dets)
    roots = variances.sqrt()
    dofs = (width + 2) * _DOFS.to(precision.device)
    eigenvalues = torch.linalg.eigvalsh(precision * roots * roots[:, None]).clamp_min(0)
    rates = (width + 1) / dofs
    posterior_dofs = width + 1 + count * dofs
    components = dofs * half_log_dets.sum() - count * torch.mvlgamma(dofs / 2, width)
    scale = torch.mvlgamma(posterior_dofs / 2, width) - posterior_dofs / 2 * (rates[:, None] + eigenvalues).log().sum(1)
    scale = scale + (width + 1) * width / 2 * rates.log() + count * dofs / 2 * (variances.log() + math.log(2)).sum()
    return dofs[draws.choice((components + scale).softmax(0), 1, generator)[0]]


def full_scale(precision: Tensor, count: int, dof: Tensor, variances: Tensor, generator: Generator) -> Tensor:
    """The (D, D) scale, given the sum of Sigma^-1 over ``count`` components, by Bartlett's construction."""
    width = len(variances)
    factor = torch.linalg.cholesky(precision + ((width + 1) / (dof * variances)).diag())
    halves = (width + 1 + count * dof - torch.arange(width, device=dof.device)) / 2
    root = (2 * draws.log_gamma(halves, generator).exp()).sqrt().diag()
    root = root + draws.normal(root.shape, root, generator).tril(-1)
    root = torch.linalg.solve_triangular(factor.T, root, upper=True)
    return root @ root.T


def diagonal_scale(precisions: Tensor, dof: Tensor, variances: Tensor, generator: Generator) -> Tensor:
    """The (G,) scales, given the components' (K, G) precisions."""
    shapes = (1 + len(precisions) * dof / 2).expand_as(variances)
    rates = 1 / (dof * variances) + precisions.sum(0) / 2
    return draws.log_gamma(shapes, generator).exp() / rates
