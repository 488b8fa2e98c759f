"""Where the rows of an earlier posterior's components are now."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.posterior.mixture import Mixture


class Flow(NamedTuple):
    """E shares of the earlier rows."""

    sources: np.ndarray  # (E,) positions then
    targets: np.ndarray  # (E,) positions now
    weights: np.ndarray  # (E,) as they count now

    @classmethod
    def traced(cls, posterior: Mixture) -> "Flow":
        """Of a posterior that is ``tracing``."""
        sources, holder_ids, weights = posterior.origins.T
        targets = posterior.locate(holder_ids.long()).cpu().numpy()
        alive = targets >= 0
        return cls(sources.long().cpu().numpy()[alive], targets[alive], weights.cpu().numpy()[alive])

    @classmethod
    def by_id(cls, earlier_ids: Tensor, posterior: Mixture) -> "Flow":
        """With no trace: a component that still has its id is taken to hold only its earlier rows."""
        targets = posterior.locate(earlier_ids.to(posterior.device))
        sources = torch.nonzero(targets >= 0)[:, 0]
        targets = targets[sources]
        return cls(sources.cpu().numpy(), targets.cpu().numpy(), posterior.counts[targets].cpu().numpy())

    def total(self, shares: np.ndarray, size: int) -> np.ndarray:
        """The weight, in each of ``size`` components, of rows that made up these shares of the earlier ones."""
        return np.bincount(self.targets, self.weights * shares[self.sources], size)

    def majority(self, labels: np.ndarray, size: int) -> np.ndarray:
        """The label that most earlier rows had, in each of ``size`` components; -1 for one that has none."""
        return heaviest(self.targets, labels[self.sources], self.weights, size)[0]


class Overlaps(NamedTuple):
    """The P pairs of labels that items have under two labellings."""

    first: np.ndarray  # (P,)
    second: np.ndarray  # (P,)
    weights: np.ndarray  # (P,) of the items that have both
    pairs: np.ndarray  # each item's pair

    @classmethod
    def of(cls, first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> "Overlaps":
        """``first`` is at least 0, and ``second`` at least -1."""
        span = int(second.max(initial=0)) + 2
        codes, pairs = np.unique(first * span + second + 1, return_inverse=True)
        return cls(codes // span, codes % span - 1, np.bincount(pairs, weights), pairs)


def heaviest(keys: np.ndarray, labels: np.ndarray, weights: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each key below ``size``, the label that has the most weight among its items, or -1; and that weight."""
    best_labels = np.full(size, -1)
    best_weights = np.zeros(size)
    if np.bincount(keys, minlength=1).max() > 1:
        overlaps = Overlaps.of(keys, labels, weights)
        order = np.lexsort((-overlaps.weights, overlaps.first))
        best = order[np.unique(overlaps.first[order], return_index=True)[1]]
        keys = overlaps.first[best]
        labels = overlaps.second[best]
        weights = overlaps.weights[best]
    best_labels[keys] = labels
    best_weights[keys] = weights
    return best_labels, best_weights
