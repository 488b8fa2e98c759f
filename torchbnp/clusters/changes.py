"""What became of each cluster between two states of one model."""

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from torchbnp.clusters.flow import Flow
from torchbnp.clusters.state import ClusterState


class Turnover(NamedTuple):
    """What one update did to the clusters."""

    births: int
    splits: int
    merges: int
    moved: float  # the share of the earlier rows whose components are now in another cluster


def turnover(earlier: ClusterState, state: ClusterState, flow: Flow) -> Turnover:
    splits = len(state.ledger.split_from) - len(earlier.ledger.split_from)
    merges = len(state.ledger.merged_into) - len(earlier.ledger.merged_into)
    has_moved = earlier.cluster_ids[flow.sources] != state.cluster_ids[flow.targets]
    moved = flow.weights[has_moved].sum() / max(flow.weights.sum(), 1e-300)
    return Turnover(state.next_id - earlier.next_id - splits, splits, merges, float(moved))


def table(earlier: ClusterState, earlier_counts: np.ndarray, state: ClusterState, counts: np.ndarray) -> Any:
    """A ``pyarrow.Table`` with a row for each id in either state, whose components have these counts."""
    import pyarrow as pa

    sizes_before = _sizes(earlier, earlier_counts)
    sizes = _sizes(state, counts)
    _check_related(earlier, earlier_counts, state)
    rows = []
    for cluster in sorted(sizes_before.keys() | sizes.keys()):
        status = "kept"
        other = None
        name = state.ledger.names.get(cluster)
        if cluster not in sizes_before:
            other = _first_among(cluster, state.ledger.split_from, sizes_before)
            status = "new" if other is None else "split"
        elif cluster not in sizes:
            other = _first_among(cluster, state.ledger.merged_into, sizes)
            status = "gone" if other is None else "merged"
            name = earlier.ledger.names.get(cluster)
        rows.append((cluster, name, status, other, sizes_before.get(cluster, 0.0), sizes.get(cluster, 0.0)))
    types = {
        "cluster_id": pa.int64(),
        "name": pa.string(),
        "status": pa.string(),
        "other_id": pa.int64(),
        "size_before": pa.float64(),
        "size": pa.float64(),
    }
    return pa.table(list(map(list, zip(*rows, strict=True))), schema=pa.schema(types))


def _sizes(state: ClusterState, counts: np.ndarray) -> dict[int, float]:
    ids, labels = np.unique(state.cluster_ids, return_inverse=True)
    return dict(zip(ids.tolist(), np.bincount(labels, counts).tolist(), strict=True))


def _first_among(cluster: int, links: dict[int, int], wanted: Container[int]) -> int | None:
    """Follow ``links`` from a cluster until one is ``wanted``."""
    while cluster in links:
        cluster = links[cluster]
        if cluster in wanted:
            return cluster
    return None


def _check_related(earlier: ClusterState, earlier_counts: np.ndarray, state: ClusterState) -> None:
    """Two fits number their clusters apart, so a table by id would be nonsense."""
    _, then, now = np.intersect1d(earlier.component_ids, state.component_ids, return_indices=True)
    before = earlier.cluster_ids[then]
    after = state.cluster_ids[now]
    weights = earlier_counts[then] * np.isin(before, state.cluster_ids) * np.isin(after, earlier.cluster_ids)
    if weights[before != after].sum() > weights[before == after].sum():
        raise ValueError(
            "the two models give their ids to different rows, so one is not an earlier copy of the other. Ids last "
            "through updates, edits and saving; fit numbers the clusters afresh, as does a cut before any of those"
        )
