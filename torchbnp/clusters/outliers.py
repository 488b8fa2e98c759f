"""Components that hold outliers. They belong to no cluster, and must not shape those of the other rows."""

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


def _is_crumb(counts: np.ndarray, total: float) -> np.ndarray:
    return counts < np.clip(_CRUMB_SHARE * total, *_CRUMB_ROWS)


def crumbs(blocks: np.ndarray, counts: np.ndarray, near: Near) -> tuple[np.ndarray, np.ndarray]:
    """The (K,) blocks, numbered from 0, once each crumb has joined a neighbour, and a mask of the outliers among them.

    Small blocks stay if they are common, as in a library of faces. Single rows, and crumbs round one giant, do not.
    """
    sizes, blocks, total = np.bincount(blocks, counts)[blocks], blocks.copy(), counts.sum()
    small, single = _is_crumb(sizes, total), sizes < 1.5 * min(1.0, total / len(counts))
    outlying = single & (counts[single].sum() < _MOST_NOISE * total)
    outlying |= small & (counts[small & ~outlying].sum() < _ALL_CRUMBS_SHARE * total)
    alone = len(np.unique(blocks[~small])) == 1 and counts[small].sum() < _MOST_NOISE * total
    small = small if alone else outlying
    positions = near.positions.cpu().numpy()[small]
    homes = positions[np.arange(len(positions)), small[positions].argmin(1)]
    blocks[small] = blocks[np.where(small[homes], sizes.argmax(), homes)]
    return np.unique(blocks, return_inverse=True)[1], outlying


def _far_spheres(posterior: Mixture, sphere: Sphere) -> Tensor:
    """Crumbs whose rows are many times further from any other component than rows usually are."""
    (means, scatters), counts = posterior.family.centers(posterior.statistics), posterior.counts
    means = (means - sphere.mean).float()
    own = scatters / counts
    reach = own + neighbors.distances(means, means, neighbors.among(means, 1))[:, 0] + sphere.spread
    small = torch.from_numpy(_is_crumb(counts.cpu().numpy(), float(counts.sum()))).to(counts.device)
    # Outliers that lie together are measured from the prior's mean, since they have each other for neighbours.
    remote = (squares := own + means.square().sum(1)) > _DIFFUSE * quantile(squares, counts, 1 - _MOST_NOISE)
    diffuse = own > _DIFFUSE * sphere.spread
    return (small & (remote | (reach > _DIFFUSE * quantile(reach, counts, 1 - _MOST_NOISE)))) | (
        diffuse & (own > means.square().sum(1)) & (counts < _MOST_NOISE * counts.sum())
    )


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


def _background(posterior: Mixture, means: Tensor, covariances: Tensor) -> Tensor:
    """Diffuse components that have few rows, or that spread over several clusters. A cluster's own halo does not."""
    counts, variances = posterior.counts, covariances.diagonal(dim1=1, dim2=2).sum(1)
    diffuse = variances > _DIFFUSE * quantile(variances, counts, 1 - _MOST_NOISE)
    if not diffuse.any():
        return diffuse
    cores, clouds = _blocks(posterior, ~diffuse), _blocks(posterior, diffuse)
    own, rest = ((counts[at], means[at], covariances[at]) for at in (diffuse, ~diffuse))
    (_, centers, spreads), (sizes, places, _) = _pooled(*own, clouds), _pooled(*rest, cores)
    places, width = places[torch.from_numpy(~_is_crumb(sizes.cpu().numpy(), float(counts.sum())))], means.shape[1]
    gaps = (places - centers[:, None]).mT
    spanned = ((gaps * torch.linalg.pinv(spreads, hermitian=True).matmul(gaps)).sum(1) < width + 3 * width**0.5).sum(1)
    # Noise fills the space that it spans. A ring round the clusters has a far higher density than one Gaussian would.
    shares = own[0] / torch.bincount(clouds, own[0])[clouds]
    emptiness = shares * (shares.log() + (spreads.slogdet()[1][clouds] - own[2].slogdet()[1]) / 2)
    noise = (spanned >= min(2, len(places))) & (torch.bincount(clouds, emptiness) < width / 2)
    few = _is_crumb(torch.bincount(clouds, counts[diffuse]).cpu().numpy(), float(counts.sum()))
    return diffuse.masked_scatter(diffuse, (noise | torch.from_numpy(few).to(noise.device))[clouds])


def set_apart(posterior: Mixture) -> Tensor:
    """A (K,) mask of the components that are so far away or so diffuse that the tree is built without them."""
    family, none = posterior.family, torch.zeros_like(posterior.ids, dtype=torch.bool)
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
