"""What users hold."""

from torchbnp.models.hdp import HDP
from torchbnp.models.ibp import IBP, GammaPoisson
from torchbnp.models.loading import load
from torchbnp.models.mixture import DPMixture

# Pickles name a class by its module, and only the package itself is public.
for _model in (DPMixture, GammaPoisson, HDP, IBP):
    _model.__module__ = "torchbnp"

__all__ = ["HDP", "IBP", "DPMixture", "GammaPoisson", "load"]
