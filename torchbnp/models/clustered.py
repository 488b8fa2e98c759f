"""The side of a mixture that holds its clusters: how they are read, cut, edited, updated and stored."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchbnp._checks import whole
from torchbnp._state import Tensors
from torchbnp.clusters import changes, edits
from torchbnp.clusters.changes import Turnover
from torchbnp.clusters.cutting import row_counts
from torchbnp.clusters.flow import Flow, heaviest
from torchbnp.clusters.ids import Memory, name_clusters
from torchbnp.clusters.state import ClusterState, Level, checked_level
from torchbnp.distributed.group import Group
from torchbnp.models.clustering import Clustering
from torchbnp.models.components import ComponentModel
from torchbnp.models.stored import eager, with_prefix
from torchbnp.posterior.mixture import Mixture


class ClusteredModel(ComponentModel[Mixture]):
    """A model whose components are grouped into clusters that last."""

    def _forget(self) -> None:
        super()._forget()
        self._clustering: Clustering | None = None  # made when first asked for
        self._kept = ClusterState.blank()  # as of the last update, edit or loading. Cuts take their ids from it
        self._stored: Tensors | None = None  # from loading until the clusters are first asked for
        self._turnover: Turnover | None = None

    @property
    def n_clusters(self) -> int:
        return len(self.cluster_ids) if self.posterior.size else 0

    @property
    def cluster_ids(self) -> Tensor:
        """(n_clusters,) ids that survive updates, so ``cluster_ids[labels]`` can be compared across time."""
        return torch.as_tensor(np.unique(self._clusters().state.cluster_ids), device=self.posterior.device)

    @property
    def component_clusters(self) -> Tensor:
        """The label of each component's cluster: (K,)."""
        labels = np.unique(self._clusters().state.cluster_ids, return_inverse=True)[1]
        return torch.as_tensor(labels, device=self.posterior.device)

    @property
    def levels(self) -> list[int]:
        """At most 6 numbers of clusters that the data supports, coarse to fine. Each suits ``cut``."""
        return list(self._clusters().hierarchy.levels)

    @property
    def joins(self) -> Tensor:
        """The cluster tree, fine to coarse: (K - 1, 2). A line joins the groups of two components, as the first's."""
        return torch.tensor(self._clusters().hierarchy.tree.joins, device=self.posterior.device)

    def component_clusters_at(self, n_clusters: int) -> Tensor:
        """``component_clusters`` at any level, with no change to the model. Another level's are numbered by size."""
        if whole("n_clusters", n_clusters) > self._fitted().size:
            raise ValueError(f"n_clusters is {n_clusters}, but the model has only {self.n_components} components")
        if n_clusters == self.n_clusters:
            return self.component_clusters
        groups = torch.as_tensor(self._clusters().hierarchy.tree.groups(n_clusters))
        return name_clusters(self.posterior, groups, Memory.blank()).cluster_ids.to(self.posterior.device)

    @property
    def cluster_names(self) -> list[str | None]:
        """The name of each entry of ``cluster_ids``, or None."""
        names = self._clusters().state.ledger.names
        return [names.get(cluster) for cluster in self.cluster_ids.tolist()]

    @property
    def last_update(self) -> Turnover | None:
        """The ``births``, ``splits`` and ``merges`` of the last ``partial_fit``, and the share of rows it ``moved``."""
        return self._turnover

    def cut(self, n_clusters: int | Sequence[int] | None = None, *, min_size: float | None = None) -> Self:
        """Group all components afresh, at a level of the cluster tree. No refit.

        This undoes merges and splits. Ids and names go to where most of their rows are.

        Args:
            n_clusters: None for the automatic level, or a number, to which later updates add new kinds of rows. A pair
                (fewest, most) picks the best level in that range, and updates do not exceed it.
            min_size: groups of fewer rows join their neighbours, and an update adds none so small.
        """
        size = self._fitted().size
        level = checked_level(n_clusters, min_size)
        needed = max(level.n_clusters, level.fewest)
        if needed > size:
            raise ValueError(f"n_clusters is {n_clusters}, but the model has only {size} components")
        with self._undone_on_error():
            self._cut(level)
            if self.n_clusters < needed:
                found = f"only {self.n_clusters} clusters can have {min_size} rows or more"
                raise ValueError(f"n_clusters is {n_clusters}, but {found}")
        return self

    def rename_cluster(self, id: int, name: str | None) -> Self:
        """Name the cluster that has this entry of ``cluster_ids``. No update merges or splits a named cluster."""
        return self._keep(edits.rename(self._clusters().state, id, name))

    def merge_clusters(self, ids: Iterable[int]) -> Self:
        """Make these entries of ``cluster_ids`` one cluster, under the first. No update splits it again."""
        return self._keep(edits.merge(self._clusters().state, ids, row_counts(self.posterior)))

    def split_cluster(self, id: int, n: int | None = None) -> Self:
        """Divide a cluster into ``n`` parts, or as few as its rows suggest. No update merges them again.

        The largest part keeps the id and the name.
        """
        clustering = self._clusters()
        cluster = edits.checked_id(clustering.state, id)
        members = clustering.state.cluster_ids == cluster
        needed = 2 if n is None else whole("n", n, 2)
        if members.sum() < needed:
            raise ValueError(f"{needed} parts need as many components, and cluster {cluster} has {members.sum()}")
        parts = clustering.parts_of(members, n)
        return self._keep(edits.split(clustering.state, cluster, parts, row_counts(self.posterior)))

    def changes(self, earlier: "ClusteredModel") -> Any:
        """A ``pyarrow.Table`` of what became of the clusters since an ``earlier`` copy of the model.

        It has a row for each id in either, and the columns ``cluster_id``, ``name``, ``status``, ``other_id``,
        ``size_before`` and ``size``. An id in both is "kept". One that only this model has is "new", or "split" from
        ``other_id``. One that only ``earlier`` has was "merged" into ``other_id``, or is "gone" with its rows.
        """
        if not isinstance(earlier, ClusteredModel):
            raise ValueError(f"changes takes an earlier copy of this model; got {type(earlier).__name__}")
        state = self._clusters().state
        earlier_state = earlier._clusters().state
        if earlier.n_seen > self.n_seen:
            seen = f"the earlier model has seen {earlier.n_seen} rows, and this one only {self.n_seen}"
            raise ValueError(f"{seen}; call later.changes(earlier)")
        return changes.table(earlier_state, row_counts(earlier.posterior), state, row_counts(self.posterior))

    def _cut(self, level: Level) -> None:
        clustering = self._clusters()
        self._clustering = clustering.with_state(clustering.cut(self._kept, level))
        self._kept = self._kept.but(level=level)

    def _keep(self, state: ClusterState) -> Self:
        self._clustering = self._clusters().with_state(state)
        self._kept = state
        return self

    def _adopt_names(self, other: "ClusteredModel", homes: Tensor) -> None:
        """Give unnamed clusters the names of ``other``, whose K components went to the (K,) ids ``homes``."""
        state = self._clusters().state
        theirs = other._clusters().state
        positions = self.posterior.locate(homes.to(self.posterior.device)).cpu().numpy()
        weights = row_counts(other.posterior) * (positions >= 0)
        heirs = heaviest(theirs.cluster_ids, state.cluster_ids[positions], weights, theirs.next_id)[0]
        for cluster, name in theirs.ledger.names.items():
            if heirs[cluster] >= 0 and heirs[cluster] not in state.ledger.names:
                state = edits.rename(state, heirs[cluster], name)
        self._keep(state)

    @eager
    def _clusters(self) -> Clustering:
        """The clusters of the present posterior."""
        posterior = self._fitted()
        last = self._clustering
        if last is not None and last.is_of(posterior):
            return last
        clustering = Clustering(posterior, self._kept)
        if self._stored is not None:
            clustering.take_stored(self._stored)
        elif last is not None and last.equals(posterior):  # moved to another device
            clustering.state = last.state
        self._clustering = clustering
        self._stored = None
        return clustering

    @contextmanager
    def _keeping_clusters(self, group: Group | None = None) -> Iterator[list[Flow]]:
        """Around a change of the posterior. A block that replaces it adds to the list where the old rows went."""
        flows: list[Flow] = []
        rows_before = self.n_seen
        if not self.posterior.size:
            yield flows
            return
        earlier = self._kept = of_first_rank(self._clusters().state, group)
        with self.posterior.tracing(earlier.fences):
            yield flows
            flow = flows[0] if flows else Flow.traced(self.posterior)
        clustering = Clustering(self.posterior, earlier)
        clustering.state = self._kept = of_first_rank(clustering.after_update(flow, rows_before), group)
        self._clustering = clustering
        self._turnover = changes.turnover(earlier, self._kept, flow)

    def _extras(self) -> Tensors:
        state = self._kept
        outlying = torch.zeros(0, dtype=torch.bool)
        # A checkpoint's clusters would be thrown away, and among thousands of components they take seconds.
        if self.posterior.size and not self._is_learning:
            state = self._clusters().state
            outlying = self._clusters().outlying
        stored = {**state.as_tensors(), "outlying": outlying}
        return {**super()._extras(), **{f"clusters.{name}": value for name, value in stored.items()}}

    def _take_extras(self, extras: Tensors) -> None:
        super()._take_extras(extras)
        self._stored = with_prefix(extras, "clusters.")
        self._kept = ClusterState.from_tensors(self._stored)


def of_first_rank(state: ClusterState, group: Group | None) -> ClusterState:
    """Ranks may round differently, and a user may have cut or edited on one of them."""
    if group is None or group.size == 1:
        return state
    return ClusterState.from_tensors(group.broadcast(state.as_tensors()))
