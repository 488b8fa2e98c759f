"""Data and small builders that many tests use."""

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score

import torchbnp as bnp
from torchbnp._source import Batch
from torchbnp.posterior.mixture import Mixture
from torchbnp.priors.pitman_yor import PitmanYor


def blobs(rows=150, columns=2, clusters=3, seed=0, gap=12.0):
    """Shuffled unit Gaussians, ``rows`` in each, whose centres lie at least ``gap`` apart."""
    rng = np.random.default_rng(seed)
    centers = np.zeros((clusters, columns))
    centers[:, 0] = gap * np.arange(clusters)
    centers[1::2, -1] -= gap * (columns > 1)
    labels = rng.permutation(np.repeat(np.arange(clusters), rows))
    return centers[labels] + rng.normal(size=(len(labels), columns)), labels


def embeddings(sizes, columns, cosine, seed=0):
    """Shuffled unit rows in groups of these sizes, with about this cosine within a group and none between."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x = rng.normal(size=(len(sizes), columns))[labels] + (1 / cosine - 1) ** 0.5 * rng.normal(
        size=(len(labels), columns)
    )
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32), labels


def ari(truth, found):
    return adjusted_rand_score(np.asarray(truth), np.asarray(found))


def calibrated(family, x):
    x = torch.as_tensor(x).double()
    family.calibrate(bnp.Sample(x, torch.ones(len(x), dtype=torch.float64), lambda value: value, len(x)))
    return family


def statistics_of(family, x, weights=None):
    features = family.features(family.encode(torch.as_tensor(x))).to_dense()
    return features.sum(0) if weights is None else torch.as_tensor(weights) @ features


def batch_of(x, key=0):
    return Batch.of(torch.as_tensor(x), key)


def mixture_of(groups, family, alpha=1.0, discount=0.0):
    """A posterior with one component for each array of rows."""
    x = torch.as_tensor(np.concatenate(groups))
    posterior = Mixture(family, PitmanYor(alpha, discount))
    posterior.calibrate(bnp.Sample(x, torch.ones(len(x), dtype=torch.float64), lambda value: value, len(x)))
    statistics = torch.stack([statistics_of(family, group) for group in groups])
    added = posterior.append({"statistics": statistics, "log_empty": -28 * statistics[:, 0]})
    posterior.clear_trials(2)
    posterior.start_trials(added, torch.Generator().manual_seed(0))
    posterior.n_seen = posterior.revised_at = torch.tensor(len(x))
    return posterior


def same_state(first, second):
    a, b = first.state_dict(), second.state_dict()
    return a.keys() == b.keys() and all(torch.equal(a[name], b[name]) for name in a)
