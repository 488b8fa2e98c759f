"""How well each cluster survives when the tree is grown again from part of the components (Hennig 2007)."""

import numpy as np
import torch

from torchbnp.clusters import contacts
from torchbnp.clusters.hierarchy import Placement
from torchbnp.kernels import draws

_TREES = 5  # each leaves out one in so many of the components


def overlaps(placement: Placement, labels: np.ndarray) -> np.ndarray:
    """For each cluster of the (K,) ``labels``, its mean Jaccard overlap with its best match in such trees."""
    cluster_count = int(labels.max()) + 1
    labels = labels[placement.positions]
    folds = torch.randperm(len(labels), generator=draws.generator(0)).numpy() % _TREES
    totals = np.zeros(cluster_count)
    trials = np.zeros(cluster_count)
    for fold in range(_TREES):
        kept = np.flatnonzero(folds != fold)
        if len(kept) < 2:
            continue
        points = placement.points[kept]
        sizes = placement.sizes[kept]
        islands = None if placement.islands is None else placement.islands[kept]
        tree = contacts.grow(points, sizes, contacts.nearest(points), islands)
        present = np.unique(labels[kept])
        totals += _best_overlaps(labels[kept], tree.groups(len(present)), sizes.cpu().numpy(), cluster_count)
        trials[present] += 1
    return np.where(trials > 0, totals / np.maximum(trials, 1), 1.0)


def _best_overlaps(labels: np.ndarray, groups: np.ndarray, sizes: np.ndarray, cluster_count: int) -> np.ndarray:
    group_count = int(groups.max()) + 1
    codes, cells = np.unique(labels * group_count + groups, return_inverse=True)
    shared = np.bincount(cells, sizes)
    clusters, matches = np.divmod(codes, group_count)
    either = np.bincount(labels, sizes)[clusters] + np.bincount(groups, sizes)[matches] - shared
    best = np.zeros(cluster_count)
    np.maximum.at(best, clusters, shared / either)
    return best
