"""Finding equal rows."""

import torch
from torch import Tensor

from torchbnp.kernels import blocks, draws


def keys(x: Tensor) -> Tensor:
    """A 64-bit hash of each of (N, D) rows, rounded to float32 unless they are float64: (N,)."""
    dtype = torch.float64 if x.dtype == torch.float64 else torch.float32
    words = x.shape[1] * dtype.itemsize // 4
    factors = torch.randint(2**62, (words,), generator=draws.generator(0)).to(x.device) * 2 + 1
    bits = ((x[at].to(dtype) + 0.0).contiguous().view(torch.int32) for at in blocks.slices(len(x), 8 * words))
    return torch.cat([(block * factors).sum(1) for block in bits])


def distinct(x: Tensor) -> tuple[Tensor, Tensor]:
    """The positions, in order, of the first of each set of equal (N, D) rows, and each row's set: (N,)."""
    sets, own = keys(x).unique(return_inverse=True)[1], torch.arange(len(x), device=x.device)
    return own.scatter_reduce(0, sets, own, "amin", include_self=False)[sets].unique(return_inverse=True)
