"""Many small round components, which are built by merging rows. This serves wide data."""

from torchbnp.engines.bottom_up.engine import BottomUp

__all__ = ["BottomUp"]
