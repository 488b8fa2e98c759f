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
    """Ids for new groups, given the (new, old) weight that they share with old ones, and the next unused id.

    Ids are handed on so that as much weight as possible keeps its id. Other groups get fresh ones, largest first.
    """
    from scipy.optimize import linear_sum_assignment

    new, old = map(torch.as_tensor, linear_sum_assignment(shared.numpy(), maximize=True))
    ids = torch.full((len(shared),), -1)
    ids[new] = torch.where(shared[new, old] > 0, old_ids[old], -1)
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
    shared = counts.new_zeros(size, len(old_ids)).index_put_((groups[at], old), counts[at], accumulate=True)
    ids, next_id = inherit(shared, old_ids, int(memory.next_id), torch.bincount(groups, counts))
    return Memory(posterior.ids.cpu(), ids[groups], torch.tensor(next_id))
