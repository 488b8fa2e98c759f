"""The base of every module whose buffers change shape as it learns."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

Tensors = dict[str, Tensor]


class Stateful(nn.Module):
    """A module whose buffers may grow, and keep their dtype when a parent is cast.

    Buffers are replaced and never written in place. A ``snapshot`` is therefore free, stays valid while
    learning goes on, and an autograd graph that holds the old values can still run backward.
    """

    def declare(self, *names: str, dtype: torch.dtype = torch.float64) -> None:
        """Register empty buffers, to be assigned once their shapes are known."""
        for name in names:
            self.register_buffer(name, torch.zeros(0, dtype=dtype))

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, which by default are read from attributes of the same names."""
        parameters = list(inspect.signature(type(self).__init__).parameters.values())[1:]
        return {p.name: getattr(self, p.name) for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}

    def snapshot(self) -> Tensors:
        """Every buffer of this module and its children, by dotted name, without copying."""
        state = {name: value for name, value in self._buffers.items() if value is not None}
        for prefix, child in self._modules.items():
            if isinstance(child, Stateful):
                state.update({f"{prefix}.{name}": value for name, value in child.snapshot().items()})
        return state

    def restore(self, state: Mapping[str, Tensor], prefix: str = "") -> None:
        """Take the buffers of a ``snapshot``."""
        for name in self._buffers:
            self._buffers[name] = state[prefix + name]
        for name, child in self._modules.items():
            if isinstance(child, Stateful):
                child.restore(state, f"{prefix}{name}.")

    def fork(self) -> Self:
        """An independent module that starts with the same tensors."""
        twin = object.__new__(type(self))
        children = {
            name: child.fork() if isinstance(child, Stateful) else child for name, child in self._modules.items()
        }
        twin.__dict__.update(self.__dict__, _buffers=dict(self._buffers), _modules=children)
        return twin

    def __setattr__(self, name: str, value: Any) -> None:
        # Buffers are assigned dozens of times an update, and nn.Module's own path costs 20 times this one.
        if isinstance(value, Tensor) and name in self.__dict__.get("_buffers", ()):
            self._buffers[name] = value
        else:
            super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move_only(tensor: Tensor) -> Tensor:
            probe = fn(tensor.new_zeros(0))
            return fn(tensor) if probe.dtype == tensor.dtype else tensor.to(probe.device)

        return super()._apply(move_only, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        # Buffers may share memory or be views, which savers such as safetensors refuse.
        for name, value in self._buffers.items():
            if value is not None:
                destination[prefix + name] = value.clone(memory_format=torch.contiguous_format)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        with torch.inference_mode(False):  # or no gradient could ever pass through them
            for name, old in self._buffers.items():
                if old is not None and prefix + name in state_dict:
                    self._buffers[name] = old.new_empty(state_dict[prefix + name].shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
