"""Fitting a mixture afresh to directions that have moved, without losing its clusters' ids."""

import numpy as np
import torch
from torch import Tensor

from torchbnp.clusters.carrying import carry
from torchbnp.clusters.flow import Flow
from torchbnp.kernels import blocks
from torchbnp.models.mixture import DPMixture


def directions_of(mixture: DPMixture) -> Tensor:
    """The components' (K, D) means at unit length."""
    return torch.nn.functional.normalize(mixture.means.float(), dim=1)


def nearest(x: Tensor, directions: Tensor) -> Tensor:
    """For each of (N, D) rows, the nearest of (K, D) unit ``directions``: (N,)."""
    directions = directions.to(x.device)
    return torch.cat([(x[block] @ directions.T).argmax(1) for block in blocks.slices(len(x), len(directions))])


def refit(mixture: DPMixture, x: Tensor, seed: int) -> None:
    """Fit (N, D) rows. Ids and names go to where most of their rows are now, and the level of a ``cut`` stays.

    Unlike ``partial_fit``, this keeps no earlier cluster for its own sake: an encoder's first clusters are its worst.
    """
    if not mixture.n_seen:
        mixture.fit(x, seed=seed, progress=False)
        return
    earlier = mixture._clusters().state
    sources = nearest(x, directions_of(mixture)).cpu().numpy()
    with mixture._undone_on_error():
        mixture.fit(x, seed=seed, progress=False)
        targets = nearest(x, directions_of(mixture)).cpu().numpy()
        # Each component's count is shared among the rows that are nearest to it, so that none of it seems new.
        weights = mixture.posterior.counts.cpu().numpy()[targets] / np.bincount(targets)[targets]
        carried = carry(earlier, Flow(sources, targets, weights), mixture.posterior)
        mixture._keep(mixture._clusters().cut(carried, earlier.level))
