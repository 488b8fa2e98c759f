"""What lies between neighbouring Gaussian components: how much they overlap, and how deep the density dips."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.clusters.contacts import Near, nearest
from torchbnp.kernels import blocks, neighbors, quadratic, sparse
from torchbnp.posterior.mixture import Mixture

_NEIGHBORS = 12
_RIDGE_POINTS = 15
_REMOTE = 16.0  # the Bhattacharyya distance, at 11 standard deviations, beyond which no ridge is followed
_FLAT = 1e-7  # a direction with this share of the largest variance is a constant or a sum of other columns
_PEAKS_AT_A_TIME = 64


class Borders(NamedTuple):
    """E pairs of neighbours among K components."""

    first: np.ndarray  # (E,)
    second: np.ndarray  # (E,)
    log_overlap: np.ndarray  # (E,) log of the integral of sqrt(w_a p_a w_b p_b)
    saddle: np.ndarray  # (E,) the lowest log density of the mixture on the ridge between the two
    elongation: np.ndarray  # (E,) log of their spread toward each other over their usual spread, at least 0
    peaks: np.ndarray  # (K,) the mixture's log density at each mean
    rows: np.ndarray  # (K,) each component's count; for a group, the least of its members'
    dimensions: int


def measure(posterior: Mixture) -> tuple[Tensor, Near, Borders | None]:
    """The components as (K, d) points, their neighbours, and if they are Gaussian the borders with those."""
    shapes = posterior.family.geometry().shapes(posterior.statistics)
    if shapes is None:
        points = posterior.family.geometry().places(posterior.statistics).float()
        return points, nearest(points), None
    size = posterior.size
    weights = posterior.counts / posterior.counts.sum()
    means, covariances = _whitened(weights, *shapes)
    points = means.float()
    positions = _candidates(posterior, points)

    each = torch.arange(size, device=positions.device)[:, None]
    codes = torch.minimum(each, positions) * size + torch.maximum(each, positions)
    codes, border_of = codes.unique(return_inverse=True)
    first = codes // size
    second = codes % size
    landscape = _Landscape(weights, means, covariances, positions)
    distance, saddle, elongation = landscape.between(first, second)
    log_overlap = (weights[first].log() + weights[second].log()) / 2 - distance

    distances, order = distance[border_of].sort(1)
    borders = Borders(
        first.cpu().numpy(),
        second.cpu().numpy(),
        log_overlap.cpu().numpy(),
        saddle.cpu().numpy(),
        elongation.cpu().numpy(),
        landscape.peaks.cpu().numpy(),
        posterior.counts.cpu().numpy(),
        means.shape[1],
    )
    return points, Near(positions.gather(1, order), distances), borders


def _whitened(weights: Tensor, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """In coordinates where the average component is round, so that units and correlations do not matter."""
    means = means - weights @ means
    overall = torch.einsum("k,kij->ij", weights, covariances) + (means.T * weights) @ means
    values, vectors = torch.linalg.eigh(overall)
    within = torch.einsum("k,kij,id,jd->d", weights, covariances, vectors, vectors)
    vectors = vectors[:, (values > _FLAT * values[-1]) | (within > _FLAT * within.max())]
    values, turn = torch.linalg.eigh(torch.einsum("k,kij->ij", weights, vectors.T @ covariances @ vectors))
    vectors = vectors @ turn / values.clamp_min(1e-13 * values[-1]).sqrt()
    return means @ vectors, vectors.T @ covariances @ vectors


def _candidates(posterior: Mixture, points: Tensor) -> Tensor:
    """The (K, n) nearest to each component, by the closer of the two one-way divergences.

    By that measure a tight component finds the broad one around it.
    """
    statistics = posterior.statistics
    count = min(_NEIGHBORS, posterior.size - 1)
    mean_features = statistics / statistics[:, :1]
    coefficients = posterior.family.expected(statistics)
    self_fits = (mean_features * coefficients).sum(1)
    if posterior.size <= neighbors.SCANNED:
        positions = torch.arange(posterior.size, device=points.device).expand(posterior.size, -1)
        fits = mean_features @ coefficients.T
        divergences = torch.minimum(self_fits[:, None] - fits, self_fits - fits.T).fill_diagonal_(torch.inf)
    else:
        positions = neighbors.among(points, 4 * count)
        there = neighbors.products(mean_features, coefficients, positions)
        back = neighbors.products(coefficients, mean_features, positions)
        divergences = torch.minimum(self_fits[:, None] - there, self_fits[positions] - back)
    return positions.gather(1, divergences.topk(count, largest=False).indices)


class _Landscape:
    """The density of K Gaussians with (K,) weights, whose (K, n) neighbours are known."""

    def __init__(self, weights: Tensor, means: Tensor, covariances: Tensor, neighbor_lists: Tensor):
        values, vectors = torch.linalg.eigh(covariances)
        values = torch.maximum(values, 1e-13 * values[:, -1:])
        self._means = means
        self._neighbor_lists = neighbor_lists
        self._covariances = vectors * values[:, None] @ vectors.mT
        self._precisions = vectors / values[:, None] @ vectors.mT
        self._pulls = self._precisions @ means[..., None]
        self._log_dets = values.log().sum(1)
        whiteners = vectors.mT / values.sqrt()[..., None]
        self._whiteners = torch.cat([-whiteners @ means[..., None], whiteners], 2)
        self._constants = weights.log() - self._log_dets / 2
        chunks = torch.arange(len(means), device=means.device).split(_PEAKS_AT_A_TIME)
        self.peaks = torch.cat([self._log_density(means[chunk], chunk) for chunk in chunks])

    def between(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Bhattacharyya distances, saddles and elongations of E pairs: (E,) each."""
        size, width = self._means.shape
        step = max(1, blocks.ELEMENTS // (_RIDGE_POINTS * max(width**2, min(size, neighbors.SCANNED))))
        results = [self._between(*pair) for pair in zip(first.split(step), second.split(step), strict=True)]
        distance, saddle, elongation = map(torch.cat, zip(*results, strict=True))
        return distance, saddle, elongation

    def _between(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gap = self._means[first] - self._means[second]
        pooled = (self._covariances[first] + self._covariances[second]) / 2
        log_det = torch.linalg.slogdet(pooled)[1]
        distance = (gap * torch.linalg.solve(pooled, gap[..., None])[..., 0]).sum(1) / 8
        along = torch.einsum("ei,eij,ej->e", gap, pooled, gap) / gap.square().sum(1).clamp_min(1e-300)
        elongation = (along.log() - log_det / gap.shape[1]).clamp_min(0) / 2

        # With only the two, the density would dip by about ``distance``. Others have borders of their own.
        lower_peak = torch.minimum(self.peaks[first], self.peaks[second])
        saddle = lower_peak - distance
        close = distance < _REMOTE
        if close.any():
            saddle[close] = self._lowest_on_ridge(first[close], second[close]).minimum(lower_peak[close])
        distance = distance + log_det / 2 - (self._log_dets[first] + self._log_dets[second]) / 4
        return distance, saddle, elongation

    def _lowest_on_ridge(self, first: Tensor, second: Tensor) -> Tensor:
        """All saddles of two Gaussians lie where their natural parameters are mixed (Ray and Lindsay 2005)."""
        mix = torch.linspace(-5, 5, _RIDGE_POINTS).to(self._means).sigmoid()[:, None, None, None]
        precisions = torch.lerp(self._precisions[first], self._precisions[second], mix)
        pulls = torch.lerp(self._pulls[first], self._pulls[second], mix)
        ridge = torch.linalg.solve(precisions, pulls).view(-1, self._means.shape[1])
        return self._log_density(ridge, torch.cat([first, second])).view(_RIDGE_POINTS, -1).amin(0)

    def _log_density(self, points: Tensor, around: Tensor) -> Tensor:
        """Among thousands of components, only those ``around`` these points and their neighbours are summed."""
        summed: Tensor | slice = slice(None)
        if len(self._means) > neighbors.SCANNED:
            summed = torch.cat([around, self._neighbor_lists[around].flatten()]).unique()
        distances = quadratic.squared_norms(sparse.prepend_ones(points), self._whiteners[summed])
        return (self._constants[summed] - distances / 2).logsumexp(1)
