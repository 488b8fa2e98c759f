"""The parts of the top-down engine, put together."""

from typing import Any

import numpy as np
from torch import Generator, Tensor

from torchbnp.clusters import contacts, levels
from torchbnp.clusters.hierarchy import Hierarchy, Placement
from torchbnp.clusters.outliers import absorb_tiny, unless_many
from torchbnp.engines.base import Engine
from torchbnp.engines.top_down import outliers, trials, valleys
from torchbnp.engines.top_down.learner import TopDownLearner
from torchbnp.engines.top_down.left_out import self_help
from torchbnp.engines.top_down.shortlist import ShapedShortlist
from torchbnp.inference.job import Labelled
from torchbnp.inference.variational.learner import Moves
from torchbnp.kernels import sparse
from torchbnp.posterior.mixture import Mixture

_ROWS_PER_STATISTIC = 20  # in a component, from which on one row makes no difference to it


class TopDown(Engine):
    grows_by_splits = True

    def learner(self, moves: Moves, memo: dict[str, Any] | None = None) -> TopDownLearner:
        return TopDownLearner(moves, memo)

    def take_over(self, posterior: Mixture, generator: Generator, labelled: Labelled | None = None) -> None:
        trials.restart_all(posterior, generator)

    def shortlist(self, posterior: Mixture) -> ShapedShortlist | None:
        return ShapedShortlist.of(posterior)

    def remote(self, posterior: Mixture) -> Tensor:
        return unless_many(outliers.remote(posterior), posterior.counts)

    def left_out(self, posterior: Mixture, rows: Tensor, homes: Tensor, learned: Tensor) -> tuple[Tensor, Tensor]:
        nothing = posterior.counts.new_zeros(len(homes))
        is_small = posterior.counts[homes] < _ROWS_PER_STATISTIC * posterior.statistics.shape[1]
        indices = (learned & is_small).nonzero()[:, 0]
        if not len(indices):
            return nothing, nothing
        return nothing.index_put((indices,), self_help(posterior, sparse.take(rows, indices), homes[indices])), nothing

    def hierarchy(self, posterior: Mixture) -> Hierarchy:
        """The islands between valleys of the density, with levels above and below them."""
        counts = posterior.counts
        islands, points, near = valleys.islands(posterior)
        islands, outlying = absorb_tiny(islands, counts.cpu().numpy(), near, np.zeros(len(islands), bool))
        count = int(islands.max()) + 1
        tree = contacts.grow(points, counts, near, islands)
        scores: dict[int, float] = {}
        if count > 1:
            silhouettes = levels.Silhouettes(points, counts, contacts.nearest(points).distances[:, 0])
            scores = levels.scan(tree, silhouettes)
        placement = Placement(np.arange(posterior.size), points, counts, islands)
        return Hierarchy(tree, count, levels.choose(scores, count, 0.0), outlying, scores, placement)
