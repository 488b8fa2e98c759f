"""Taking the clusters through an update: old rows keep theirs, and new components join their neighbours'."""

import numpy as np
import torch

from torchbnp.clusters.flow import Flow
from torchbnp.clusters.state import ClusterState
from torchbnp.posterior.mixture import Mixture

_RECENCY = 2.0  # a row's recency falls as this power of the model's growth since it came


def carry(state: ClusterState, flow: Flow, posterior: Mixture) -> ClusterState:
    """The clusters of ``posterior``, into which the rows of ``state`` have flowed. No cluster is added."""
    counts = posterior.counts.cpu().numpy().clip(1e-300)
    size = len(counts)
    arrived = (counts - np.bincount(flow.targets, flow.weights, size)).clip(0)
    old_share = max(1 - arrived.sum() / counts.sum(), 1e-12)
    cluster_ids = flow.majority(state.cluster_ids, size)
    carried = state.but(
        component_ids=posterior.ids.cpu().numpy(),
        cluster_ids=_with_newcomers(cluster_ids, posterior, state.next_id),
        next_id=state.next_id + int((cluster_ids < 0).all()),
        recent=((flow.total(state.recent, size) * old_share**_RECENCY + arrived) / counts).clip(0, 1),
        unreviewed=((flow.total(state.unreviewed, size) + arrived) / counts).clip(0, 1),
        proposed=flow.majority(state.proposed, size),
        known=state.known.carried(flow, len(state.cluster_ids)),
        growth=state.growth - float(np.log(old_share)),
    )
    before = state.cluster_ids[flow.sources]
    after = cluster_ids[flow.targets]
    if np.array_equal(before, after):
        return carried
    return carried.after_losses(before, after, flow.weights)


def _with_newcomers(cluster_ids: np.ndarray, posterior: Mixture, fresh_id: int) -> np.ndarray:
    """Give each component that has -1 the cluster of the one that would have taken its rows."""
    is_new = cluster_ids < 0
    if not is_new.any():
        return cluster_ids
    if is_new.all():  # all earlier rows have been forgotten
        return np.full_like(cluster_ids, fresh_id)
    mask = torch.as_tensor(is_new, device=posterior.device)
    homes = posterior.only(~mask).best_homes(posterior.statistics[mask]).cpu().numpy()
    placed = cluster_ids.copy()
    placed[is_new] = cluster_ids[~is_new][homes]
    return placed
