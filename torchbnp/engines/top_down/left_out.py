"""About how much a row's score under a component of any family owes to the row itself."""

import torch
from torch import Tensor

from torchbnp.kernels import blocks, sparse
from torchbnp.posterior.mixture import Mixture

_MOST_LEVERAGE = 0.99


def self_help(posterior: Mixture, rows: Tensor, homes: Tensor) -> Tensor:
    """The (N,) nats that N encoded rows gain under the components at ``homes`` from having been learned.

    Taking a row out again could leave an improper posterior, since it may have been shared or forgotten in
    part. So it is added once more. That gives its leverage h, as in a regression, and for a Gaussian of n
    rows the gain is -n log(1 - h²) / 2. For small h this is right for any family.
    """
    family = posterior.family
    gains = []
    for block in blocks.slices(rows.shape[0], 4 * posterior.statistics.shape[1]):
        statistics = posterior.statistics[homes[block]]
        features = family.features(sparse.take(rows, block)).to_dense()
        now, once, twice = (family.log_normalizer(statistics + times * features) for times in range(3))
        counts = statistics[:, 0]
        observations = counts + int(posterior.width) + 2
        ratio = (2 * (twice - 2 * once + now).clamp_min(0) / observations).clamp_max(50).expm1()
        leverage = (ratio + (ratio.square() + ratio).sqrt()).clamp_max(_MOST_LEVERAGE)
        gain = -observations / 2 * (-leverage.square()).log1p() - (-1 / counts).clamp_min(-1).log1p()
        gains.append(gain)
    return torch.cat(gains)
