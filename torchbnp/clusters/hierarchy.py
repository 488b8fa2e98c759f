"""All that an engine says about how components group into clusters."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchbnp.clusters.linkage import Tree


class Placement(NamedTuple):
    """What the tree of M of the components was grown from."""

    positions: np.ndarray  # (M,) among all components
    points: Tensor  # (M, d)
    sizes: Tensor  # (M,)
    islands: np.ndarray | None  # (M,) if those came first


class Hierarchy(NamedTuple):
    tree: Tree
    automatic: int  # the number of clusters at the automatic cut
    levels: list[int]
    outlying: np.ndarray  # (K,) the components that hold outliers, each of which is labelled as a neighbour is
    scores: dict[int, float] | None = None  # of the counts of clusters that were tried; higher is better
    placement: Placement | None = None

    @property
    def by_valleys(self) -> bool:
        """Whether ``automatic`` counts the islands between valleys of the density."""
        return self.placement is None or self.placement.islands is not None
