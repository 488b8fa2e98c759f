"""A user's corrections. The clusters that they touch no longer merge or split by themselves."""

import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchbnp.clusters.state import ClusterState

_IDS_SHOWN = 12


def checked_id(state: ClusterState, cluster_id: Any) -> int:
    """``cluster_id`` as an int, if it is a present cluster's."""
    try:
        number = operator.index(cluster_id)
    except TypeError:
        raise ValueError(f"a cluster id is a whole number from cluster_ids; got {cluster_id!r}") from None
    if number in state.cluster_ids:
        return number
    if number in state.ledger.merged_into:
        raise ValueError(
            f"there is no cluster {number} any more: it was merged into {state.ledger.merged_into[number]}"
        )
    ids = np.unique(state.cluster_ids).tolist()
    shown = ", ".join(map(str, ids[:_IDS_SHOWN])) + ", ..." * (len(ids) > _IDS_SHOWN)
    raise ValueError(f"there is no cluster with the id {number}; cluster_ids has {shown}")


def rename(state: ClusterState, cluster_id: Any, name: str | None) -> ClusterState:
    number = checked_id(state, cluster_id)
    if name is not None and not isinstance(name, str):
        raise ValueError(f"a cluster's name is a string, or None for no name; got {name!r}")
    names = {other: text for other, text in state.ledger.names.items() if other != number}
    if name:
        names[number] = str(name)
        state = state.but(known=state.known.renamed([state.ledger.names.get(number, name)], name))
    return state.noting(names=names)


def merge(state: ClusterState, ids: Iterable[Any], counts: np.ndarray) -> ClusterState:
    """The first id stays, with the first name that any of them has."""
    if isinstance(ids, str) or not isinstance(ids, Iterable):
        raise ValueError(f"merge_clusters takes a list of cluster ids; got {ids!r}")
    numbers = list(dict.fromkeys(checked_id(state, cluster_id) for cluster_id in ids))
    if len(numbers) < 2:
        raise ValueError(f"merge_clusters needs two or more different ids; got {numbers}")
    keeper = numbers[0]
    names = [state.ledger.names[number] for number in numbers if number in state.ledger.names]
    state = state.moved(np.where(np.isin(state.cluster_ids, numbers), keeper, state.cluster_ids), counts)
    if names:
        state = rename(state.but(known=state.known.renamed(names, names[0])), keeper, names[0])
    return state.noting(edited=state.ledger.edited | {keeper})


def split(state: ClusterState, cluster_id: int, parts: np.ndarray, counts: np.ndarray) -> ClusterState:
    """Divide a cluster, given the part of each of its components. The largest keeps the id and the name."""
    members = state.cluster_ids == cluster_id
    groups = np.full(len(counts), -1)
    groups[members] = parts
    leaving = members & (groups != np.bincount(parts, counts[members]).argmax())
    state = state.dividing(leaving, groups, counts)
    return state.noting(edited=state.ledger.edited | set(state.cluster_ids[members].tolist()))
