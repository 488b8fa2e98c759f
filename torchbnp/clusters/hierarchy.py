"""All that an engine says about how components group into clusters."""

from typing import NamedTuple

import numpy as np

from torchbnp.clusters.linkage import Tree


class Hierarchy(NamedTuple):
    tree: Tree
    automatic: int  # the number of clusters at the automatic cut
    levels: list[int]
    outlying: np.ndarray  # (K,) the components that hold outliers, each of which is labelled as a neighbour is
    scores: dict[int, float] | None = None  # of the counts of clusters that were tried; higher is better
