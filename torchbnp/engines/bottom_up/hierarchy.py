"""The cluster tree of round components, and its automatic cut."""

import numpy as np
import torch
from torch import Tensor

from torchbnp.clusters import contacts, levels, outliers
from torchbnp.clusters.contacts import Near
from torchbnp.clusters.hierarchy import Hierarchy
from torchbnp.engines.bottom_up import geometry
from torchbnp.families.sphere import Sphere
from torchbnp.kernels import neighbors
from torchbnp.posterior.mixture import Mixture

# Neighbouring pieces of one cluster lie up to this many times further apart than it takes to stay unmerged.
_PIECES = 2.0
# Rows that are closer than this share of the usual spread are near copies, and count as fewer.
_TIGHTEST = 0.25
_HEIGHT = 0.5  # of the constant column of ``_directions``, in mean distances from the centre
# Standard deviations between components that have a valley between them. Slices of an even density
# are 3.5 apart, and the deviation is known to an eighth.
_APART = 5.0


def build(posterior: Mixture) -> Hierarchy:
    """The best level of the tree, unless the islands between valleys score as well or no level beats chance.

    Thousands of distinct clusters may fall into a few families, which would otherwise score higher.
    """
    sphere = geometry.sphere_of(posterior)
    means, counts, scatters = geometry.as_items(posterior, sphere, posterior.statistics)
    sizes = torch.minimum(counts, 1 + scatters / (_TIGHTEST * sphere.spread))
    points = _directions(means, sizes)
    near = contacts.nearest(points)
    noise = len(sizes) ** -0.5
    silhouettes = levels.Silhouettes(points, sizes, near.distances[:, 0])
    chance = levels.by_chance(means, sizes, _directions)

    def gap(groups: np.ndarray) -> float:
        return silhouettes(groups) - chance(int(groups.max()) + 1)

    nearest = near.positions[:, :1]
    to_nearest = neighbors.distances(means, means, nearest)[:, 0]
    weak = _piece_distances(sphere, sizes, sizes[nearest[:, 0]]) >= to_nearest
    islands = _islands(means, counts, near, sphere.spread, posterior.residuals)
    islands, outlying = outliers.absorb_tiny(islands, counts.cpu().numpy(), near, weak.cpu().numpy())
    count = int(islands.max()) + 1
    within = near.distances[:, 0] * (_piece_distances(sphere, sizes, sizes) / to_nearest).clamp_max(1)
    gap_of_islands = levels.Silhouettes(points, sizes, within)(islands) - chance(count)

    tree = contacts.grow(points, sizes, near)
    gaps = levels.scan(tree, gap)
    if max(gaps.values()) > max(noise, gap_of_islands):
        count = levels.best(gaps, noise)
        outlying = np.zeros_like(outlying)
    elif count < len(sizes):
        tree = contacts.grow(points, sizes, near, islands)
        gaps = levels.scan(tree, gap)
    return Hierarchy(tree, count, levels.choose(gaps, count, noise), outlying)


def _directions(means: Tensor, sizes: Tensor) -> Tensor:
    """The components as points on a sphere.

    In many columns a component at the centre is near to all others, and on the sphere none is. One more
    column, which is constant, keeps apart the clusters that lie along one ray.
    """
    shares = (sizes / sizes.sum()).float()
    centered = means - shares @ means
    height = _HEIGHT * float(shares @ centered.norm(dim=1))
    return torch.nn.functional.normalize(torch.nn.functional.pad(centered, (0, 1), value=height))


def _piece_distances(sphere: Sphere, sizes: Tensor, other_sizes: Tensor) -> Tensor:
    """The (K,) squared distances at which pieces of these sizes may still be of one cluster."""
    pair = 1 / (1 / sizes + 1 / other_sizes)
    return _PIECES * sphere.spread * (1 + (pair / sphere.kappa).log1p()) / pair


def _islands(means: Tensor, counts: Tensor, near: Near, spread: float, sketch: Tensor) -> np.ndarray:
    """For each component, its set of components that no valley of the density separates: (K,).

    The (M, d) ``sketch`` shows how far rows spread in each direction. If they were taken to spread
    alike in all, a long cloud would never be one cluster.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    distances = neighbors.distances(means, means, near.positions)
    sketched = means @ sketch.float().T
    shares = neighbors.distances(sketched, sketched, near.positions)
    shares = shares / (distances * sketch.square().sum()).clamp_min(1e-30)
    variances = spread * shares.clamp_min(1 / means.shape[1])
    # The means of few rows lie apart by their own errors.
    apart = distances - spread * (1 / counts[:, None] + 1 / counts[near.positions])
    first, slots = (apart < _APART**2 * variances).nonzero().T
    # SciPy 1.11 gives wrong components for 64-bit indices.
    ends = first.int().cpu().numpy(), near.positions[first, slots].int().cpu().numpy()
    links = coo_array((np.ones(len(first)), ends), (len(means), len(means)))
    return connected_components(links, directed=False)[1]
