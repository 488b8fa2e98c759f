"""What follows from one state of a mixture's posterior. Each part is worked out when it is first asked for."""

import copy
import functools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.clusters import births, cutting, review, steering
from torchbnp.clusters.carrying import carry
from torchbnp.clusters.flow import Flow
from torchbnp.clusters.hierarchy import Hierarchy
from torchbnp.clusters.state import ClusterState, Level
from torchbnp.engines import engine_for
from torchbnp.engines.judging import Judge
from torchbnp.engines.tree import build_hierarchy
from torchbnp.models.base import without_autocast
from torchbnp.posterior.mixture import Mixture
from torchbnp.posterior.scorer import Scorer, Scores


@contextmanager
def _plain_torch(device: torch.device) -> Iterator[None]:
    """What is kept here must serve later calls, whichever modes the first caller had on."""
    with torch.inference_mode(False), torch.no_grad(), without_autocast(device):
        yield


class Clustering:
    """The tree, the clusters and the scorer of a posterior as it is now.

    Args:
        posterior: a fitted one. Later changes to it do not reach this object.
        earlier: the clusters as of the last update, edit or loading, which are blank after a fit.
    """

    def __init__(self, posterior: Mixture, earlier: ClusterState):
        self._posterior = posterior.fork()
        self._earlier = earlier
        self._engine = engine_for(posterior)

    def is_of(self, posterior: Mixture) -> bool:
        return self._posterior.statistics is posterior.statistics

    def equals(self, posterior: Mixture) -> bool:
        return torch.equal(self._posterior.statistics.cpu(), posterior.statistics.cpu())

    def take_stored(self, stored: Tensors) -> None:
        """Take ``earlier`` for the present clusters, whichever release found them, if they were stored as such."""
        outlying = stored.get("outlying")
        is_current = outlying is None or len(outlying) > 0  # which it is not in a checkpoint
        if is_current and np.array_equal(self._earlier.component_ids, self._posterior.ids.cpu().numpy()):
            self.state = self._earlier
            if outlying is not None:
                self.outlying = outlying
        elif "ledger" not in stored:  # the releases would have cut a fresh tree
            self.state = self.cut(self._earlier, self._earlier.level)

    def with_state(self, state: ClusterState) -> "Clustering":
        """The same tree and scorer with other clusters."""
        other = copy.copy(self)
        other.state = state
        return other

    def cut(self, state: ClusterState, level: Level) -> ClusterState:
        """All components grouped afresh, with the ids that ``state`` hands on."""
        with _plain_torch(self._posterior.device):
            state = state.but(level=level)
            if not len(state.known.codes) or level.n_clusters or level.most:
                return cutting.regroup(
                    state, self._posterior, cutting.groups_at(level, self.hierarchy, self._posterior)
                )
            counts = cutting.row_counts(self._posterior)
            classes, groups = steering.classes_and_groups(state.known, self.hierarchy, counts)
            groups = np.unique(np.where(classes >= 0, -1 - classes, groups), return_inverse=True)[1]
            groups = cutting.without_small(groups, self._posterior, level.min_size, spared=groups[classes >= 0])
            return steering.with_names(cutting.regroup(state, self._posterior, groups), classes)

    def with_labels(self, state: ClusterState, n_new: int) -> ClusterState:
        """The clusters that follow when ``state`` has just been given ``n_new`` known labels."""
        is_free = not (state.is_edited or state.level.n_clusters or state.level.most)
        if is_free and 2 * n_new > len(state.known.codes):
            return self.cut(state, state.level)
        with _plain_torch(self._posterior.device):
            return steering.amended(state, n_new, self.hierarchy, cutting.row_counts(self._posterior))

    def after_update(self, flow: Flow, rows_before: int) -> ClusterState:
        """The earlier clusters, whose ``rows_before`` rows have flowed into this posterior beside new ones."""
        state = carry(self._earlier, flow, self._posterior)
        is_surprised = births.has_surprise(state, self._posterior.counts.cpu().numpy())
        if review.may_regroup(state, rows_before, is_surprised=is_surprised):
            return self.cut(state, state.level)
        if is_surprised or review.is_regular(state):
            return review.review(state, self.hierarchy, cutting.row_counts(self._posterior))
        return state

    def parts_of(self, members: np.ndarray, count: int | None) -> np.ndarray:
        """The part of each of the components in a (K,) mask, by a tree of their own."""
        with _plain_torch(self._posterior.device):
            posterior = self._posterior.only(torch.as_tensor(members, device=self._posterior.device))
            hierarchy = build_hierarchy(posterior, self._engine)
        return hierarchy.tree.groups(count or next((level for level in hierarchy.levels if level > 1), 2))

    @functools.cached_property
    def hierarchy(self) -> Hierarchy:
        with _plain_torch(self._posterior.device):
            return build_hierarchy(self._posterior, self._engine)

    @functools.cached_property
    def state(self) -> ClusterState:
        """The clusters, where no update has left them: after a fit, or in the middle of learning."""
        earlier = self._earlier
        if not len(earlier.component_ids):
            return self.cut(earlier, earlier.level)
        with _plain_torch(self._posterior.device):
            return carry(earlier, Flow.by_id(earlier.memory.component_ids, self._posterior), self._posterior)

    @functools.cached_property
    def outlying(self) -> Tensor:
        """A (K,) mask, on the CPU, of the components that hold outliers."""
        return torch.from_numpy(self.hierarchy.outlying)

    @functools.cached_property
    def scorer(self) -> Scorer:
        with _plain_torch(self._posterior.device):
            return Scorer(self._posterior, self._engine.shortlist(self._posterior))

    @functools.cached_property
    def judge(self) -> Judge:
        with _plain_torch(self._posterior.device):
            return Judge(self._posterior, self._engine)

    def are_noise(self, scores: Scores) -> Tensor:
        """(N,) booleans: whether outlying components of several rows explain a row better than all the others."""
        noise = self.outlying.to(self._posterior.device) & (self._posterior.counts >= 1.5)
        return (scores.joint[:, :-1].softmax(1) * noise[scores.components]).sum(1) > 0.5

    def are_outliers(self, scores: Scores) -> Tensor:
        """The rule for models without a calibration: outlying and new components explain a row best. (N,) booleans."""
        outlying = self.outlying.to(self._posterior.device)
        is_outlying = outlying[scores.components]
        joint = scores.joint[:, :-1]
        as_new = scores.joint[:, -1] - self._engine.novelty_margin(self._posterior, outlying)
        as_noise = torch.logaddexp(joint.masked_fill(~is_outlying, -torch.inf).logsumexp(1), as_new)
        return as_noise > joint.masked_fill(is_outlying, -torch.inf).logsumexp(1)
