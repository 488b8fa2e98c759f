"""What lies between neighbouring components: how much they overlap, and how deep the density dips."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.kernels import blocks, quadratic, sparse
from torchbnp.posterior.mixture import Mixture

_NEIGHBORS = 12
_RIDGE_POINTS = 15
_FLAT = 1e-7  # a direction with this share of the largest variance is a constant or a sum of other columns


class Borders(NamedTuple):
    """E pairs of neighbours, which connect all K components."""

    first: np.ndarray  # (E,)
    second: np.ndarray  # (E,)
    log_overlap: np.ndarray  # (E,) log of the integral of sqrt(w_a p_a w_b p_b)
    saddle: np.ndarray  # (E,) the lowest log density of the mixture on the ridge between the two; -inf if unknown
    elongation: np.ndarray  # (E,) log of their spread toward each other over their usual spread, or 0 if that is less
    peaks: np.ndarray  # (K,) the mixture's log density at each mean
    dimensions: int


def _neighbors(divergence: Tensor) -> tuple[Tensor, Tensor]:
    """Each component's nearest, and the edges of a spanning tree."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    size = len(divergence)
    lengths = divergence.clamp_min(0) + 1
    linked = torch.as_tensor(minimum_spanning_tree(lengths.cpu().numpy()).toarray() > 0, device=divergence.device)
    linked.scatter_(1, lengths.fill_diagonal_(torch.inf).topk(min(_NEIGHBORS, size - 1), largest=False).indices, True)
    first, second = (linked | linked.T).triu(1).nonzero().T
    return first, second


def _without_flat_directions(weights: Tensor, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    means = means - weights @ means
    values, vectors = torch.linalg.eigh(torch.einsum("k,kij->ij", weights, covariances) + (means.T * weights) @ means)
    within = torch.einsum("k,kij,id,jd->d", weights, covariances, vectors, vectors)
    vectors = vectors[:, (values > _FLAT * values[-1]) | (within > _FLAT * within.max())]
    return means @ vectors, vectors.T @ covariances @ vectors


def measure(posterior: Mixture) -> Borders:
    family, statistics = posterior.family, posterior.statistics
    weights = posterior.counts / posterior.counts.sum()
    fits = (statistics / statistics[:, :1]) @ family.expected(statistics).T
    divergence = fits.diagonal()[:, None] - fits
    divergence = divergence + divergence.T
    shapes = family.shapes(statistics)
    if shapes is None:
        first, second = _neighbors(divergence)
        # For nearby members of any family, the Bhattacharyya distance is an eighth of the symmetric divergence.
        distance = divergence[first, second] / 8
        saddle, elongation, peaks, width = distance - torch.inf, 0 * distance, 0 * weights, 1
    else:
        means, covariances = _without_flat_directions(weights, *shapes)
        # The closer of the two one-way divergences, so that a tight component finds the broad one around it.
        first, second = _neighbors(torch.minimum(fits.diagonal()[:, None] - fits, fits.diagonal() - fits.T))
        distance, saddle, elongation, peaks = _gaussian_borders(weights, means, covariances, first, second)
        width = means.shape[1]
    log_overlap = (weights[first].log() + weights[second].log()) / 2 - distance
    a, b, c, d, e, f = (value.cpu().numpy() for value in (first, second, log_overlap, saddle, elongation, peaks))
    return Borders(a, b, c, d, e, f, width)


def _gaussian_borders(
    weights: Tensor, means: Tensor, covariances: Tensor, first: Tensor, second: Tensor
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

    def log_density(points: Tensor) -> Tensor:
        return (constants - quadratic.squared_norms(sparse.prepend_ones(points), whiteners) / 2).logsumexp(1)

    peaks = log_density(means)
    # All modes and saddles of two Gaussians lie where their natural parameters are mixed (Ray and Lindsay 2005).
    mix = torch.linspace(-5, 5, _RIDGE_POINTS).to(means).sigmoid()[:, None, None, None]
    results = []
    chunk = max(1, blocks.ELEMENTS // (_RIDGE_POINTS * max(width**2, len(means))))
    for a, b in zip(first.split(chunk), second.split(chunk), strict=True):
        ridge = torch.linalg.solve(torch.lerp(precisions[a], precisions[b], mix), torch.lerp(pulls[a], pulls[b], mix))
        lowest = log_density(ridge.view(-1, width)).view(_RIDGE_POINTS, -1).amin(0)
        gap, pooled = means[a] - means[b], (covariances[a] + covariances[b]) / 2
        log_det = torch.linalg.slogdet(pooled)[1]
        distance = (gap * torch.linalg.solve(pooled, gap[..., None])[..., 0]).sum(1) / 8
        along = torch.einsum("ei,eij,ej->e", gap, pooled, gap) / gap.square().sum(1).clamp_min(1e-300)
        results.append([
            distance + log_det / 2 - (log_dets[a] + log_dets[b]) / 4,
            torch.minimum(lowest, torch.minimum(peaks[a], peaks[b])),
            (along.log() - log_det / width).clamp_min(0) / 2,
        ])  # fmt: skip
    distance, saddle, elongation = map(torch.cat, zip(*results, strict=True))
    return distance, saddle, elongation, peaks
