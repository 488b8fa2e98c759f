"""How rows are cut into blocks, and in which precision a block is multiplied."""

from collections.abc import Iterator

import torch
from torch import Tensor

ELEMENTS = 2**21
# float32 keeps seven digits, so terms of this size leave a score right to about 0.004 nats.
_LARGEST_FLOAT32_TERMS = 1e5
# Below this many multiplications float64 costs nothing that a user would notice.
_SMALL_PRODUCT = 2**21


def slices(rows: int, width: int, times: int = 1) -> Iterator[slice]:
    """Cover ``rows`` of ``width`` numbers with equal blocks that stay in cache, or ``times`` that size."""
    most = times * min(16384, max(ELEMENTS // max(width, 1), min(512, 8 * ELEMENTS // max(width, 1)), 1))
    blocks = max(1, -(-rows // most))
    step = max(1, -(-rows // blocks))
    return (slice(start, min(start + step, rows)) for start in range(0, max(rows, 1), step))


def of_rows(rows: Tensor, components: int, features: int) -> Iterator[slice]:
    """Blocks for scoring ``rows``. Sparse features take little room, and large blocks spread the cost of K x S sums."""
    return slices(rows.shape[0], components + features if rows.layout == torch.strided else components // 4)


def largest(values: Tensor) -> float:
    """The greatest magnitude among dense ``values``, or 0 if there are none."""
    return max(abs(float(end)) for end in values.detach().aminmax()) if values.numel() else 0.0


def precision(coefficients: Tensor, statistics: Tensor, rows: int) -> torch.dtype:
    """float32 if it can score these (K, S) components, whose own rows sum to (K, S) ``statistics``.

    A thin component far from the origin has a score that is a small difference of large terms, and needs float64.
    """
    if rows * coefficients.numel() < _SMALL_PRODUCT:
        return torch.float64
    terms = (coefficients * statistics).abs().sum(-1) / statistics[..., 0].clamp_min(1e-12)
    return torch.float32 if float(terms.max()) < _LARGEST_FLOAT32_TERMS else torch.float64
