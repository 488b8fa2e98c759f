"""What users hold."""

from torchbnp.models.loading import load
from torchbnp.models.mixture import DPMixture

__all__ = ["DPMixture", "load"]
