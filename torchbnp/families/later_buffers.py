"""Buffers that models of earlier releases lack."""

from typing import Any, ClassVar

from torchbnp._state import Stateful


class WithLaterBuffers(Stateful):
    """The buffers named in ``_later`` are empty in a module from an older file or pickle, which then acts as it did."""

    _later: ClassVar[tuple[str, ...]] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.declare(*(name for name in self._later if name not in self._buffers))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        empty = {prefix + name: getattr(self, name).new_zeros(0) for name in self._later}
        super()._load_from_state_dict({**empty, **state_dict}, prefix, *args, **kwargs)
