"""Algorithms by the names of their configs."""

import functools
from collections.abc import Callable
from typing import Any

from torchbnp.inference.job import Inference
from torchbnp.inference.mcmc.samplers import SAMPLERS
from torchbnp.inference.variational.nested.vdp import VDP
from torchbnp.inference.variational.streaming import StreamingVI

ALGORITHMS: dict[str, Callable[..., Inference]] = {
    "streaming": StreamingVI,
    "vdp": VDP,
    "fast_vdp": functools.partial(VDP, tree=True),
    **SAMPLERS,
}


def resolve(inference: Inference | str, **settings: Any) -> Inference:
    """The algorithm itself, or the one of that name."""
    if isinstance(inference, Inference):
        return inference
    if not isinstance(inference, str) or inference not in ALGORITHMS:
        raise ValueError(
            f"inference must be an object such as StreamingVI() or one of {list(ALGORITHMS)}; got {inference!r}"
        )
    return ALGORITHMS[inference](**settings)
