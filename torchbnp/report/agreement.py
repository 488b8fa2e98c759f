"""How well clusters agree with given labels, from a table of counts, so that no row has to be kept."""

from typing import Any

import numpy as np


def agreement(tally: Any) -> dict[str, float]:
    """The adjusted Rand index and the normalised mutual information, from sparse (clusters, labels) counts."""
    cells, labels, clusters = (counts[counts > 0] for counts in (tally.data, tally.sum(0), tally.sum(1)))
    total = cells.sum()

    def pairs(counts: np.ndarray) -> float:
        return float((counts * (counts - 1)).sum() / 2)

    def entropy(counts: np.ndarray) -> float:
        return float(-(counts / total * np.log(counts / total)).sum())

    chance = pairs(labels) * pairs(clusters) / max(total * (total - 1) / 2, 1)
    most, mean_entropy = (pairs(labels) + pairs(clusters)) / 2, (entropy(labels) + entropy(clusters)) / 2
    return {
        "ari": (pairs(cells) - chance) / (most - chance) if most != chance else 1.0,
        "nmi": 2 - entropy(cells) / mean_entropy if mean_entropy else 1.0,
    }
