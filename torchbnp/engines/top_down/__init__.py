"""Components of any family, which are found by seeds and splits. This serves narrow data and counts."""

from torchbnp.engines.top_down.engine import TopDown

__all__ = ["TopDown"]
