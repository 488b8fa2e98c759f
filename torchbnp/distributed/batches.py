"""The batches of all ranks as one, for a loss that compares rows with each other."""

import torch
import torch.distributed as dist
from torch import Tensor

from torchbnp.errors import DataError


def whole_batch(rows: Tensor, group: "dist.ProcessGroup") -> Tensor:
    """Every rank's (n, ..., D) rows, in rank order. Ranks may have different numbers of rows, or none.

    Gradient reaches only this rank's rows, multiplied by the number of ranks. So if all ranks compute the same loss
    of the result, DistributedDataParallel's mean of their gradients is the gradient that one process would have.
    The rows travel by the group's own backend, and so stay on their device.
    """
    size = dist.get_world_size(group)
    shape = torch.tensor([len(rows), rows.shape[-1]], device=rows.device)
    shapes = [torch.empty_like(shape) for _ in range(size)]
    dist.all_gather(shapes, shape, group)
    counts, widths = torch.stack(shapes).T.tolist()
    if len(set(widths)) > 1:
        raise DataError(f"the ranks' rows differ in width: {widths}")

    constant = rows.detach()
    padded = constant.new_zeros(max(counts), *rows.shape[1:])
    padded[: len(rows)] = constant
    received = [torch.empty_like(padded) for _ in range(size)]
    dist.all_gather(received, padded, group)
    parts = [part[:count] for part, count in zip(received, counts, strict=True)]
    parts[dist.get_rank(group)] = constant + size * (rows - constant)
    return torch.cat(parts)
