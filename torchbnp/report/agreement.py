"""How well clusters agree with given labels, from a table of counts, so that no row has to be kept."""

import numpy as np
from scipy.sparse import csr_array


def _pairs(counts: np.ndarray) -> float:
    """The number of pairs of rows that share a group, for groups of these sizes."""
    return float((counts * (counts - 1)).sum() / 2)


def _entropy(counts: np.ndarray, total: float) -> float:
    shares = counts / total
    return float(-(shares * np.log(shares)).sum())


def _positive(counts: np.ndarray) -> np.ndarray:
    return counts[counts > 0]


def agreement(tally: csr_array) -> dict[str, float]:
    """The adjusted Rand index and the normalised mutual information, from (clusters, labels) counts."""
    joint = _positive(tally.data)
    labels = _positive(tally.sum(0))
    clusters = _positive(tally.sum(1))
    total = joint.sum()
    scores = {"ari": 1.0, "nmi": 1.0}  # where both partitions are trivial, and the formulas give 0 / 0

    all_pairs = max(total * (total - 1) / 2, 1)
    by_chance = _pairs(labels) * _pairs(clusters) / all_pairs
    at_best = (_pairs(labels) + _pairs(clusters)) / 2
    if at_best != by_chance:
        scores["ari"] = (_pairs(joint) - by_chance) / (at_best - by_chance)

    mean_entropy = (_entropy(labels, total) + _entropy(clusters, total)) / 2
    if mean_entropy:
        scores["nmi"] = 2 - _entropy(joint, total) / mean_entropy
    return scores
