"""What ``likelihood="auto"`` picks."""

import logging

from torchbnp.families.base import Family, Sample
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.projected_gaussian import ProjectedGaussian

_ALWAYS_FULL, _NEVER_FULL = 16, 64  # columns
_ROWS_PER_COLUMN = 10


def choose_gaussian(sample: Sample) -> Family:
    """Full covariances where there are rows enough to learn them, and otherwise full ones on the main directions.

    Diagonal and round components are never picked: on correlated columns they need many times more components,
    and those no longer follow the clusters.
    """
    width, rows = sample.x.shape[1], sample.expected_rows
    full = width <= _ALWAYS_FULL or (width <= _NEVER_FULL and rows >= _ROWS_PER_COLUMN * width)
    family = Gaussian() if full else ProjectedGaussian()
    logging.getLogger("torchbnp").info("likelihood='auto' picked %s for %d columns", type(family).__name__, width)
    return family
