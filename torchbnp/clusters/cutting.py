"""Grouping all components afresh, at the level that the user asked for."""

from typing import Any

import numpy as np
import torch

from torchbnp.clusters.hierarchy import Hierarchy
from torchbnp.clusters.ids import name_clusters
from torchbnp.clusters.linkage import Tree, roots
from torchbnp.clusters.state import ClusterState, Level
from torchbnp.posterior.mixture import Mixture

_ROUNDING = 1e-9  # of sums of responsibilities


def regroup(state: ClusterState, posterior: Mixture, groups: np.ndarray) -> ClusterState:
    """Make the (K,) ``groups`` the clusters. Ids, with their names, go to where most of their rows are."""
    if not np.array_equal(state.component_ids, posterior.ids.cpu().numpy()):
        memory = name_clusters(posterior, torch.as_tensor(groups), state.memory)
    else:
        counts = posterior.counts.cpu().numpy()
        # A new kind of row must not take the id of the cluster that it was put in at first.
        born = state.are_recent(groups, counts)[groups]
        claims = torch.as_tensor(counts * np.where(born, 1 - state.recent, 1.0))
        memory = name_clusters(posterior, torch.as_tensor(groups), state.memory, claims)
        state = state.moved(memory.cluster_ids.numpy(), counts, born)
    return ClusterState.of(memory, level=state.level, ledger=state.ledger, known=state.known).noting(edited=frozenset())


def groups_at(level: Level, hierarchy: Hierarchy, posterior: Mixture) -> np.ndarray:
    """Each component's group: (K,). A level that asks for more groups than there can be gets as many as there can."""
    tree = hierarchy.tree
    count = min(level.n_clusters, posterior.size) or best_count(level, hierarchy)
    if not level.min_size:
        return tree.groups(count)

    # As in HDBSCAN (Campello, Moulavi and Sander 2013), only a join of two large groups is a true one.
    sizes = row_counts(posterior)
    is_large = _joined_sizes(tree, sizes) >= level.min_size - _ROUNDING
    true_joins = np.flatnonzero(is_large.all(1))
    n_true = int((true_joins >= posterior.size - count).sum())
    n_true = max(level.n_clusters - 1 if level.n_clusters else n_true, level.fewest - 1)
    n_made = posterior.size - count
    if n_true and len(true_joins):
        n_made = min(n_made, true_joins[-n_true:][0])
    made = (np.arange(len(is_large)) < n_made) | ~is_large.any(1)
    groups = np.unique(roots(posterior.size, tree.joins[made]), return_inverse=True)[1]
    return without_small(groups, posterior, level.min_size)


def best_count(level: Level, hierarchy: Hierarchy) -> int:
    """The automatic number of clusters, or if that is out of the level's range, the best one in it."""
    size = len(hierarchy.tree.joins) + 1
    fewest = min(level.fewest, size)
    most = level.most or size
    if fewest <= hierarchy.automatic <= most:
        return hierarchy.automatic
    scores = hierarchy.scores or {}
    inside = [count for count in scores if fewest <= count <= most]
    nearest = min(max(hierarchy.automatic, fewest), most)
    return max(inside, key=scores.__getitem__, default=nearest)


def row_counts(posterior: Mixture) -> np.ndarray:
    """The (K,) sizes as the user counts them, copies included."""
    return (posterior.counts * posterior.copies).cpu().numpy()


def without_small(groups: np.ndarray, posterior: Mixture, min_size: float, spared: Any = ()) -> np.ndarray:
    """Put each of the (K,) groups under ``min_size`` rows, unless ``spared``, into the one that scores it best."""
    is_small = np.bincount(groups, row_counts(posterior)) < min_size - _ROUNDING
    is_small[list(spared)] = False
    if is_small.all():
        return np.zeros_like(groups)
    if not is_small.any():
        return groups
    labels = torch.as_tensor(groups, device=posterior.device)
    pooled = posterior.statistics.new_zeros(len(is_small), posterior.statistics.shape[1])
    pooled = pooled.index_add_(0, labels, posterior.statistics)[torch.as_tensor(is_small)]
    hosts = np.flatnonzero(~is_small[groups])
    homes = posterior.only(torch.as_tensor(hosts, device=posterior.device)).best_homes(pooled)
    renamed = np.arange(len(is_small))
    renamed[is_small] = groups[hosts[homes.cpu().numpy()]]
    return np.unique(renamed[groups], return_inverse=True)[1]


def _joined_sizes(tree: Tree, sizes: np.ndarray) -> np.ndarray:
    """The sizes of the two groups that each join unites: (K - 1, 2)."""
    totals = sizes.tolist()
    joined = []
    for keeper, leaver in tree.joins.tolist():
        joined.append((totals[keeper], totals[leaver]))
        totals[keeper] += totals[leaver]
    return np.array(joined).reshape(-1, 2)
