"""Finding equal rows."""

import torch
from torch import Tensor

from torchbnp.kernels import blocks, draws, threads


def keys(x: Tensor) -> Tensor:
    """A 64-bit hash of each of (N, D) rows, rounded to float32 unless they are float64: (N,)."""
    if x.dtype == torch.float64:
        dtype = torch.float64
    else:
        dtype = torch.float32
    words = x.shape[1] * dtype.itemsize // 4
    factors = torch.randint(2**62, (words,), generator=draws.generator(0)).to(x.device) * 2 + 1

    def of_block(block: slice) -> Tensor:
        # Adding zero gives -0.0 the bits of 0.0.
        bits = (x[block].to(dtype) + 0.0).contiguous().view(torch.int32)
        return (bits * factors).sum(1)

    return threads.joined(of_block, blocks.slices(len(x), 8 * words), shared=x.is_cpu)


def distinct(x: Tensor) -> tuple[Tensor, Tensor]:
    """The first row of each set of equal (N, D) rows, in order, and each row's (N,) set."""
    sets = keys(x).unique(return_inverse=True)[1]
    indices = torch.arange(len(x), device=x.device)
    first_of_set = indices.scatter_reduce(0, sets, indices, "amin", include_self=False)
    return first_of_set[sets].unique(return_inverse=True)


def fixed_order(x: Tensor) -> Tensor:
    """An order for (N, D) rows that is as mixed as a random one, but the same however they came: (N,)."""
    return keys(x).argsort(stable=True)
