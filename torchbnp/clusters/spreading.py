"""Spreading labels from the components that have some, by a random walk over contacts (Zhou et al. 2004)."""

from typing import Any, NamedTuple

import numpy as np

from torchbnp.clusters import contacts
from torchbnp.clusters.flow import heaviest
from torchbnp.clusters.hierarchy import Hierarchy

_ONWARD = 0.85  # the chance of another step
_STEPS = 16
_FAINT = 1e-3  # the share of a component's contacts below which a link is left out
_CLASSES_AT_A_TIME = 256
_FOLDS = 5
_DOUBTFUL = 0.02  # the share of the labels round a row that agree with its own


class Spread(NamedTuple):
    """What reaches each of K components."""

    best: np.ndarray  # (K,) the class that has the most, or -1 if none arrives
    total: np.ndarray  # (K,) labels of all classes for each row nearby, up to a factor
    asked: np.ndarray  # of the classes at the components that were asked about


class HeldOut(NamedTuple):
    """How each of M labelled rows looks to the other labels."""

    suggested: np.ndarray  # (M,) their class for it, or -1
    support: np.ndarray  # (M,) the share of them that is for its own
    is_doubtful: np.ndarray  # (M,)
    coverage: float  # an estimate of the share of all rows that are of the labelled classes


class Walk:
    """A walk among K components with these counts. It crosses no border between the (K,) ``regions``, if given."""

    def __init__(self, hierarchy: Hierarchy, counts: np.ndarray, regions: np.ndarray | None = None):
        from scipy.sparse import coo_array, diags_array

        size = len(counts)
        self._counts = counts.clip(1e-12)
        self._anchors = np.arange(size)  # where each walks from: itself, or if it is set apart from the tree, its home
        links = coo_array((size, size))
        placement = hierarchy.placement
        if placement is not None:
            positions = placement.positions
            homes, apart = hierarchy.tree.joins[: size - len(positions)].T
            self._anchors[apart] = homes
            first, second, weights = contacts.contacts(contacts.nearest(placement.points), placement.sizes)
            if placement.islands is not None:
                weights = weights * (placement.islands[first] == placement.islands[second])
            if regions is not None:
                weights = weights * (regions[positions[first]] == regions[positions[second]])
            links = coo_array((weights, (positions[first], positions[second])), (size, size))
        links = (links + links.T).tocsr()
        self._steps: Any = (diags_array(_ONWARD / links.sum(1).clip(1e-300)) @ links).astype(np.float32).tocsr()
        self._steps.data[self._steps.data < _FAINT] = 0
        self._steps.eliminate_zeros()

    def spread(self, components: np.ndarray, classes: np.ndarray, asked: Any = None, *, evenly: bool = False) -> Spread:
        """From labelled rows in these components. With ``evenly`` each class has the same weight, however few its rows.

        ``asked`` is a pair of arrays, of components and of classes.
        """
        size = len(self._counts)
        sources = self._anchors[components]
        asked_components, asked_classes = (components[:0], classes[:0]) if asked is None else asked
        spread = Spread(np.full(size, -1), np.zeros(size), np.zeros(len(asked_classes)))
        highest = np.zeros(size)
        n_classes = int(classes.max(initial=-1)) + 1
        for start in range(0, n_classes, _CLASSES_AT_A_TIME):
            stop = min(start + _CLASSES_AT_A_TIME, n_classes)
            chosen = (classes >= start) & (classes < stop)
            seeds = np.zeros((size, stop - start), np.float32)
            np.add.at(seeds, (sources[chosen], classes[chosen] - start), 1 / self._counts[sources[chosen]])
            reached = seeds
            for _ in range(_STEPS):
                reached = self._steps @ reached + seeds
                reached *= reached > 1e-25  # or products turn subnormal, which is many times slower
            reached = reached[self._anchors]
            if evenly:
                reached = reached / (self._counts @ reached).clip(1e-30)

            is_higher = reached.max(1) > highest
            spread.best[is_higher] = start + reached.argmax(1)[is_higher]
            highest = np.maximum(highest, reached.max(1))
            spread.total[:] += reached.sum(1)
            chosen = (asked_classes >= start) & (asked_classes < stop)
            spread.asked[chosen] = reached[asked_components[chosen], asked_classes[chosen] - start]
        return spread

    def held_out(self, components: np.ndarray, classes: np.ndarray) -> HeldOut:
        """Judge each labelled row by a spread from the other folds, among which every class is dealt out."""
        folds = np.argsort(np.argsort(classes, kind="stable")) % _FOLDS
        suggested = np.full(len(classes), -1)
        own = np.zeros(len(classes))
        around = np.zeros(len(classes))
        totals = []
        for fold in np.unique(folds):
            is_out = folds == fold
            spread = self.spread(components[~is_out], classes[~is_out], (components[is_out], classes[is_out]))
            suggested[is_out] = spread.best[components[is_out]]
            own[is_out] = spread.asked
            around[is_out] = spread.total[components[is_out]]
            totals.append(spread.total)
        support = np.where(around > 0, own / around.clip(1e-300), 1.0)

        # A class needs two other rows to speak for it. One whose rows are all doubtful is scattered, not wrong.
        is_doubtful = (support < _DOUBTFUL) & (np.bincount(classes)[classes] > 2)
        is_doubtful &= np.bincount(classes, ~is_doubtful)[classes] > 0
        # Half of the labelled classes' rows have more labels round them than the median labelled row, and few others
        # do (Elkan and Noto 2008).
        coverage = 2 * np.mean(np.array(totals) >= np.median(around), 0) @ self._counts / self._counts.sum()
        return HeldOut(suggested, support, is_doubtful, float(coverage))


def with_own_labels(classes_of: np.ndarray, components: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The (K,) classes, where a component with labelled rows takes theirs. Its earlier class breaks a tie."""
    votes = 1 + 1e-6 * (classes_of[components] == classes)
    voted = heaviest(components, classes, votes, len(classes_of))[0]
    return np.where(voted >= 0, voted, classes_of)
