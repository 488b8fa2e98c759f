"""A cut of the tree, with cluster ids that carry over from the cut before."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.posterior.mixture import Mixture


class Memory(NamedTuple):
    """Which cluster each component was last seen in. The tensors are on the CPU."""

    component_ids: Tensor  # (K,)
    cluster_ids: Tensor  # (K,)
    next_id: Tensor  # ()

    @classmethod
    def blank(cls) -> "Memory":
        return cls(torch.zeros(0, dtype=torch.int64), torch.zeros(0, dtype=torch.int64), torch.tensor(0))


def inherit(shared: Tensor, old_ids: Tensor, next_id: int, sizes: Tensor) -> tuple[Tensor, int]:
    """Ids for new groups, given the (new, old) weight that they share, dense or sparse; and the next unused id.

    Ids are handed on so that as much weight as possible keeps its id. Other groups get fresh ones, largest first.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    shared, (size, known) = (shared if shared.is_sparse else shared.to_sparse()).coalesce(), shared.shape
    (new, old), own = shared.indices(), torch.arange(size)
    # Each new group may also take a column of its own, which stands for a fresh id.
    costs = torch.cat([2 - shared.values() / shared.values().sum(), torch.full((size,), 2.0, dtype=torch.float64)])
    ends = torch.cat([new, own]).int().numpy(), torch.cat([old, known + own]).int().numpy()
    taken = min_weight_full_bipartite_matching(coo_array((costs.numpy(), ends), (size, known + size)).tocsr())[1]
    ids = torch.cat([old_ids, torch.full((size,), -1)])[torch.as_tensor(taken).long()]
    order = sizes.argsort(descending=True, stable=True)
    fresh = order[ids[order] < 0]
    ids[fresh] = next_id + torch.arange(len(fresh))
    return ids, next_id + len(fresh)


def name_clusters(posterior: Mixture, groups: Tensor, memory: Memory) -> Memory:
    """Give each component's (K,) group an id."""
    counts, size = posterior.counts.cpu(), int(groups.max()) + 1
    at = posterior.locate(memory.component_ids.to(posterior.device)).cpu()
    old_ids, old = memory.cluster_ids[at >= 0].unique(return_inverse=True)
    at = at[at >= 0]
    shared = torch.sparse_coo_tensor(
        torch.stack([groups[at], old]), counts[at], (size, len(old_ids)), check_invariants=False
    )
    ids, next_id = inherit(shared, old_ids, int(memory.next_id), torch.bincount(groups, counts))
    return Memory(posterior.ids.cpu(), ids[groups], torch.tensor(next_id))
