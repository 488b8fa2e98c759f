"""Other libraries, with their densities put on the same footing as ours."""

import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_t


def bayesian_gaussian_mixture(x: np.ndarray, components: int = 50) -> Any:
    """scikit-learn's defaults, in float64."""
    from sklearn.mixture import BayesianGaussianMixture

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return BayesianGaussianMixture(n_components=min(components, len(x)), random_state=0).fit(x.astype(np.float64))


def student_density(x: np.ndarray, weights: Any, means: Any, kappas: Any, scales: Any, dofs: Any) -> float:
    """The mean log posterior predictive density of a mixture of normal-inverse-Wishart posteriors."""
    terms = []
    for weight, mean, kappa, scale, dof in zip(weights, means, kappas, scales, dofs, strict=True):
        freedom = dof - x.shape[1] + 1
        shape = scale * (kappa + 1) / (kappa * freedom)
        terms.append(np.log(max(weight, 1e-300)) + multivariate_t(mean, shape, freedom, True).logpdf(x))
    return float(logsumexp(terms, axis=0).mean())


def sklearn_density(fitted: Any, x: np.ndarray) -> float:
    """scikit-learn's own ``score`` is not a normalised density, so this one is made from its posterior."""
    scales = fitted.covariances_ * fitted.degrees_of_freedom_[:, None, None]
    parameters = fitted.weights_, fitted.means_, fitted.mean_precision_, scales, fitted.degrees_of_freedom_
    return student_density(x.astype(np.float64), *parameters)


def bnpy(interpreter: str, x: np.ndarray, test: np.ndarray) -> dict[str, np.ndarray]:
    """bnpy needs an old Python and NumPy, so it runs under its own interpreter."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/in.npz", x=x.astype(np.float64), test=test.astype(np.float64))
        script = Path(__file__).with_name("bnpy_run.py")
        subprocess.run(
            [interpreter, script, f"{folder}/in.npz", f"{folder}/out.npz"], check=True, stdout=subprocess.DEVNULL
        )
        with np.load(f"{folder}/out.npz") as result:
            return dict(result)
