"""From a posterior to its cluster tree, for either engine."""

import numpy as np
from torch import Tensor

from torchbnp.clusters.hierarchy import Hierarchy
from torchbnp.clusters.linkage import Tree
from torchbnp.engines.base import Engine
from torchbnp.posterior.mixture import Mixture


def build_hierarchy(posterior: Mixture, engine: Engine) -> Hierarchy:
    """The tree, its levels and its automatic cut.

    A component of outliers is far from all others, and would take the top of the tree for itself. So the
    tree is built without those, and each then joins the component that scores its rows best.
    """
    apart = _set_apart(posterior, engine)
    if not apart.any():
        return _of_inliers(posterior, engine)
    inliers = posterior.only(~apart)
    hierarchy = _of_inliers(inliers, engine)
    homes = engine.homes(inliers, posterior.statistics[apart]).cpu().numpy()

    outlying = apart.cpu().numpy().copy()
    kept = np.flatnonzero(~outlying)
    first_joins = np.stack([kept[homes], np.flatnonzero(outlying)], 1)
    joins = np.concatenate([first_joins, kept[hierarchy.tree.joins]])
    outlying[kept] = hierarchy.outlying
    placement = hierarchy.placement and hierarchy.placement._replace(positions=kept)
    return hierarchy._replace(tree=Tree(joins), outlying=outlying, placement=placement)


def _of_inliers(posterior: Mixture, engine: Engine) -> Hierarchy:
    if posterior.size == 1:
        return Hierarchy(Tree(np.zeros((0, 2), dtype=np.int64)), 1, [1], np.zeros(1, bool))
    return engine.hierarchy(posterior)


def _set_apart(posterior: Mixture, engine: Engine) -> Tensor:
    """A (K,) mask of the components that are empty or remote."""
    counts = posterior.counts
    empty = counts <= 1e-12 * counts.max()
    if empty.any():
        return empty.masked_scatter(~empty, _set_apart(posterior.only(~empty), engine))
    if posterior.size == 1:
        return empty
    return engine.remote(posterior)
