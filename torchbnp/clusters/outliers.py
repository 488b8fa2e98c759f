"""Components that hold outliers. They belong to no cluster, and must not shape those of the other rows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbnp.clusters import valleys
from torchbnp.clusters.contacts import Near
from torchbnp.families.sphere import Sphere, quantile
from torchbnp.kernels import neighbors
from torchbnp.posterior.mixture import Mixture

# A crumb has fewer rows than this share of all, kept between these numbers. It is outliers unless crumbs are common.
_CRUMB_SHARE, _CRUMB_ROWS, _ALL_CRUMBS_SHARE = 0.005, (5.0, 10.0), 0.02
_DIFFUSE = 9.0  # times the usual variance
_MOST_NOISE = 0.25  # of the rows


def _is_crumb(counts: Any, total: float) -> Any:
    return counts < float(np.clip(_CRUMB_SHARE * total, *_CRUMB_ROWS))


def _is_large(squares: Tensor, counts: Tensor) -> Tensor:
    return squares > _DIFFUSE * quantile(squares, counts, 1 - _MOST_NOISE)


def crumbs(blocks: np.ndarray, counts: np.ndarray, near: Near, weak: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (K,) blocks, numbered from 0, once each crumb has joined a neighbour, and a mask of the outliers among them.

    Small blocks stay if they are common, as in a library of faces. Single rows do not, and nor do those round one
    giant that are small or ``weak``: a (K,) mask of the components that only just escaped being merged.
    If no crumb joins a neighbour, a longer cloud has 0.17, not 1.
    """
    sizes, blocks, total = np.bincount(blocks, counts)[blocks], blocks.copy(), counts.sum()
    small, single = _is_crumb(sizes, total), sizes < 1.5 * min(1.0, total / len(counts))
    outlying = single & (counts[single].sum() < _MOST_NOISE * total)
    outlying |= small & (counts[small & ~outlying].sum() < _ALL_CRUMBS_SHARE * total)
    small |= (np.bincount(blocks, ~weak) == 0)[blocks] & (sizes < _MOST_NOISE * total)
    alone = len(np.unique(blocks[~small])) == 1 and counts[small].sum() < _MOST_NOISE * total
    small, outlying = small if alone else outlying, outlying & ~(weak & alone)
    positions = near.positions.cpu().numpy()[small]
    homes = positions[np.arange(len(positions)), small[positions].argmin(1)]
    blocks[small] = blocks[np.where(small[homes], sizes.argmax(), homes)]
    return np.unique(blocks, return_inverse=True)[1], outlying


def _far_spheres(posterior: Mixture, sphere: Sphere) -> Tensor:
    """Crumbs whose rows are many times further from any other component than rows usually are."""
    (means, scatters), counts = posterior.family.centers(posterior.statistics), posterior.counts
    means = (means - sphere.mean).float()
    own, squares = scatters / counts, means.square().sum(1)
    reach = own + neighbors.distances(means, means, neighbors.among(means, 1))[:, 0] + sphere.spread
    # Outliers that lie together have each other for neighbours, so they are measured from the prior's mean too.
    far = _is_crumb(counts, float(counts.sum())) & (_is_large(reach, counts) | _is_large(own + squares, counts))
    return far | ((own > _DIFFUSE * sphere.spread) & (own > squares))


def _blocks(posterior: Mixture, chosen: Tensor) -> Tensor:
    own = posterior.fork()
    own.keep(chosen)
    return torch.from_numpy(valleys.of_gaussians(own)[0]).to(chosen.device)


def _pooled(counts: Tensor, means: Tensor, covariances: Tensor, groups: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The count, mean and covariance of each group of Gaussians."""
    totals = torch.bincount(groups, counts)
    shares = counts / totals[groups]
    centers = means.new_zeros(len(totals), means.shape[1]).index_add_(0, groups, shares[:, None] * means)
    gaps = means - centers[groups]
    moments = shares[:, None, None] * (covariances + gaps[:, :, None] * gaps[:, None])
    return totals, centers, moments.new_zeros(len(totals), *moments.shape[1:]).index_add_(0, groups, moments)


def _fills(counts: Tensor, means: Tensor, covariances: Tensor, clouds: Tensor, places: Tensor) -> Tensor:
    """For each component, whether its cloud spreads evenly over two of the clusters at ``places``, or the only one."""
    (totals, centers, spreads), width = _pooled(counts, means, covariances, clouds), means.shape[1]
    gaps, shares = (places - centers[:, None]).mT, counts / totals[clouds]
    spanned = ((gaps * torch.linalg.pinv(spreads, hermitian=True).matmul(gaps)).sum(1) < width + 3 * width**0.5).sum(1)
    # A ring round the clusters has a far higher density than one Gaussian in its place would.
    emptiness = shares * (shares.log() + (spreads.slogdet()[1][clouds] - covariances.slogdet()[1]) / 2)
    return ((spanned >= min(2, len(places))) & (torch.bincount(clouds, emptiness) < width / 2))[clouds]


def _background(posterior: Mixture, means: Tensor, covariances: Tensor) -> Tensor:
    """Remote crumbs, and diffuse components that have few rows or lie all over the clusters, as no halo does."""
    counts, variances = posterior.counts, covariances.diagonal(dim1=1, dim2=2).sum(1)
    total, diffuse = float(counts.sum()), _is_large(variances, counts)
    remote = _is_large((means - counts @ means / total).square().sum(1) + variances, counts) & _is_crumb(counts, total)
    if not (diffuse := diffuse & ~remote).any() or (diffuse | remote).all():
        return remote
    core = ~diffuse & ~remote
    own, clouds = [values[diffuse] for values in (counts, means, covariances)], _blocks(posterior, diffuse)
    sizes, places, _ = _pooled(counts[core], means[core], covariances[core], _blocks(posterior, core))
    places = places[~_is_crumb(sizes, total)]
    noise = _fills(own[0], own[1], own[2], clouds, places) | _fills(own[0], own[1], own[2], 0 * clouds, places)
    found = remote | diffuse.masked_scatter(diffuse, _is_crumb(torch.bincount(clouds, own[0]), total)[clouds])
    if noise.any():  # smaller patches of it are known by being as faint
        peaks = counts.log() - covariances.slogdet()[1] / 2
        found |= diffuse.masked_scatter(diffuse, noise) | (peaks < peaks[diffuse][noise].median() + 1)
    return found


def set_apart(posterior: Mixture) -> Tensor:
    """A (K,) mask of the components that are so empty, far away or diffuse that the tree is built without them."""
    family, none = posterior.family, torch.zeros_like(posterior.ids, dtype=torch.bool)
    if (empty := posterior.counts <= 1e-12 * posterior.counts.max()).any():
        rest = posterior.fork()
        rest.keep(~empty)
        return empty.masked_scatter(~empty, set_apart(rest))
    if posterior.size == 1:
        return none
    if (sphere := family.sphere()) is not None:
        found = _far_spheres(posterior, sphere)
    else:
        shapes = family.shapes(posterior.statistics)
        found = none if shapes is None else _background(posterior, *shapes)
    return found if posterior.counts[found].sum() <= _MOST_NOISE * posterior.counts.sum() else none


def novelty_margin(posterior: Mixture, outlying: Tensor) -> float:
    """The nats by which a new component must explain a row better than the present ones, for it to be an outlier.

    Where many of the clusters' own rows have a component to themselves, as in embeddings, a near miss means nothing.
    """
    counts, sphere = posterior.counts[~outlying], posterior.family.sphere()
    common = counts[counts < 1.5].sum() > _CRUMB_SHARE * counts.sum()
    return len(sphere.mean) / 2 if sphere is not None and common else 0.0
