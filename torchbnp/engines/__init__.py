"""The two ways of learning a mixture. ``base.Engine`` is all that other packages see of them."""

from torchbnp.engines.base import Engine
from torchbnp.engines.bottom_up import BottomUp
from torchbnp.engines.top_down import TopDown
from torchbnp.posterior.mixture import Mixture

__all__ = ["Engine", "engine_for"]


def engine_for(posterior: Mixture) -> Engine:
    """The engine that suits a calibrated posterior's family. The choice is made here and nowhere else."""
    if posterior.family.geometry().sphere() is None:
        return TopDown()
    return BottomUp()
