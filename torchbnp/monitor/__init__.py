"""Callbacks and pictures."""

from torchbnp.monitor.callback import Callback
from torchbnp.monitor.tensorboard import TensorBoard

__all__ = ["Callback", "TensorBoard"]
