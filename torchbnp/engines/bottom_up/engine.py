"""The parts of the bottom-up engine, put together."""

from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp.clusters.hierarchy import Hierarchy
from torchbnp.engines.base import Engine
from torchbnp.engines.bottom_up import geometry, hierarchy, outliers
from torchbnp.engines.bottom_up.learner import BottomUpLearner
from torchbnp.engines.bottom_up.left_out import left_out
from torchbnp.engines.bottom_up.shortlist import RoundShortlist
from torchbnp.inference.job import Labelled
from torchbnp.inference.variational.learner import Moves
from torchbnp.kernels import blocks
from torchbnp.posterior.mixture import Mixture

_SCORED_IN_FULL = 256  # components, up to which a shortlist saves nothing


class BottomUp(Engine):
    grows_by_splits = False

    def learner(self, moves: Moves, memo: dict[str, Any] | None = None) -> BottomUpLearner:
        return BottomUpLearner(moves, memo)

    def take_over(self, posterior: Mixture, generator: Generator, labelled: Labelled | None = None) -> None:
        posterior.clear_trials(parts=0)
        if labelled is None:
            return
        sphere = geometry.sphere_of(posterior)
        centers = posterior.family.geometry().centers(posterior.statistics)[0]
        sketch = geometry.blank_sketch(sphere)
        for block in blocks.slices(len(labelled.labels), len(sphere.mean)):
            points = geometry.coordinates(posterior, sphere, labelled.rows[block])
            sketch += sphere.sketch(points - centers[labelled.labels[block]], len(sketch), generator)
        posterior.residuals = labelled.total(sketch)

    def shortlist(self, posterior: Mixture) -> RoundShortlist | None:
        if posterior.size <= _SCORED_IN_FULL:
            return None
        return RoundShortlist(posterior, predictive=True)

    def remote(self, posterior: Mixture) -> Tensor:
        return outliers.remote(posterior)

    def homes(self, posterior: Mixture, statistics: Tensor) -> Tensor:
        every = torch.arange(posterior.size, device=posterior.device)
        return self.learner(Moves()).candidates(posterior, every, statistics)[:, 0]

    def hierarchy(self, posterior: Mixture) -> Hierarchy:
        return hierarchy.build(posterior)

    def left_out(self, posterior: Mixture, rows: Tensor, homes: Tensor, learned: Tensor) -> tuple[Tensor, Tensor]:
        return left_out(posterior, rows, homes, learned)

    def novelty_margin(self, posterior: Mixture, outlying: Tensor) -> float:
        return outliers.novelty_margin(posterior, outlying)
