"""Bayesian nonparametrics for PyTorch. The names below are the public interface; all others may change."""

from torchbnp.errors import DataError, ModelFileError, NotFittedError, RankError
from torchbnp.families import (
    Bernoulli,
    DiagonalGaussian,
    Family,
    Gaussian,
    IsotropicGaussian,
    Multinomial,
    ProjectedGaussian,
    Sample,
)
from torchbnp.inference import Progress, StreamingVI
from torchbnp.kernels.draws import log_gamma as log_gamma_draws
from torchbnp.models import DPMixture, load
from torchbnp.monitor import Callback, TensorBoard

__version__ = "0.1.0"

__all__ = [
    "Bernoulli",
    "Callback",
    "DPMixture",
    "DataError",
    "DiagonalGaussian",
    "Family",
    "Gaussian",
    "IsotropicGaussian",
    "ModelFileError",
    "Multinomial",
    "NotFittedError",
    "Progress",
    "ProjectedGaussian",
    "RankError",
    "Sample",
    "StreamingVI",
    "TensorBoard",
    "load",
    "log_gamma_draws",
]
