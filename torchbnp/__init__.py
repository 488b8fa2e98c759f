"""Bayesian nonparametrics for PyTorch. The names below are the public interface; all others may change."""

from torchbnp.errors import DataError, ModelFileError, NotFittedError, RankError
from torchbnp.families import Family, Gaussian, Sample
from torchbnp.inference import Progress, StreamingVI
from torchbnp.models import DPMixture, load
from torchbnp.monitor import Callback, TensorBoard

__version__ = "0.1.0"

__all__ = [
    "Callback",
    "DPMixture",
    "DataError",
    "Family",
    "Gaussian",
    "ModelFileError",
    "NotFittedError",
    "Progress",
    "RankError",
    "Sample",
    "StreamingVI",
    "TensorBoard",
    "load",
]
