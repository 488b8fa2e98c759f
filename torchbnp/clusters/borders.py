"""What lies between neighbouring components: how much they overlap, and how deep the density dips."""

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


class Borders(NamedTuple):
    """E pairs of neighbours among K components."""

    first: np.ndarray  # (E,)
    second: np.ndarray  # (E,)
    log_overlap: np.ndarray  # (E,) log of the integral of sqrt(w_a p_a w_b p_b)
    saddle: np.ndarray  # (E,) the lowest log density of the mixture on the ridge between the two
    elongation: np.ndarray  # (E,) log of their spread toward each other over their usual spread, or 0 if that is less
    peaks: np.ndarray  # (K,) the mixture's log density at each mean
    dimensions: int


def _whitened(weights: Tensor, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """In coordinates where the average component is round, so that units and correlations of columns do not matter."""
    means = means - weights @ means
    values, vectors = torch.linalg.eigh(torch.einsum("k,kij->ij", weights, covariances) + (means.T * weights) @ means)
    within = torch.einsum("k,kij,id,jd->d", weights, covariances, vectors, vectors)
    vectors = vectors[:, (values > _FLAT * values[-1]) | (within > _FLAT * within.max())]
    values, turn = torch.linalg.eigh(torch.einsum("k,kij->ij", weights, vectors.T @ covariances @ vectors))
    vectors = vectors @ turn / values.clamp_min(1e-13 * values[-1]).sqrt()
    return means @ vectors, vectors.T @ covariances @ vectors


def _candidates(posterior: Mixture, points: Tensor) -> tuple[Tensor, Tensor]:
    """Each component's (K, n) nearest, and the closer of the two one-way divergences from them.

    By that measure a tight component finds the broad one around it.
    """
    statistics, count = posterior.statistics, min(_NEIGHBORS, posterior.size - 1)
    rows, coefficients = statistics / statistics[:, :1], posterior.family.expected(statistics)
    own = (rows * coefficients).sum(1)
    if posterior.size <= neighbors.SCANNED:
        positions = torch.arange(posterior.size, device=own.device).expand(posterior.size, -1)
        fits = rows @ coefficients.T
        divergences = torch.minimum(own[:, None] - fits, own - fits.T).fill_diagonal_(torch.inf)
    else:
        positions = neighbors.among(points, 4 * count)
        there, back = (
            neighbors.products(rows, coefficients, positions),
            neighbors.products(coefficients, rows, positions),
        )
        divergences = torch.minimum(own[:, None] - there, own[positions] - back)
    divergences, order = divergences.topk(count, largest=False)
    return positions.gather(1, order), divergences


def measure(posterior: Mixture) -> tuple[Tensor, Near, Borders | None]:
    """The components as (K, d) points, their neighbours, and if they are Gaussian the borders with those."""
    family, statistics = posterior.family, posterior.statistics
    weights, shapes = posterior.counts / posterior.counts.sum(), family.shapes(statistics)
    if shapes is None:
        points = family.places(statistics).float()
        return points, nearest(points), None
    means, covariances = _whitened(weights, *shapes)
    points = means.float()
    positions = _candidates(posterior, points)[0]
    own = torch.arange(posterior.size, device=positions.device)[:, None]
    cells, cell = (torch.minimum(own, positions) * len(own) + torch.maximum(own, positions)).unique(return_inverse=True)
    first, second = cells // len(own), cells % len(own)
    distance, saddle, elongation, peaks = _gaussian_borders(weights, means, covariances, first, second, positions)
    log_overlap = (weights[first].log() + weights[second].log()) / 2 - distance
    distances, order = distance[cell].sort(1)
    a, b, c, d, e, f = (value.cpu().numpy() for value in (first, second, log_overlap, saddle, elongation, peaks))
    return points, Near(positions.gather(1, order), distances), Borders(a, b, c, d, e, f, means.shape[1])


def _gaussian_borders(
    weights: Tensor, means: Tensor, covariances: Tensor, first: Tensor, second: Tensor, near: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Bhattacharyya distances, saddles, elongations and peaks."""
    width = means.shape[1]
    values, vectors = torch.linalg.eigh(covariances)
    values = torch.maximum(values, 1e-13 * values[:, -1:])
    covariances, precisions = vectors * values[:, None] @ vectors.mT, vectors / values[:, None] @ vectors.mT
    log_dets, pulls = values.log().sum(1), (precisions @ means[..., None])
    whiteners = vectors.mT / values.sqrt()[..., None]
    whiteners = torch.cat([-whiteners @ means[..., None], whiteners], 2)
    constants = weights.log() - log_dets / 2

    def log_density(points: Tensor, around: Tensor) -> Tensor:
        """Among thousands of components, only those ``around`` these points are summed."""
        at = slice(None) if len(means) <= neighbors.SCANNED else torch.cat([around, near[around].flatten()]).unique()
        return (constants[at] - quadratic.squared_norms(sparse.prepend_ones(points), whiteners[at]) / 2).logsumexp(1)

    peaks = torch.cat([log_density(means[at], at) for at in torch.arange(len(means), device=means.device).split(64)])
    # All modes and saddles of two Gaussians lie where their natural parameters are mixed (Ray and Lindsay 2005).
    mix = torch.linspace(-5, 5, _RIDGE_POINTS).to(means).sigmoid()[:, None, None, None]
    results = []
    chunk = max(1, blocks.ELEMENTS // (_RIDGE_POINTS * max(width**2, min(len(means), neighbors.SCANNED))))
    for a, b in zip(first.split(chunk), second.split(chunk), strict=True):
        gap, pooled = means[a] - means[b], (covariances[a] + covariances[b]) / 2
        log_det = torch.linalg.slogdet(pooled)[1]
        distance = (gap * torch.linalg.solve(pooled, gap[..., None])[..., 0]).sum(1) / 8
        along = torch.einsum("ei,eij,ej->e", gap, pooled, gap) / gap.square().sum(1).clamp_min(1e-300)
        elongation = (along.log() - log_det / width).clamp_min(0) / 2
        # With only the two, the density would dip by about ``distance``, and others have borders of their own.
        saddle, close = torch.minimum(peaks[a], peaks[b]) - distance, distance < _REMOTE
        if close.any():
            c, d = a[close], b[close]
            ridge = torch.linalg.solve(
                torch.lerp(precisions[c], precisions[d], mix), torch.lerp(pulls[c], pulls[d], mix)
            )
            lowest = log_density(ridge.view(-1, width), torch.cat([c, d])).view(_RIDGE_POINTS, -1).amin(0)
            saddle[close] = lowest.minimum(torch.minimum(peaks[c], peaks[d]))
        results.append([distance + log_det / 2 - (log_dets[a] + log_dets[b]) / 4, saddle, elongation])
    distance, saddle, elongation = map(torch.cat, zip(*results, strict=True))
    return distance, saddle, elongation, peaks
