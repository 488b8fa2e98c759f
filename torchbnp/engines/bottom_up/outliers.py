"""Which round components hold outliers."""

from torch import Tensor

from torchbnp.clusters.outliers import DIFFUSE, TINY_SHARE, is_large, is_tiny, unless_many
from torchbnp.engines.bottom_up import geometry
from torchbnp.kernels import neighbors
from torchbnp.posterior.mixture import Mixture


def remote(posterior: Mixture) -> Tensor:
    """A (K,) mask of single rows, of diffuse components, and of tiny ones that are unusually far from all others."""
    sphere = geometry.sphere_of(posterior)
    means, counts, scatters = geometry.as_items(posterior, sphere, posterior.statistics)
    spreads = scatters / counts
    from_center = means.square().sum(1)
    from_nearest = neighbors.distances(means, means, neighbors.among(means, 1))[:, 0]
    # Outliers that lie together have each other for neighbours, so they are measured from the centre too.
    far = is_large(spreads + from_nearest + sphere.spread, counts) | is_large(spreads + from_center, counts)
    diffuse = (spreads > DIFFUSE * sphere.spread) & (spreads > from_center)
    noise = unless_many((far & is_tiny(counts, float(counts.sum()))) | diffuse, counts)
    single = (counts < 1.5) & (scatters < 1e-6 * sphere.spread)
    return noise if (noise | single).all() else noise | single


def novelty_margin(posterior: Mixture, outlying: Tensor) -> float:
    """Where many of the clusters' own rows have a component to themselves, a near miss means nothing."""
    counts = posterior.counts[~outlying]
    if counts[counts < 1.5].sum() > TINY_SHARE * counts.sum():
        return len(geometry.sphere_of(posterior).mean) / 2
    return 0.0
