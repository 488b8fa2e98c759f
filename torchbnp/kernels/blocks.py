"""How rows are cut into blocks, and in which precision a block is multiplied."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchbnp.kernels import devices

ELEMENTS = 2**21
# float32 keeps seven digits, so terms of this size leave a score right to about 0.004 nats.
_LARGEST_FLOAT32_TERMS = 1e5
# Below this many multiplications float64 costs nothing that a user would notice.
_SMALL_PRODUCT = 2**21


def slices(rows: int, width: int, times: int = 1) -> Iterator[slice]:
    """Cut ``rows`` of ``width`` numbers into equal blocks, ``times`` the size of the cache."""
    width = max(width, 1)
    # Very wide rows may overflow the cache, since products of only a few rows are slower still.
    fewest = max(min(512, 8 * ELEMENTS // width), 1)
    most = times * min(16384, max(ELEMENTS // width, fewest))
    count = max(1, math.ceil(rows / most))
    step = max(1, math.ceil(rows / count))
    return (slice(start, min(start + step, rows)) for start in range(0, max(rows, 1), step))


def of_rows(rows: Tensor, components: int, features: int) -> Iterator[slice]:
    """Blocks for scoring ``rows``.

    Sparse features take little room, and large blocks spread the cost of K x S sums.
    """
    if rows.layout == torch.strided:
        return slices(rows.shape[0], components + features)
    return slices(rows.shape[0], components // 4)


def largest(values: Tensor) -> float:
    """The greatest magnitude among dense ``values``, or 0 if there are none."""
    if values.numel():
        return float(torch.stack(values.detach().aminmax()).abs().max())
    return 0.0


def precision(coefficients: Tensor, statistics: Tensor, rows: int) -> torch.dtype:
    """float32 if it can score these (K, S) components, whose own rows sum to (K, S) ``statistics``.

    A thin component far from the origin has a score that is a small difference of large terms, and
    needs float64.
    """
    if rows * coefficients.numel() < _SMALL_PRODUCT or devices.rounds_products(coefficients.device):
        return torch.float64
    terms = (coefficients * statistics).abs().sum(-1) / statistics[..., 0].clamp_min(1e-12)
    if float(terms.max()) < _LARGEST_FLOAT32_TERMS:
        return torch.float32
    return torch.float64
