"""What users hold."""

from torchbnp.models.hdp import HDP
from torchbnp.models.ibp import IBP, GammaPoisson
from torchbnp.models.loading import load
from torchbnp.models.mixture import DPMixture

__all__ = ["HDP", "IBP", "DPMixture", "GammaPoisson", "load"]
