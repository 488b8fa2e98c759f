"""Dividing a component that holds two labelled classes, since a cluster is made of whole components."""

import numpy as np
import torch
from torch import Tensor

from torchbnp.clusters.flow import Overlaps, heaviest
from torchbnp.posterior.mixture import OWN, Mixture


def crowded_out(components: np.ndarray, classes: np.ndarray) -> tuple[int, int] | None:
    """A component, and a class that has most of its labelled rows there and would lose them to another class."""
    cells = Overlaps.of(components, classes, np.ones(len(classes)))
    winners = heaviest(cells.first, cells.second, cells.weights, int(components.max()) + 1)[0]
    is_crowded_out = cells.second != winners[cells.first]
    is_crowded_out &= cells.weights > np.maximum(np.bincount(classes)[cells.second] / 2, 1)
    if not is_crowded_out.any():
        return None
    cell = (cells.weights * is_crowded_out).argmax()
    return int(cells.first[cell]), int(cells.second[cell])


def divide(posterior: Mixture, position: int, sides: Tensor) -> None:
    """Share a component's rows as the (2, S) statistics of its labelled rows suggest. The second side comes last."""
    positions = torch.tensor([position], device=posterior.device)
    whole = posterior.statistics[positions]
    # A few rows have no shape of their own, so each side also gets one row's worth of the whole.
    children = posterior.family.splitter().divide(whole, (sides + whole / whole[0, 0])[None])[0]
    shares = children[:, 0] / whole[0, 0]
    values = {name: shares * getattr(posterior, name)[position] for name in OWN if name != "statistics"}
    values["statistics"] = children
    posterior.put(positions, born=posterior.clock, peak=0.0, **{name: value[:1] for name, value in values.items()})
    posterior.append({name: value[1:] for name, value in values.items()}, parents=positions)
