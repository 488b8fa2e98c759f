"""Inference algorithms."""

from torchbnp.inference.job import Inference, Progress
from torchbnp.inference.variational.streaming import StreamingVI

__all__ = ["Inference", "Progress", "StreamingVI"]
