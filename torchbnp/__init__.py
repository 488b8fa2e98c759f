"""Bayesian nonparametrics for PyTorch. The names below are the public interface; all others may change."""

from torchbnp import datasets
from torchbnp.errors import DataError, ModelFileError, NotFittedError, RankError
from torchbnp.families import (
    Bernoulli,
    DiagonalGaussian,
    Family,
    Gaussian,
    IsotropicGaussian,
    LinearGaussian,
    LinearPoisson,
    Mixed,
    Multinomial,
    ProjectedGaussian,
    Sample,
    SparseGaussian,
    TiedGaussian,
)
from torchbnp.inference.callback import Callback
from torchbnp.inference.job import Progress
from torchbnp.inference.mcmc.diagnostics import effective_sample_size, r_hat
from torchbnp.inference.mcmc.samplers import (
    CollapsedGibbs,
    DirectGibbs,
    HybridGibbs,
    QuasiCollapsedGibbs,
    QuasiDirectGibbs,
    SplitMerge,
)
from torchbnp.inference.variational.nested.vdp import VDP
from torchbnp.inference.variational.streaming import StreamingVI
from torchbnp.kernels.draws import log_gamma as log_gamma_draws
from torchbnp.models import HDP, IBP, DPMixture, GammaPoisson, load
from torchbnp.models import old_pickles as _old_pickles
from torchbnp.models.chains import load_chain, save_chain, to_arviz
from torchbnp.models.clustering_loss import ClusteringLoss
from torchbnp.models.merging import merge
from torchbnp.monitor import TensorBoard
from torchbnp.report import plots

__version__ = "0.2.0"

__all__ = [
    "HDP",
    "IBP",
    "VDP",
    "Bernoulli",
    "Callback",
    "ClusteringLoss",
    "CollapsedGibbs",
    "DPMixture",
    "DataError",
    "DiagonalGaussian",
    "DirectGibbs",
    "Family",
    "GammaPoisson",
    "Gaussian",
    "HybridGibbs",
    "IsotropicGaussian",
    "LinearGaussian",
    "LinearPoisson",
    "Mixed",
    "ModelFileError",
    "Multinomial",
    "NotFittedError",
    "Progress",
    "ProjectedGaussian",
    "QuasiCollapsedGibbs",
    "QuasiDirectGibbs",
    "RankError",
    "Sample",
    "SparseGaussian",
    "SplitMerge",
    "StreamingVI",
    "TensorBoard",
    "TiedGaussian",
    "datasets",
    "effective_sample_size",
    "load",
    "load_chain",
    "log_gamma_draws",
    "merge",
    "plots",
    "r_hat",
    "save_chain",
    "to_arviz",
]

_old_pickles.install_stand_ins({name: globals()[name] for name in __all__})
