"""Conjugate families, one a file."""

from torchbnp.families.base import Family, Sample
from torchbnp.families.gaussian import Gaussian

__all__ = ["Family", "Gaussian", "Sample"]
