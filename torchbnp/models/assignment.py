"""What ``assign`` returns."""

from torchbnp.report.protocol import Assignment

__all__ = ["Assignment"]
