"""Blocks of components that no valley of the density separates. docs/clusters.md gives the reasons for each rule."""

import numpy as np
from torch import Tensor

from torchbnp.clusters.borders import Borders, measure
from torchbnp.clusters.contacts import Near
from torchbnp.clusters.linkage import between, mutual_best, roots
from torchbnp.kernels import neighbors
from torchbnp.posterior.mixture import Mixture

# Gaussians that tile one smooth density leave ripples in it. Round ones leave dips of about this many nats, and
# long thin ones, laid end to end along a curve, miss each other by more. Unforgiven, spirals have 0.16, not 1.
_RIPPLE, _RIPPLE_PER_ELONGATION = 0.7, 5.0
# In many dimensions valleys are shallow even between real clusters, so two groups must also overlap as much as
# their sizes lead one to expect. Less is asked of thin components, and of fewer dimensions than this.
# Without the test fashion_embed has 0.32, not 0.50; without the allowance for thin ones pendigits has 0.43, not 0.64.
_LIFT, _LIFT_PER_ELONGATION, _MANY_DIMENSIONS = 1.4, 1.5, 20
# Standard deviations between round components that have a valley between them. Slices of an even density are 3.5
# apart, and the deviation is known to an eighth.
_APART = 5.0


def _joined(borders: Borders, joins: np.ndarray) -> Borders:
    """The borders after these joins. Those that now run between the same two groups become one."""
    first, second, kept, cell = between(roots(len(borders.peaks), joins), borders.first, borders.second)
    saddle, largest = np.full((2, len(first)), -np.inf)
    np.maximum.at(saddle, cell, borders.saddle[kept])
    np.maximum.at(largest, cell, borders.log_overlap[kept])
    overlap = np.exp(borders.log_overlap[kept] - largest[cell])
    total = np.bincount(cell, overlap, len(first))
    elongation = np.bincount(cell, overlap * borders.elongation[kept], len(first)) / total
    peaks = borders.peaks.copy()
    peaks[joins[:, 0]] = peaks[joins].max(1)
    return Borders(first, second, largest + np.log(total), saddle, elongation, peaks, borders.dimensions)


def _among_gaussians(borders: Borders, counts: np.ndarray) -> np.ndarray:
    """Each component's block: (K,). Of the groups that may join, those with the highest lift go first."""
    weights, made = counts / counts.sum(), [np.zeros((0, 2), np.int64)]
    needed = np.log(_LIFT * min(1.0, borders.dimensions / _MANY_DIMENSIONS) ** 3)
    while True:
        a, b = borders.first, borders.second
        lift = borders.log_overlap - np.log(weights[a]) - np.log(weights[b]) + _LIFT_PER_ELONGATION * borders.elongation
        depth = np.minimum(borders.peaks[a], borders.peaks[b]) - borders.saddle
        # A valley counts from halfway between the peaks, or a sparse cluster would join any dense one beside it.
        # A faint halo, which has no valley, still does. Counted from the lower peak, jain has 0.49, not 0.94.
        depth += np.minimum(depth, np.abs(borders.peaks[a] - borders.peaks[b]) / 2)
        eligible = (lift > needed) & (depth < _RIPPLE + _RIPPLE_PER_ELONGATION * borders.elongation)
        if not eligible.any():
            return roots(len(counts), np.concatenate(made))
        joins = mutual_best(a, b, np.where(eligible, lift, -np.inf), weights)[1]
        weights[joins[:, 0]] += weights[joins[:, 1]]
        made.append(joins)
        borders = _joined(borders, joins)


def of_gaussians(posterior: Mixture) -> tuple[np.ndarray, Tensor, Near]:
    """The (K,) blocks, with the points and neighbours that were measured. Other families have no ridges to follow."""
    if posterior.size == 1:
        none = posterior.ids.new_zeros(1, 0)
        return np.zeros(1, np.int64), none.float(), Near(none, none.float())
    points, near, borders = measure(posterior)
    own = np.arange(posterior.size) if borders is None else _among_gaussians(borders, posterior.counts.cpu().numpy())
    return np.unique(own, return_inverse=True)[1], points, near


def among_spheres(means: Tensor, counts: Tensor, near: Near, spread: float, sketch: Tensor) -> np.ndarray:
    """The (K,) blocks of round components, whose rows spread by direction as the (M, d) ``sketch`` does.

    If they are taken to spread alike in all directions, a long cloud is never one cluster.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    distances, along = neighbors.distances(means, means, near.positions), means @ sketch.float().T
    shares = neighbors.distances(along, along, near.positions) / (distances * sketch.square().sum()).clamp_min(1e-30)
    variances = spread * shares.clamp_min(1 / means.shape[1])
    # The means of few rows lie apart by their own errors.
    apart = distances - spread * (1 / counts[:, None] + 1 / counts[near.positions])
    first, slots = (apart < _APART**2 * variances).nonzero().T
    # SciPy 1.11 gives wrong components for 64-bit indices.
    ends = first.int().cpu().numpy(), near.positions[first, slots].int().cpu().numpy()
    return connected_components(coo_array((np.ones(len(first)), ends), (len(means),) * 2), directed=False)[1]
