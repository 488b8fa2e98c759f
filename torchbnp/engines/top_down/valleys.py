"""Islands: the sets of Gaussian components that no valley of the density separates."""

import numpy as np
from torch import Tensor

from torchbnp.clusters.contacts import Near
from torchbnp.clusters.linkage import between, mutual_best, roots
from torchbnp.engines.top_down.borders import Borders, measure
from torchbnp.posterior.mixture import Mixture

# Round Gaussians that tile one smooth density leave dips of about this many nats in it.
_RIPPLE = 0.7
# Those with many rows follow it more closely, or they would have split. So their ripples are no deeper than this
# times the root of the dimensions over the rows.
_RIPPLE_OF_ONE_ROW = 9.0
# A dip of less than this is no valley, however many rows show it.
_LEAST_RIPPLE = 0.15
# Thin components laid along a curve miss each other at the joints, so allow a deeper dip.
_RIPPLE_PER_ELONGATION = 5.0
# A valley counts from halfway between the peaks, or a sparse cluster would join any dense one beside it.
_TOWARD_HIGHER_PEAK = 0.5
# In many dimensions valleys are shallow even between real clusters, so two groups must also overlap
# as much as their sizes lead one to expect. Their overlap over that expectation is their lift.
_LIFT = 1.4
# Less is asked of thin components, and of fewer dimensions than this.
_LIFT_PER_ELONGATION = 1.5
_MANY_DIMENSIONS = 20


def islands(posterior: Mixture) -> tuple[np.ndarray, Tensor, Near]:
    """Each component's island, (K,), with the points and neighbours that were measured.

    A family that is not Gaussian has no ridges to follow, so each of its components is an island.
    """
    if posterior.size == 1:
        nothing = posterior.ids.new_zeros(1, 0)
        return np.zeros(1, np.int64), nothing.float(), Near(nothing, nothing.float())
    points, near, borders = measure(posterior)
    if borders is None:
        return np.arange(posterior.size), points, near
    names = _join_across_ripples(borders, posterior.counts.cpu().numpy())
    return np.unique(names, return_inverse=True)[1], points, near


def _join_across_ripples(borders: Borders, counts: np.ndarray) -> np.ndarray:
    """The (K,) names of the islands. Of the groups that may join, those with the highest lift go first."""
    weights = counts / counts.sum()
    made = [np.zeros((0, 2), np.int64)]
    needed_lift = np.log(_LIFT * min(1.0, borders.dimensions / _MANY_DIMENSIONS) ** 3)
    while True:
        first_peaks = borders.peaks[borders.first]
        second_peaks = borders.peaks[borders.second]
        lift = borders.log_overlap - np.log(weights[borders.first]) - np.log(weights[borders.second])
        lift += _LIFT_PER_ELONGATION * borders.elongation
        depth = np.minimum(first_peaks, second_peaks) - borders.saddle
        # A faint halo has no valley, and so joins however high the other peak is.
        depth += np.minimum(depth, _TOWARD_HIGHER_PEAK * np.abs(first_peaks - second_peaks))
        eligible = (lift > needed_lift) & (depth < _ripples(borders))
        if not eligible.any():
            return roots(len(counts), np.concatenate(made))
        joins = mutual_best(borders.first, borders.second, np.where(eligible, lift, -np.inf), weights)[1]
        weights[joins[:, 0]] += weights[joins[:, 1]]
        made.append(joins)
        borders = _joined(borders, joins)


def _ripples(borders: Borders) -> np.ndarray:
    """For each border, the deepest dip that is no valley: (E,)."""
    rows = np.minimum(borders.rows[borders.first], borders.rows[borders.second])
    ripples = np.clip(_RIPPLE_OF_ONE_ROW * np.sqrt(borders.dimensions / rows), _LEAST_RIPPLE, _RIPPLE)
    return ripples + _RIPPLE_PER_ELONGATION * borders.elongation


def _joined(borders: Borders, joins: np.ndarray) -> Borders:
    """The borders after these joins. Those that now run between the same two groups become one."""
    first, second, kept, links = between(roots(len(borders.peaks), joins), borders.first, borders.second)
    saddle = np.full(len(first), -np.inf)
    np.maximum.at(saddle, links, borders.saddle[kept])
    largest = np.full(len(first), -np.inf)
    np.maximum.at(largest, links, borders.log_overlap[kept])
    overlap = np.exp(borders.log_overlap[kept] - largest[links])
    total = np.bincount(links, overlap, len(first))
    elongation = np.bincount(links, overlap * borders.elongation[kept], len(first)) / total
    peaks = borders.peaks.copy()
    peaks[joins[:, 0]] = peaks[joins].max(1)
    rows = borders.rows.copy()
    rows[joins[:, 0]] = rows[joins].min(1)
    return Borders(first, second, largest + np.log(total), saddle, elongation, peaks, rows, borders.dimensions)
