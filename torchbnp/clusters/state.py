"""The clusters as a model keeps them: which components each has, its name, and where it came from."""

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from torchbnp._checks import positive, whole
from torchbnp._state import Tensors
from torchbnp.clusters.flow import heaviest
from torchbnp.clusters.ids import Memory
from torchbnp.clusters.known import Known
from torchbnp.distributed.group import tensor_text, text_tensor

_BY_COMPONENT = ("recent", "unreviewed", "proposed")
_TABLES = ("names", "split_from", "merged_into")


class Level(NamedTuple):
    """What the user asked of the last cut. Zeros leave it to the model."""

    n_clusters: int = 0  # at the cut. New kinds of rows add to it
    fewest: int = 0
    most: int = 0  # which holds through updates
    min_size: float = 0.0  # in rows


def checked_level(n_clusters: Any, min_size: Any) -> Level:
    """The level that the arguments of ``cut`` ask for."""
    level = Level()
    if min_size is not None:
        level = Level(min_size=positive("min_size", min_size))
    if n_clusters is None:
        return level
    if isinstance(n_clusters, str) or not isinstance(n_clusters, Sequence):
        return level._replace(n_clusters=whole("n_clusters", n_clusters))
    if len(n_clusters) != 2 or whole("n_clusters", n_clusters[0]) > whole("n_clusters", n_clusters[1]):
        raise ValueError(f"a range of n_clusters is a pair (fewest, most); got {n_clusters!r}")
    return level._replace(fewest=int(n_clusters[0]), most=int(n_clusters[1]))


@dataclass(frozen=True)
class Ledger:
    """What is known of clusters by their ids. Like a buffer, it is replaced and never changed in place."""

    names: dict[int, str] = field(default_factory=dict)
    split_from: dict[int, int] = field(default_factory=dict)
    merged_into: dict[int, int] = field(default_factory=dict)
    edited: frozenset[int] = frozenset()  # by the user

    @property
    def pinned(self) -> list[int]:
        """The clusters that only the user may merge or split."""
        return sorted(self.edited | self.names.keys())

    def as_json(self) -> dict[str, Any]:
        tables = {name: sorted(getattr(self, name).items()) for name in _TABLES}
        return {**tables, "edited": sorted(self.edited)}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Ledger":
        tables = {name: dict(stored[name]) for name in _TABLES}
        return cls(**tables, edited=frozenset(stored["edited"]))


@dataclass(frozen=True)
class ClusterState:
    """The clusters of K components. The arrays are replaced and never written in place."""

    component_ids: np.ndarray  # (K,)
    cluster_ids: np.ndarray  # (K,)
    next_id: int
    recent: np.ndarray  # (K,) the share of a component's rows that came lately, which decays as more come
    unreviewed: np.ndarray  # (K,) the share that came since the tree was last consulted
    proposed: np.ndarray  # (K,) its group at the last regular review, or -1
    growth: float = 0.0  # since that review, as the log of a factor
    level: Level = field(default_factory=Level)
    ledger: Ledger = field(default_factory=Ledger)
    known: Known = field(default_factory=Known.blank)

    @classmethod
    def of(cls, memory: Memory, **rest: Any) -> "ClusterState":
        """Clusters that have just been cut, so that no row is new to them."""
        size = len(memory.component_ids)
        ids = (memory.component_ids.numpy(), memory.cluster_ids.numpy(), int(memory.next_id))
        return cls(*ids, np.zeros(size), np.zeros(size), np.full(size, -1), **rest)

    @classmethod
    def blank(cls) -> "ClusterState":
        return cls.of(Memory.blank())

    @property
    def memory(self) -> Memory:
        return Memory(torch.tensor(self.component_ids), torch.tensor(self.cluster_ids), torch.tensor(self.next_id))

    @property
    def is_edited(self) -> bool:
        """Whether the user has merged, split or named a cluster, other than by known labels."""
        return bool(self.ledger.edited or set(self.ledger.names.values()) - set(self.known.names))

    @property
    def fences(self) -> torch.Tensor | None:
        """(K,) a number for each pinned cluster, and 0 for the components of all others."""
        if not self.ledger.pinned:
            return None
        return torch.from_numpy((self.cluster_ids + 1) * np.isin(self.cluster_ids, self.ledger.pinned))

    def but(self, **fields: Any) -> "ClusterState":
        return dataclasses.replace(self, **fields)

    def noting(self, **entries: Any) -> "ClusterState":
        return self.but(ledger=dataclasses.replace(self.ledger, **entries))

    def are_recent(self, groups: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """A mask of the groups whose share of recent rows is nearer to all than to the usual."""
        recent = self.recent * counts
        usual = recent.sum() / counts.sum()
        return np.bincount(groups, recent) > (1 + usual) / 2 * np.bincount(groups, counts)

    def moved(self, cluster_ids: np.ndarray, counts: np.ndarray, born: Any = False) -> "ClusterState":
        """With the components, which have these (K,) counts, in other clusters.

        A fresh id is noted as split from the cluster that gave most of its rows, unless a (K,) mask has it ``born``.
        """
        next_id = max(self.next_id, int(cluster_ids.max()) + 1)
        state = self.but(cluster_ids=cluster_ids, next_id=next_id)
        state = state.after_losses(self.cluster_ids, cluster_ids, counts)
        fresh = (cluster_ids >= self.next_id) & ~np.asarray(born)
        offsets = cluster_ids[fresh] - self.next_id
        parents = heaviest(offsets, self.cluster_ids[fresh], counts[fresh], next_id - self.next_id)[0]
        splits = {self.next_id + offset: int(parent) for offset, parent in enumerate(parents) if parent >= 0}
        return state.noting(split_from=self.ledger.split_from | splits)

    def dividing(
        self, leaving: np.ndarray, groups: np.ndarray, counts: np.ndarray, born: bool = False
    ) -> "ClusterState":
        """With a fresh id, largest first, for the components of each group that a (K,) mask has ``leaving``."""
        parts = np.unique(groups[leaving], return_inverse=True)[1]
        ranks = np.argsort(np.argsort(-np.bincount(parts, counts[leaving]), kind="stable"))
        cluster_ids = self.cluster_ids.copy()
        cluster_ids[leaving] = self.next_id + ranks[parts]
        return self.moved(cluster_ids, counts, born)

    def after_losses(self, before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> "ClusterState":
        """Note where the clusters that are no more have gone, given some rows' ids ``before`` and ``after``."""
        lost = ~np.isin(before, self.cluster_ids)
        if not lost.any():
            return self
        ids, keys = np.unique(before[lost], return_inverse=True)
        heirs = heaviest(keys, after[lost], weights[lost], len(ids))[0]
        merges = dict(zip(ids.tolist(), heirs.tolist(), strict=True))
        return self.noting(merged_into=self.ledger.merged_into | merges)

    def as_tensors(self) -> Tensors:
        rest = {"growth": self.growth, "level": self.level._asdict(), **self.ledger.as_json()}
        return {
            **self.memory._asdict(),
            **{name: torch.tensor(getattr(self, name)) for name in _BY_COMPONENT},
            **self.known.as_tensors(),
            "cut": torch.tensor(self.level.n_clusters),
            "ledger": text_tensor(json.dumps(rest)),
        }

    @classmethod
    def from_tensors(cls, stored: Tensors) -> "ClusterState":
        """The inverse of ``as_tensors``. Formats 1 and 2 have only the ids and the cut."""
        memory = Memory(*(stored[name].cpu() for name in Memory._fields))
        state = cls.of(memory, level=Level(int(stored["cut"])))
        if "ledger" not in stored:
            return state
        rest = json.loads(tensor_text(stored["ledger"]))
        arrays = {name: stored[name].cpu().numpy() for name in _BY_COMPONENT}
        if any(values.shape != state.component_ids.shape for values in (*arrays.values(), state.cluster_ids)):
            raise ValueError("the clusters' entries are not one for each component")
        state = state.but(known=Known.from_tensors(stored))
        return state.but(**arrays, growth=rest["growth"], level=Level(**rest["level"]), ledger=Ledger.from_json(rest))
