"""Watching a fit in TensorBoard."""

from torchbnp.inference.callback import Callback
from torchbnp.monitor.tensorboard import TensorBoard

__all__ = ["Callback", "TensorBoard"]
