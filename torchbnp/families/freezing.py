"""A family's densities as a module of their own, for export, compile and vmap."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchbnp.families.base import Family


class FrozenDensity(nn.Module):
    """Maps dense (..., D) data to the (..., K) log predictive densities of K components."""

    def __init__(self, family: Family, statistics: Tensor):
        super().__init__()
        self.family = copy.deepcopy(family)
        self.density = copy.deepcopy(family.density(statistics))
        for module in self.modules():
            for name, value in list(module.named_buffers(recurse=False, remove_duplicate=False)):
                setattr(module, name, value.detach().clone(memory_format=torch.contiguous_format))

    def forward(self, x: Tensor) -> Tensor:
        rows, log_base = self.family._encode_for_tracing(x.reshape(-1, x.shape[-1]))
        scores = self.density(rows.to(x.dtype)) + log_base[:, None]
        return scores.reshape(*x.shape[:-1], scores.shape[1])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A family that learns keeps to float64. This copy only encodes rows, and some devices have no float64.
        for module in self.family.modules():
            nn.Module._apply(module, fn, recurse=False)
        return super()._apply(fn, recurse)
