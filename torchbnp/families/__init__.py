"""Conjugate families, one a file, and three ways to compose them.

base.py has ``Family``, and aspects.py what only some algorithms ask of one. product.py multiplies a family by factors
for other columns, projection.py maps wide rows onto a few directions, and marginalized.py lets cells be missing.
"""

from torchbnp.families.base import Family, Sample
from torchbnp.families.bernoulli import Bernoulli
from torchbnp.families.diagonal_gaussian import DiagonalGaussian
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.isotropic_gaussian import IsotropicGaussian
from torchbnp.families.linear_gaussian import LinearGaussian
from torchbnp.families.linear_poisson import LinearPoisson
from torchbnp.families.mixed import Mixed
from torchbnp.families.multinomial import Multinomial
from torchbnp.families.projected_gaussian import ProjectedGaussian
from torchbnp.families.sparse_gaussian import SparseGaussian
from torchbnp.families.tied_gaussian import TiedGaussian

__all__ = [
    "Bernoulli",
    "DiagonalGaussian",
    "Family",
    "Gaussian",
    "IsotropicGaussian",
    "LinearGaussian",
    "LinearPoisson",
    "Mixed",
    "Multinomial",
    "ProjectedGaussian",
    "Sample",
    "SparseGaussian",
    "TiedGaussian",
]
