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

    Ids are handed on so that as much weight as possible keeps its id. Other groups get fresh ones,
    largest first.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    size, old_size = shared.shape
    shared = shared.to_sparse().coalesce()
    new, old = shared.indices()
    # Each new group may also take a column of its own, which stands for a fresh id.
    each = torch.arange(size)
    costs = torch.cat([2 - shared.values() / shared.values().sum(), torch.full((size,), 2.0, dtype=torch.float64)])
    rows = torch.cat([new, each]).int().numpy()
    columns = torch.cat([old, old_size + each]).int().numpy()
    graph = coo_array((costs.numpy(), (rows, columns)), (size, old_size + size)).tocsr()
    taken = torch.as_tensor(min_weight_full_bipartite_matching(graph)[1]).long()

    ids = torch.cat([old_ids, torch.full((size,), -1)])[taken]
    by_size = sizes.argsort(descending=True, stable=True)
    fresh = by_size[ids[by_size] < 0]
    ids[fresh] = next_id + torch.arange(len(fresh))
    return ids, next_id + len(fresh)


def name_clusters(posterior: Mixture, groups: Tensor, memory: Memory, claims: Tensor | None = None) -> Memory:
    """Give each component's (K,) group an id. Their (K,) ``claims`` to their old ids are by default their counts."""
    counts = posterior.counts.cpu()
    claims = counts if claims is None else claims
    positions = posterior.locate(memory.component_ids.to(posterior.device)).cpu()
    has_claim = (positions >= 0) & (claims[positions] > 0)
    old_ids, old_groups = memory.cluster_ids[has_claim].unique(return_inverse=True)
    positions = positions[has_claim]
    shared = torch.sparse_coo_tensor(
        torch.stack([groups[positions], old_groups]),
        claims[positions],
        (int(groups.max()) + 1, len(old_ids)),
        check_invariants=False,
    )
    ids, next_id = inherit(shared, old_ids, int(memory.next_id), torch.bincount(groups, counts))
    return Memory(posterior.ids.cpu(), ids[groups], torch.tensor(next_id))
