"""Finding equal rows."""

import torch
from torch import Tensor

from torchbnp.kernels import blocks, draws


def distinct(x: Tensor) -> tuple[Tensor, Tensor]:
    """The positions, in order, of the first of each set of equal (N, D) float rows, and each row's set: (N,).

    Rows are compared by a 64-bit hash, so two that differ are taken for equal only by a very rare chance.
    """
    words = x.shape[1] * x.element_size() // 4
    factors = torch.randint(2**62, (words,), generator=draws.generator(0)).to(x.device) * 2 + 1
    keys = [((x[at] + 0.0).contiguous().view(torch.int32) * factors).sum(1) for at in blocks.slices(len(x), 8 * words)]
    sets, own = torch.cat(keys).unique(return_inverse=True)[1], torch.arange(len(x), device=x.device)
    return own.scatter_reduce(0, sets, own, "amin", include_self=False)[sets].unique(return_inverse=True)
