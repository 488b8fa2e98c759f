"""Stand-ins for operations that torch refuses under ``torch.use_deterministic_algorithms(True)``."""

import torch
from torch import Tensor


def totals(labels: Tensor, weights: Tensor, size: int | None = None) -> Tensor:
    """The sum of the (N,) ``weights`` under each of ``size`` labels, by default up to the greatest."""
    if size is None:
        size = int(labels.max()) + 1 if len(labels) else 0
    return weights.new_zeros(size).index_add_(0, labels, weights)


def medians(x: Tensor, dim: int) -> Tensor:
    """The lower medians along ``dim`` of the values that are not NaN."""
    if x.is_cpu:
        return x.nanmedian(dim).values
    middles = ((~x.isnan()).sum(dim, keepdim=True) - 1).clamp_min(0) // 2
    return x.sort(dim).values.gather(dim, middles).squeeze(dim)


def put_(target: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """Write ``values`` at distinct ``places`` of ``target``, counted row by row."""
    if torch.are_deterministic_algorithms_enabled():
        return target.index_put_(torch.unravel_index(places, target.shape), values)
    return target.put_(places, values)
