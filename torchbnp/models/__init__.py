"""What users hold."""

from torchbnp.models.features import IBP, GammaPoisson
from torchbnp.models.loading import load
from torchbnp.models.mixture import DPMixture

__all__ = ["IBP", "DPMixture", "GammaPoisson", "load"]
