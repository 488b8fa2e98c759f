"""Every family, with data of three well-separated clusters for it."""

import numpy as np
import scipy.sparse

import torchbnp as bnp
from examples.poisson import Poisson
from tests.helpers import blobs

LABELS = blobs(100)[1]


def _blocks(width, high, low):
    return np.where(np.arange(width) * 3 // width == LABELS[:, None], high, low)


def _words():
    shares = _blocks(30, 0.096, 0.002)
    return np.random.default_rng(0).multinomial(40, shares / shares.sum(1, keepdims=True))


CASES = {
    "gaussian": (bnp.Gaussian, lambda: blobs(100, 3)[0]),
    "diagonal": (bnp.DiagonalGaussian, lambda: blobs(100, 3)[0]),
    "isotropic": (bnp.IsotropicGaussian, lambda: blobs(100, 3)[0]),
    "tied": (bnp.TiedGaussian, lambda: blobs(100, 3)[0]),
    "projected": (lambda: bnp.ProjectedGaussian(3), lambda: blobs(100, 8)[0]),
    "sparse gaussian": (lambda: bnp.SparseGaussian(3), lambda: scipy.sparse.csr_matrix(blobs(100, 8)[0])),
    "multinomial": (bnp.Multinomial, _words),
    "sparse multinomial": (bnp.Multinomial, lambda: scipy.sparse.csr_matrix(_words())),
    "bernoulli": (bnp.Bernoulli, lambda: np.random.default_rng(0).random((300, 60)) < _blocks(60, 0.9, 0.1)),
    "sparse bernoulli": (bnp.Bernoulli, lambda: scipy.sparse.csr_matrix(CASES["bernoulli"][1]())),
    "poisson": (Poisson, lambda: np.random.default_rng(0).poisson(_blocks(6, 20, 2))),
}
