"""Components that hold outliers. They belong to no cluster, and must not shape those of the other rows."""

from typing import Any

import numpy as np
from torch import Tensor

from torchbnp.clusters.contacts import Near
from torchbnp.families.sphere import quantile

# A tiny cluster has fewer rows than this share of all, kept between these numbers.
TINY_SHARE = 0.005
_TINY_ROWS = (5.0, 10.0)
_RARE_SHARE = 0.02  # tiny clusters are outliers if together they have less than this share of the rows
DIFFUSE = 9.0  # times the usual variance
MOST_NOISE = 0.25  # of the rows


def is_tiny(counts: Any, total: float) -> Any:
    """A mask of the ``counts`` that are too few for a cluster among ``total`` rows."""
    return counts < float(np.clip(TINY_SHARE * total, *_TINY_ROWS))


def is_large(squares: Tensor, counts: Tensor) -> Tensor:
    """A mask of the (K,) squared distances that are many times those of most rows."""
    return squares > DIFFUSE * quantile(squares, counts, 1 - MOST_NOISE)


def unless_many(noise: Tensor, counts: Tensor) -> Tensor:
    """A (K,) mask of components that seem to be noise, or no component if they have too many of the rows."""
    return noise & (counts[noise].sum() <= MOST_NOISE * counts.sum())


def absorb_tiny(islands: np.ndarray, counts: np.ndarray, near: Near, weak: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join tiny islands to a neighbour. Returns the (K,) islands, numbered from 0, and a mask of the outliers.

    Tiny islands stay if they are common, as in a library of faces. Single rows do not. Nor do those round
    one giant that are tiny or ``weak``: a (K,) mask of the components that only just escaped being merged.
    """
    total = counts.sum()
    sizes = np.bincount(islands, counts)[islands]
    small = is_tiny(sizes, total)
    single = sizes < 1.5 * min(1.0, total / len(counts))
    outlying = single & (counts[single].sum() < MOST_NOISE * total)
    outlying |= small & (counts[small & ~outlying].sum() < _RARE_SHARE * total)

    all_weak = (np.bincount(islands, ~weak) == 0)[islands]
    small |= all_weak & (sizes < MOST_NOISE * total)
    has_one_giant = len(np.unique(islands[~small])) == 1 and counts[small].sum() < MOST_NOISE * total
    joining = outlying
    if has_one_giant:
        joining = small
        outlying = outlying & ~weak

    positions = near.positions.cpu().numpy()[joining]
    homes = positions[np.arange(len(positions)), joining[positions].argmin(1)]
    islands = islands.copy()
    islands[joining] = islands[np.where(joining[homes], sizes.argmax(), homes)]
    return np.unique(islands, return_inverse=True)[1], outlying
