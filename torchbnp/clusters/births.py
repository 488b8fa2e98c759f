"""New kinds of rows: when to look for them, and which components they are."""

import math

import numpy as np

from torchbnp.clusters.flow import heaviest
from torchbnp.clusters.hierarchy import Hierarchy
from torchbnp.clusters.linkage import Tree
from torchbnp.clusters.state import ClusterState

_SURPRISE = 5.0  # nats, beyond what the most surprising of so many places would have by chance
_FEWEST_ROWS = 1.5
_PURE = 0.8  # the share of recent rows in a branch that the tree has not set apart
_SMALLEST = 0.2  # such a branch, in mean sizes of the level's groups
_FINER = 1.25  # between the levels at which it is sought


def has_surprise(state: ClusterState, counts: np.ndarray) -> bool:
    """Whether some component or cluster has far more than its share of the rows since the last review."""
    fresh = state.unreviewed * counts
    usual = fresh.sum() / counts.sum()
    totals = np.r_[counts, np.bincount(state.cluster_ids, counts)]
    fresh = np.r_[fresh, np.bincount(state.cluster_ids, fresh)]
    many = (fresh > usual * totals) & (fresh > _FEWEST_ROWS)
    return bool((_surprise(fresh[many], totals[many], usual) > math.log(len(counts)) + _SURPRISE).any())


def with_births(state: ClusterState, hierarchy: Hierarchy, count: int, counts: np.ndarray) -> ClusterState:
    """Give fresh ids to the components, mostly of recent rows, that are new kinds among ``count`` groups of the tree.

    A group of recent rows is one, unless an old cluster has most of its old rows there and has merely grown.
    """
    groups = hierarchy.tree.groups(count)
    is_young = state.recent > 0.5
    is_young[state.known.components] = False
    old = counts * (1 + 1e-9 - state.recent)
    is_new = state.are_recent(groups, counts)
    is_new[_homes(state, groups, old)] = False
    leaving = is_new[groups]
    if not hierarchy.by_valleys:  # without a valley, rows beside a cluster are that cluster on the move
        leaving |= _new_branches(state, hierarchy.tree, count, counts)
    leaving &= is_young
    leaving &= np.bincount(groups, counts * leaving)[groups] >= max(state.level.min_size, _FEWEST_ROWS)
    return state.dividing(leaving, groups, counts, born=True).but(recent=np.where(leaving, 0.0, state.recent))


def _homes(state: ClusterState, groups: np.ndarray, old: np.ndarray) -> np.ndarray:
    """The groups in which some cluster has more of its ``old`` rows than in any other."""
    homes = heaviest(state.cluster_ids, groups, old, state.next_id)[0]
    return homes[homes >= 0]


def _new_branches(state: ClusterState, tree: Tree, count: int, counts: np.ndarray) -> np.ndarray:
    """A (K,) mask of the branches into which a group's recent rows have sorted themselves, away from its old ones.

    A new kind often shares a group with its nearest old one. More rows of an old kind would mix with the old rows.
    """
    groups = tree.groups(count)
    recent = state.recent * counts
    group_sizes = np.bincount(groups, counts)[groups]
    group_recent = np.bincount(groups, recent)[groups]
    usual = recent.sum() / counts.sum()
    found = np.zeros(len(counts), bool)
    finer = float(count)
    while finer < len(counts):
        finer *= _FINER
        branches = tree.groups(min(math.ceil(finer), len(counts)))
        sizes = np.bincount(branches, counts)[branches]
        inside = np.bincount(branches, recent)[branches]
        is_apart = (inside > _PURE * sizes) & (inside > group_recent / 2)
        is_apart &= sizes > _SMALLEST * counts.sum() / count
        is_apart &= _surprise(inside, sizes, usual) > math.log(len(counts)) + _SURPRISE
        share = group_recent / group_sizes
        sorting = _surprise(inside, sizes, share) + _surprise(group_recent - inside, group_sizes - sizes, share)
        found |= is_apart & (sorting > _SURPRISE)
    return found


def _surprise(chosen: np.ndarray, totals: np.ndarray, usual: np.ndarray | float) -> np.ndarray:
    """Minus the log of Chernoff's bound on the chance of so many ``chosen`` rows, if each has the ``usual`` chance."""
    shares = (chosen / totals.clip(1e-300)).clip(1e-12, 1 - 1e-12)
    usual = np.clip(usual, 1e-12, 1 - 1e-12)
    return totals * (shares * np.log(shares / usual) + (1 - shares) * np.log((1 - shares) / (1 - usual)))
