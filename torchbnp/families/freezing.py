"""A family's densities as a module of their own, for export, compile and vmap."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchbnp.families.base import Family


class AtLeastSingle(nn.Module):
    """Takes float32 when it or a parent is cast to a half type, whose digits cannot tell log densities apart."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(_at_least_single(fn), recurse)


def _at_least_single(fn: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    def cast(tensor: Tensor) -> Tensor:
        probe = fn(tensor.new_zeros(0))
        if probe.is_floating_point() and probe.element_size() < 4:
            return tensor.to(probe.device, torch.float32)
        return fn(tensor)

    return cast


class FrozenDensity(AtLeastSingle):
    """Maps dense (..., D) data to the (..., K) log predictive densities of K components."""

    def __init__(self, family: Family, statistics: Tensor):
        super().__init__()
        self.family = copy.deepcopy(family)
        self.density = copy.deepcopy(family.density(statistics))
        for module in self.modules():
            if isinstance(module, Family):
                module._is_frozen = True
            for name, value in list(module.named_buffers(recurse=False, remove_duplicate=False)):
                setattr(module, name, value.detach().clone(memory_format=torch.contiguous_format))

    def forward(self, x: Tensor) -> Tensor:
        if torch.is_autocast_enabled(x.device.type):
            with torch.autocast(x.device.type, enabled=False):
                return self.forward(x)
        rows = self.family.encode(x.reshape(-1, x.shape[-1]))
        scores = self.density(rows.to(x.dtype)) + self.family.log_base(rows)[:, None]
        return scores.reshape(*x.shape[:-1], scores.shape[1])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A family that learns keeps to float64. This copy only encodes rows, and some devices have no float64.
        for module in self.family.modules():
            nn.Module._apply(module, _at_least_single(fn), recurse=False)
        return super()._apply(fn, recurse)
