"""Planted features, and how well a model has found them."""

import numpy as np


def recovered(model, truth):
    """The worst of the true features' best correlations with a found one, and the number of features."""
    correlations = np.corrcoef(np.asarray(truth), model.components.numpy())[: len(truth), len(truth) :]
    return float(correlations.max(1).min()), model.n_components


def planted(seed, rows=1000):
    rng = np.random.default_rng(seed)
    truth, uses = rng.normal(size=(8, 64)), rng.random((rows, 8)) < rng.uniform(0.1, 0.6, 8)
    return uses @ truth + 0.7 * rng.normal(size=(rows, 64)), uses, truth
