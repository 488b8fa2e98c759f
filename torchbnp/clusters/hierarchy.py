"""The tree of a posterior's components, its levels and its automatic cut.

Figures here and in the rest of this package are ARIs of cases in ``benchmarks/heuristics.py``, without and with a rule.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.clusters import contacts, levels, outliers, valleys
from torchbnp.clusters.linkage import Tree
from torchbnp.families.sphere import Sphere
from torchbnp.kernels import blocks as chunks
from torchbnp.kernels import neighbors
from torchbnp.posterior.mixture import Mixture

# Neighbouring pieces of one cluster lie up to about this many times further apart than it takes to stay unmerged.
# Without that, rectified noise has 0.5, not 1; and 1,000 clusters have 0.11, not 1, since their families score higher.
_PIECES = 2.0
# Rows that are closer than this share of the usual spread count as fewer. Else news20 with copies has 0.17, not 0.39.
_TIGHTEST = 0.25
_HEIGHT = 0.5  # of the constant column of ``_directions``, in mean distances from the centre


class Hierarchy(NamedTuple):
    tree: Tree
    automatic: int  # the number of clusters at the automatic cut
    levels: list[int]
    outlying: np.ndarray  # (K,) the components that hold outliers, each of which is labelled as a neighbour is


def _directions(means: Tensor, sizes: Tensor) -> Tensor:
    """Points on a sphere, where no component is near to all others as those at the centre are in many columns.

    The means themselves give satimage 0.26, not 0.57. One more column, which is constant, keeps clusters that lie along
    one ray apart; without it mnist_pca50 has 0.62, not 0.68.
    """
    shares = (sizes / sizes.sum()).float()
    centered = means - shares @ means
    height = _HEIGHT * float(shares @ centered.norm(dim=1))
    return torch.nn.functional.normalize(torch.nn.functional.pad(centered, (0, 1), value=height))


def _of_spheres(posterior: Mixture, sphere: Sphere) -> Hierarchy:
    """The best level of the tree, unless the blocks between valleys score as well, or no level beats chance.

    Without the blocks as rivals, 1,000 clusters have 0.11, not 1.
    """
    (means, scatters), counts = posterior.family.centers(posterior.statistics), posterior.counts
    sizes = torch.minimum(counts, 1 + scatters / (_TIGHTEST * sphere.spread))
    means = (means - sphere.mean).float()
    points = _directions(means, sizes)
    near, noise = contacts.nearest(points), len(sizes) ** -0.5
    silhouettes = levels.Silhouettes(points, sizes, near.distances[:, 0])
    chance = levels.by_chance(means, sizes, _directions)

    def gap(groups: np.ndarray) -> float:
        return silhouettes(groups) - chance(int(groups.max()) + 1)

    def as_piece(other: Tensor) -> Tensor:
        """How far a fellow piece of ``other`` rows could lie, as a share of the distance to the nearest neighbour."""
        pair = 1 / (1 / sizes + 1 / other)
        return (_PIECES * sphere.spread * (1 + (pair / sphere.kappa).log1p()) / pair / apart).clamp_max(1)

    apart = neighbors.distances(means, means, near.positions[:, :1])[:, 0]
    weak = (as_piece(sizes[near.positions[:, 0]]) == 1).cpu().numpy()
    blocks = valleys.among_spheres(means, counts, near, sphere.spread, posterior.residuals)
    blocks, crumbs = outliers.crumbs(blocks, counts.cpu().numpy(), near, weak)
    count = int(blocks.max()) + 1
    gap_of_blocks = levels.Silhouettes(points, sizes, near.distances[:, 0] * as_piece(sizes))(blocks) - chance(count)

    tree = contacts.grow(points, sizes, near)
    gaps = levels.scan(tree, gap)
    if max(gaps.values()) > max(noise, gap_of_blocks):
        count, crumbs = levels.best(gaps, noise), np.zeros_like(crumbs)
    elif count < len(sizes):
        tree = contacts.grow(points, sizes, near, blocks)
        gaps = levels.scan(tree, gap)
    return Hierarchy(tree, count, levels.choose(gaps, count, noise), crumbs)


def _of_others(posterior: Mixture) -> Hierarchy:
    """The blocks between valleys, with levels above and below them."""
    counts, (blocks, points, near) = posterior.counts, valleys.of_gaussians(posterior)
    blocks, crumbs = outliers.crumbs(blocks, counts.cpu().numpy(), near, np.zeros(len(blocks), bool))
    tree, count = contacts.grow(points, counts, near, blocks), int(blocks.max()) + 1
    silhouettes = levels.Silhouettes(points, counts, contacts.nearest(points).distances[:, 0])
    return Hierarchy(
        tree, count, levels.choose(levels.scan(tree, silhouettes) if count > 1 else {}, count, 0.0), crumbs
    )


def _of_inliers(posterior: Mixture) -> Hierarchy:
    if posterior.size == 1:
        return Hierarchy(Tree(np.zeros((0, 2), dtype=np.int64)), 1, [1], np.zeros(1, bool))
    sphere = posterior.family.sphere()
    return _of_others(posterior) if sphere is None else _of_spheres(posterior, sphere)


def build(posterior: Mixture) -> Hierarchy:
    """Components that are set apart as outliers join first, each the one that scores its rows best.

    With them in the tree, banking77 with ten cells of -99999 has 0.29, not 0.55.
    """
    apart = outliers.set_apart(posterior)
    if not apart.any():
        return _of_inliers(posterior)
    rest, theirs = posterior.fork(), posterior.statistics[apart]
    rest.keep(~apart)
    found, coefficients = _of_inliers(rest), rest.family.expected(rest.statistics)
    homes = torch.cat([(theirs[at] @ coefficients.T).argmax(1) for at in chunks.slices(len(theirs), rest.size)])
    outlying = apart.cpu().numpy().copy()
    kept, first = np.flatnonzero(~outlying), np.flatnonzero(outlying)
    outlying[kept] = found.outlying
    joins = np.concatenate([np.stack([kept[homes.cpu().numpy()], first], 1), kept[found.tree.joins]])
    return found._replace(tree=Tree(joins), outlying=outlying)
