"""Joining components into clusters, two groups at a time. docs/clusters.md gives the reasons for each rule."""

from typing import NamedTuple

import numpy as np

from torchbnp.models.tree.borders import Borders

# Gaussians that tile one smooth density leave ripples in it. Round ones leave dips of about this many nats, and
# long thin ones, laid end to end along a curve, miss each other by more.
_RIPPLE, _RIPPLE_PER_ELONGATION = 0.5, 4.0
# In many dimensions valleys are shallow even between real clusters, so two groups must also overlap as much as
# their sizes lead one to expect. Less is asked of thin components, and of fewer dimensions than this.
_LIFT, _LIFT_PER_ELONGATION, _MANY_DIMENSIONS = 1.4, 1.5, 20
# A group with fewer rows than this, and less than this share of all rows, is an outlier and joins a neighbour,
# unless such groups are too common to be called outliers.
_OUTLIER_ROWS, _OUTLIER_SHARE, _ALL_OUTLIERS_SHARE = 10.0, 0.005, 0.02


class Tree(NamedTuple):
    """K - 1 joins in order. A group is named by one of its components; each join puts group [1] into group [0]."""

    joins: np.ndarray  # (K - 1, 2)
    automatic: int  # the number of clusters at the automatic cut

    def groups(self, clusters: int) -> np.ndarray:
        """Each component's group, 0..clusters-1, when that many are left: (K,)."""
        names = np.arange(len(self.joins) + 1)
        for keeper, leaver in self.joins[: len(names) - clusters][::-1]:
            names[leaver] = names[keeper]
        return np.unique(names, return_inverse=True)[1]


def _renamed(borders: Borders, keeper: int, leaver: int) -> Borders:
    """The borders after a join. Those that now run between the same two groups become one."""
    first, second = (np.where(side == leaver, keeper, side) for side in (borders.first, borders.second))
    kept, size = first != second, len(borders.peaks)
    cells, cell = np.unique((np.minimum(first, second) * size + np.maximum(first, second))[kept], return_inverse=True)
    saddle, largest = np.full((2, len(cells)), -np.inf)
    np.maximum.at(saddle, cell, borders.saddle[kept])
    np.maximum.at(largest, cell, borders.log_overlap[kept])
    overlap = np.exp(borders.log_overlap[kept] - largest[cell])
    total = np.bincount(cell, overlap, len(cells))
    elongation = np.bincount(cell, overlap * borders.elongation[kept], len(cells)) / total
    peaks = borders.peaks.copy()
    peaks[keeper] = peaks[[keeper, leaver]].max()
    return Borders(cells // size, cells % size, largest + np.log(total), saddle, elongation, peaks, borders.dimensions)


def grow(borders: Borders, counts: np.ndarray) -> Tree:
    """Join the groups that nothing separates, then the outliers, and make the automatic cut; then join the rest.

    Within each stage the pair with the highest lift goes first.
    """
    joins: list[tuple[int, int]] = []
    total, automatic = counts.sum(), None
    weights = counts / total
    needed = np.log(_LIFT * min(1.0, borders.dimensions / _MANY_DIMENSIONS) ** 3)
    outlier = min(_OUTLIER_ROWS / total, _OUTLIER_SHARE)
    while len(borders.first):
        a, b = borders.first, borders.second
        lift = borders.log_overlap - np.log(weights[a] * weights[b]) + _LIFT_PER_ELONGATION * borders.elongation
        depth = np.minimum(borders.peaks[a], borders.peaks[b]) - borders.saddle
        eligible = (lift > needed) & (depth < _RIPPLE + _RIPPLE_PER_ELONGATION * borders.elongation)
        if not eligible.any() and weights[weights < outlier].sum() < _ALL_OUTLIERS_SHARE:
            eligible = np.minimum(weights[a], weights[b]) < outlier
        if automatic is None and not eligible.any():
            automatic = len(counts) - len(joins)
        best = np.where(eligible | (automatic is not None), lift, -np.inf).argmax()
        keeper, leaver = (a[best], b[best]) if weights[a[best]] >= weights[b[best]] else (b[best], a[best])
        joins.append((keeper, leaver))
        weights[keeper], weights[leaver] = weights[keeper] + weights[leaver], 0.0
        borders = _renamed(borders, keeper, leaver)
    return Tree(np.array(joins, dtype=np.int64).reshape(-1, 2), automatic or 1)
