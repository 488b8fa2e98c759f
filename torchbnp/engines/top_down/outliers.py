"""Which Gaussian components hold outliers or background noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.clusters.outliers import is_large, is_tiny
from torchbnp.engines.top_down import valleys
from torchbnp.kernels import repeatable
from torchbnp.posterior.mixture import Mixture


class _Gaussians(NamedTuple):
    counts: Tensor  # (K,)
    means: Tensor  # (K, d)
    covariances: Tensor  # (K, d, d)

    def take(self, mask: Tensor) -> "_Gaussians":
        return _Gaussians(self.counts[mask], self.means[mask], self.covariances[mask])

    def pooled(self, groups: Tensor) -> "_Gaussians":
        """One Gaussian for each of the (K,) groups."""
        totals = repeatable.totals(groups, self.counts)
        shares = self.counts / totals[groups]
        centers = self.means.new_zeros(len(totals), self.means.shape[1])
        centers.index_add_(0, groups, shares[:, None] * self.means)
        gaps = self.means - centers[groups]
        moments = shares[:, None, None] * (self.covariances + gaps[:, :, None] * gaps[:, None])
        covariances = moments.new_zeros(len(totals), *moments.shape[1:]).index_add_(0, groups, moments)
        return _Gaussians(totals, centers, covariances)


def remote(posterior: Mixture) -> Tensor:
    """A (K,) mask of tiny components far away, and of diffuse ones that are tiny or lie all over the clusters."""
    shapes = posterior.family.geometry().shapes(posterior.statistics)
    if shapes is None:
        return torch.zeros_like(posterior.ids, dtype=torch.bool)
    gaussians = _Gaussians(posterior.counts, *shapes)
    counts, means, covariances = gaussians
    total = float(counts.sum())
    variances = covariances.diagonal(dim1=1, dim2=2).sum(1)
    from_center = (means - counts @ means / total).square().sum(1) + variances
    far = is_large(from_center, counts) & is_tiny(counts, total)
    diffuse = is_large(variances, counts) & ~far
    core = ~diffuse & ~far
    if not diffuse.any() or not core.any():
        return far

    clouds = _islands(posterior, diffuse)
    clusters = gaussians.take(core).pooled(_islands(posterior, core))
    centers = clusters.means[~is_tiny(clusters.counts, total)]
    scattered = gaussians.take(diffuse)
    noise = _fills(scattered, clouds, centers) | _fills(scattered, torch.zeros_like(clouds), centers)
    tiny_clouds = is_tiny(repeatable.totals(clouds, scattered.counts), total)
    found = far | diffuse.masked_scatter(diffuse, tiny_clouds[clouds])
    if noise.any():  # smaller patches of it are known by being as faint
        peaks = counts.log() - covariances.slogdet()[1] / 2
        found |= diffuse.masked_scatter(diffuse, noise)
        found |= peaks < peaks[diffuse][noise].median() + 1
    return found


def _islands(posterior: Mixture, chosen: Tensor) -> Tensor:
    return torch.from_numpy(valleys.islands(posterior.only(chosen))[0]).to(chosen.device)


def _fills(gaussians: _Gaussians, clouds: Tensor, centers: Tensor) -> Tensor:
    """For each Gaussian, whether its cloud spreads evenly over two of the clusters' ``centers``, or the only one."""
    pooled = gaussians.pooled(clouds)
    width = centers.shape[1]
    gaps = (centers - pooled.means[:, None]).mT
    distances = (gaps * torch.linalg.pinv(pooled.covariances, hermitian=True).matmul(gaps)).sum(1)
    spanned = (distances < width + 3 * width**0.5).sum(1)
    # A ring round the clusters has a far higher density than one Gaussian in its place would.
    shares = gaussians.counts / pooled.counts[clouds]
    log_volumes = pooled.covariances.slogdet()[1][clouds] - gaussians.covariances.slogdet()[1]
    emptiness = repeatable.totals(clouds, shares * (shares.log() + log_volumes / 2))
    return ((spanned >= min(2, len(centers))) & (emptiness < width / 2))[clouds]
