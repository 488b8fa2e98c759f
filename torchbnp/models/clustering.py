"""What follows from one state of a mixture's posterior. Each part is worked out when it is first asked for."""

import copy
import functools
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchbnp.clusters.hierarchy import Hierarchy
from torchbnp.clusters.ids import Memory, name_clusters
from torchbnp.engines import engine_for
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
        earlier: the clusters whose ids are to be handed on.
        n_clusters: the level that the user chose, or 0 for the automatic one.
    """

    def __init__(self, posterior: Mixture, earlier: Memory, n_clusters: int):
        self._posterior = posterior.fork()
        self._earlier = earlier
        self._n_clusters = n_clusters
        self._engine = engine_for(posterior)

    def is_of(self, posterior: Mixture) -> bool:
        return self._posterior.statistics is posterior.statistics

    def take_stored(self, outlying: Tensor | None) -> None:
        """Take ``earlier`` for the present clusters, whichever release found them."""
        self.memory = self._earlier
        if outlying is not None:
            self.outlying = outlying

    def cut(self, n_clusters: int) -> "Clustering":
        """The same tree at another level."""
        other = copy.copy(self)
        other._n_clusters = n_clusters
        vars(other).pop("memory", None)
        return other

    @property
    def shown(self) -> Memory:
        """The last ids that anyone has asked for, which are the ones to keep."""
        return vars(self).get("memory", self._earlier)

    @functools.cached_property
    def hierarchy(self) -> Hierarchy:
        with _plain_torch(self._posterior.device):
            return build_hierarchy(self._posterior, self._engine)

    @functools.cached_property
    def memory(self) -> Memory:
        """Each component's cluster id."""
        count = min(self._n_clusters, self._posterior.size) or self.hierarchy.automatic
        with _plain_torch(self._posterior.device):
            return name_clusters(self._posterior, torch.as_tensor(self.hierarchy.tree.groups(count)), self._earlier)

    @functools.cached_property
    def outlying(self) -> Tensor:
        """A (K,) mask, on the CPU, of the components that hold outliers."""
        return torch.from_numpy(self.hierarchy.outlying)

    @functools.cached_property
    def scorer(self) -> Scorer:
        with _plain_torch(self._posterior.device):
            return Scorer(self._posterior, self._engine.shortlist(self._posterior))

    def are_outliers(self, scores: Scores) -> Tensor:
        """(N,) booleans: whether outlying and new components explain a row better than all the others."""
        outlying = self.outlying.to(self._posterior.device)
        is_outlying = outlying[scores.components]
        joint = scores.joint[:, :-1]
        as_new = scores.joint[:, -1] - self._engine.novelty_margin(self._posterior, outlying)
        as_noise = torch.logaddexp(joint.masked_fill(~is_outlying, -torch.inf).logsumexp(1), as_new)
        return as_noise > joint.masked_fill(is_outlying, -torch.inf).logsumexp(1)
