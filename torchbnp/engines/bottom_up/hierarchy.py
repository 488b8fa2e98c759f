"""The cluster tree of round components, and its automatic cut."""

import numpy as np
import torch
from torch import Tensor

from torchbnp.clusters import contacts, levels, outliers
from torchbnp.clusters.contacts import Near
from torchbnp.clusters.hierarchy import Hierarchy, Placement
from torchbnp.engines.bottom_up import geometry
from torchbnp.families.sphere import Sphere
from torchbnp.kernels import directions, neighbors
from torchbnp.posterior.mixture import Mixture

# Neighbouring pieces of one cluster lie up to this many times further apart than it takes to stay unmerged.
_PIECES = 2.0
# Rows that are closer than this share of the usual spread are near copies, and count as fewer.
_TIGHTEST = 0.25
_HEIGHT = 0.5  # of the constant column of ``_directions``, in mean distances from the centre
# Standard deviations between components that have a valley between them. Slices of an even density
# are 3.5 apart, and the deviation is known to an eighth.
_APART = 5.0
_EMPHASIZED_DIRECTIONS = 64
_EMPHASIS = 0.3  # the power of its variance by which a direction is stretched
# Scores, in units of their noise, that show a level to be no accident and to be certain.
_ABOVE_CHANCE = 1.25
_BEYOND_DOUBT = 3.0
_NEAR_COPIES = 4.0  # times as far apart as the islands, in squared distance
_ISLAND_ROWS = 5.0


def build(posterior: Mixture) -> Hierarchy:
    """Join the components by their contacts, score the levels of that tree, and choose among those and the islands."""
    sphere = geometry.sphere_of(posterior)
    means, counts, scatters = geometry.as_items(posterior, sphere, posterior.statistics)
    sizes = torch.minimum(counts, 1 + scatters / (_TIGHTEST * sphere.spread))
    emphasized = _emphasized(means, sizes)
    points = _directions(emphasized, sizes)
    near = contacts.nearest(points)
    silhouettes = levels.Silhouettes(points, sizes, near.distances[:, 0])
    chance = levels.by_chance(emphasized, sizes, _directions)

    def gap(groups: np.ndarray) -> float:
        return silhouettes(groups) - chance(int(groups.max()) + 1)

    tree = contacts.grow(points, sizes, near)
    gaps = levels.scan(tree, gap)
    # Stretches of a chain of overlapping rows have good silhouettes, but lose their contacts along the chain.
    graph = contacts.contacts(near, sizes)
    scores = {count: score * graph.share_within(tree.groups(count)) ** 0.5 for count, score in gaps.items()}
    count = levels.best(scores, _independence(means, sizes, sphere.spread))
    count = levels.climb(tree, gap, gaps, count)
    noise = len(sizes) ** -0.5

    # Where each cluster is one component, its silhouette rests on how far apart its pieces would have been.
    nearest = near.positions[:, :1]
    to_nearest = neighbors.distances(means, means, nearest)[:, 0]
    weak = _piece_distances(sphere, sizes, sizes[nearest[:, 0]]) >= to_nearest
    islands = _islands(means, counts, near, sphere.spread, posterior.residuals)
    islands, outlying = outliers.absorb_tiny(islands, counts.cpu().numpy(), near, weak.cpu().numpy())
    island_count = int(islands.max()) + 1
    within = near.distances[:, 0] * (_piece_distances(sphere, sizes, sizes) / to_nearest).clamp_max(1)
    of_islands = levels.Silhouettes(points, sizes, within).separation(islands)
    island_gap = of_islands.silhouette - chance(island_count)

    highest = max(gaps.values())
    if island_gap >= highest:
        # Bursts of near copies are islands too, but close ones, inside clusters that are beyond doubt.
        margin = silhouettes.separation(tree.groups(count)).margin
        use_islands = gaps[count] < _BEYOND_DOUBT * noise or margin < _NEAR_COPIES * of_islands.margin
    else:
        # A few rows can be an island by chance, but many cannot.
        use_islands = highest < _ABOVE_CHANCE * noise and float(counts.sum()) >= _ISLAND_ROWS * island_count
    if not use_islands:
        outlying = np.zeros_like(outlying)
    elif island_count < len(sizes):
        tree = contacts.grow(points, sizes, near, islands)
        gaps = levels.scan(tree, gap)
    if island_count > 1 and (use_islands or island_count == len(sizes)):
        gaps[island_count] = island_gap
    if use_islands:
        count = island_count
    placement = Placement(np.arange(len(sizes)), points, sizes, islands if use_islands else None)
    if count == 1:
        return Hierarchy(tree, 1, levels.choose(gaps, 1, noise), outlying, gaps, placement)
    coarse = levels.widest(tree, silhouettes)
    return Hierarchy(tree, count, levels.choose(gaps, count, noise / 2, coarse), outlying, gaps, placement)


def _independence(means: Tensor, sizes: Tensor, spread: float) -> float:
    """1, or less if the usual component is so tight, beside the spread of the means, that it holds near copies."""
    shares = (sizes / sizes.sum()).float()
    between = float(shares @ (means - shares @ means).square().sum(1))
    return spread / max(spread, _TIGHTEST * between)


def _emphasized(means: Tensor, sizes: Tensor) -> Tensor:
    """The (K, d) means, stretched along the directions in which they differ most.

    Clusters differ along few directions, while the error in a mean of few rows points every way.
    """
    shares = (sizes / sizes.sum()).float()
    centered = means - shares @ means
    weighted = centered * shares.sqrt()[:, None]
    basis = directions.rough_span(weighted, min(_EMPHASIZED_DIRECTIONS, *means.shape))
    projected = weighted @ basis
    variances, turn = torch.linalg.eigh(projected.T @ projected)
    variances = variances.clamp_min(0) + (weighted.square().sum() / means.shape[1]).clamp_min(1e-30)
    axes = basis @ turn
    return torch.addmm(centered, centered @ axes * ((variances / variances[0]) ** _EMPHASIS - 1), axes.T)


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
