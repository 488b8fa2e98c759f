"""A sampler's trace and draws as tensors, for files and pickles."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.inference.mcmc.results import TRACED, Draws, Trace
from torchbnp.posterior.components import Components

PREFIX = "chain."
_VALUES = f"{PREFIX}values."
_SHAPES = f"{PREFIX}shapes."


def pack(trace: Trace, draws: Draws | None) -> tuple[Tensors, dict[str, Any]]:
    """The tensors and the contents of a file that holds all but the draws' assignments."""
    tensors = {PREFIX + name: getattr(trace, name) for name in TRACED}
    states = [] if draws is None else draws._states
    # Two tensors for each name, since a file has no room in its header for thousands of draws.
    for name in states[0] if states else ():
        tensors[_VALUES + name] = torch.cat([state[name].flatten() for state in states])
        tensors[_SHAPES + name] = torch.tensor([state[name].shape for state in states], dtype=torch.int64)
    stuck = getattr(trace, "stuck", False)  # the stand-in for an old pickle's trace has none
    return tensors, {"burn_in": trace.burn_in, "thin": trace.thin, "stuck": stuck}


def unpack_trace(tensors: Tensors, contents: dict[str, Any]) -> Trace:
    columns = {name: tensors[PREFIX + name] for name in TRACED}
    return Trace(**columns, burn_in=contents["burn_in"], thin=contents["thin"], stuck=contents.get("stuck", False))


def unpack_draws(
    tensors: Tensors, assignments: Tensor, posterior: Components, density: Callable[[Any, Any], Tensor]
) -> Draws:
    """The draws that ``pack`` was given, if these were their (draws, rows, ...) assignments."""
    kept: list[Tensors] = [{"assignments": draw} for draw in assignments]
    names = [key.removeprefix(_VALUES) for key in tensors if key.startswith(_VALUES)]
    for name in names:
        shapes = tensors[_SHAPES + name]
        pieces = tensors[_VALUES + name].to(posterior.device).split(shapes.prod(1).tolist())
        for state, piece, shape in zip(kept, pieces, shapes.tolist(), strict=True):
            state[name] = piece.view(shape)
    draws = Draws(posterior.fork(), kept)
    draws.density = density
    return draws
