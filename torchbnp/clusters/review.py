"""When lasting clusters are compared with a fresh tree, and what that may change.

A tree costs many updates, and two trees of nearly the same rows disagree on a fifth of them. So one is built only
when the model has grown or new rows have gathered in one place, and it overrules the clusters only where it is clear.
"""

import math

import numpy as np

from torchbnp.clusters.births import with_births
from torchbnp.clusters.cutting import best_count
from torchbnp.clusters.flow import Overlaps, heaviest
from torchbnp.clusters.hierarchy import Hierarchy
from torchbnp.clusters.linkage import Tree
from torchbnp.clusters.state import ClusterState

# Rows up to which a review regroups everything: always, and while new rows are of the kinds seen so far.
_INFANT_ROWS = 500
_YOUNG_ROWS = 2000
_SPLIT_SHARE = 0.05  # of the rows, after which a review makes no further split
_GROWTH = math.log(1.25)  # between regular reviews
_CLEAR = 0.8  # of a group's rows
_AS_GOOD = 0.02  # of agreement, within which levels match the clusters equally well


def is_regular(state: ClusterState) -> bool:
    """Whether the model has grown enough for a review whose evidence counts apart from the last one's."""
    return state.growth >= _GROWTH


def may_regroup(state: ClusterState, rows: int, *, is_surprised: bool) -> bool:
    """Whether clusters that came from so few ``rows`` are worth less than a fresh cut."""
    if not is_regular(state) or state.is_edited:
        return False
    return rows < (_INFANT_ROWS if is_surprised else _YOUNG_ROWS)


def review(state: ClusterState, hierarchy: Hierarchy, counts: np.ndarray) -> ClusterState:
    """Add a cluster for each new kind of row, and at a regular review split and merge old ones."""
    tree = hierarchy.tree
    automatic = best_count(state.level, hierarchy)
    count = _matching_count(state, tree, counts, automatic)
    is_chosen = bool(state.level.n_clusters or state.known.labels)
    if not is_chosen:
        count = max(count, automatic)
    state = with_births(state, hierarchy, count, counts)
    if is_regular(state):
        groups = tree.groups(automatic)
        if not is_chosen:
            state = _with_splits(state, groups, counts)
            state = _with_merges(state, groups, counts)
        state = state.but(proposed=groups, growth=0.0)
    return _within_limit(state, tree, counts).but(unreviewed=np.zeros(len(counts)))


def _matching_count(state: ClusterState, tree: Tree, counts: np.ndarray, automatic: int) -> int:
    """The level that groups the old rows most as the clusters do. Of equal ones, the nearest to ``automatic``."""
    size = len(counts)
    old = counts * (1 - state.recent) + 1e-12
    cluster_sizes = np.bincount(state.cluster_ids, old)
    n_clusters = np.count_nonzero(cluster_sizes)

    def agreement(count: int) -> float:
        groups = tree.groups(count)
        in_both = np.square(Overlaps.of(groups, state.cluster_ids, old).weights).sum()
        return 2 * in_both / (np.square(np.bincount(groups, old)).sum() + np.square(cluster_sizes).sum())

    tried = np.r_[n_clusters * 1.2 ** np.arange(-3, 8), n_clusters + np.arange(5), automatic]
    candidates = np.unique(tried.round().clip(1, size)).astype(int)
    scores = np.array([agreement(count) for count in candidates])
    best = candidates[scores >= scores.max() - _AS_GOOD]
    return int(best[np.abs(best - automatic).argmin()])


def _with_splits(state: ClusterState, groups: np.ndarray, counts: np.ndarray) -> ClusterState:
    """A group that lies in one cluster leaves it, if two reviews in a row have set it apart from the largest part."""
    clusters = state.cluster_ids
    main_now = heaviest(clusters, groups, counts, state.next_id)[0]
    main_before = heaviest(clusters, state.proposed, counts * (state.proposed >= 0), state.next_id)[0]
    was_seen = counts * (state.proposed >= 0)
    was_apart = was_seen * (state.proposed != main_before[clusters])

    parts = Overlaps.of(clusters, groups, counts)
    is_clear = parts.second != main_now[parts.first]
    is_clear &= parts.weights >= _CLEAR * np.bincount(groups, counts)[parts.second]
    is_clear &= np.bincount(parts.pairs, was_apart) > _CLEAR * np.bincount(parts.pairs, was_seen)
    is_clear &= parts.weights >= max(state.level.min_size, 1.5)
    is_clear &= ~np.isin(parts.first, state.ledger.pinned)

    # Users must be able to follow, so the largest parts go first and the rest wait.
    order = np.argsort(-parts.weights, kind="stable")
    leaving = (parts.weights * is_clear)[order]
    is_clear[order] &= leaving.cumsum() - leaving < _SPLIT_SHARE * counts.sum()
    return state.dividing(is_clear[parts.pairs], groups, counts)


def _with_merges(state: ClusterState, groups: np.ndarray, counts: np.ndarray) -> ClusterState:
    """Clusters that two reviews in a row have put into one group join the largest of them."""
    clusters = state.cluster_ids
    sizes = np.bincount(clusters, counts, state.next_id)
    was_seen = counts * (state.proposed >= 0)
    group_now, inside_now = heaviest(clusters, groups, counts, state.next_id)
    group_before, inside_before = heaviest(clusters, state.proposed, was_seen, state.next_id)
    is_clear = inside_now > _CLEAR * sizes
    is_clear &= inside_before > _CLEAR * np.bincount(clusters, was_seen, state.next_id)
    is_clear[[cluster for cluster in state.ledger.pinned if cluster < state.next_id]] = False
    ids = np.flatnonzero(is_clear)
    together = Overlaps.of(group_now[ids], group_before[ids], sizes[ids]).pairs
    merged = _merged(state, ids, together, counts)
    if len(np.unique(merged.cluster_ids)) < state.level.fewest:
        return state
    return merged


def _within_limit(state: ClusterState, tree: Tree, counts: np.ndarray) -> ClusterState:
    """Where births have passed the most clusters that the user allows, the nearest ones merge."""
    most = state.level.most
    ids = np.unique(state.cluster_ids)
    if not most or len(ids) <= most:
        return state
    cores = heaviest(state.cluster_ids, np.arange(len(counts)), counts, state.next_id)[0][ids]
    low = most
    high = len(counts)
    while high - low > 1:
        middle = (low + high) // 2
        if len(np.unique(tree.groups(middle)[cores])) > most:
            high = middle
        else:
            low = middle
    return _merged(state, ids, tree.groups(low)[cores], counts)


def _merged(state: ClusterState, ids: np.ndarray, together: np.ndarray, counts: np.ndarray) -> ClusterState:
    """Of the clusters ``ids`` that have one number in ``together``, the largest takes the rest."""
    sizes = np.bincount(state.cluster_ids, counts)[ids]
    renamed = np.arange(state.next_id)
    renamed[ids] = heaviest(together, ids, sizes, int(together.max(initial=0)) + 1)[0][together]
    return state.moved(renamed[state.cluster_ids], counts)
