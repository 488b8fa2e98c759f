"""The choice of a Gaussian family by the shape of the data, and what stands in for it until there are rows."""

import logging

from torch import Tensor

from torchbnp.families.base import Family, Sample
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.tied_gaussian import TiedGaussian
from torchbnp.kernels import sparse

_ALWAYS_FULL = 16  # columns
_NEVER_FULL = 32
_ROWS_PER_COLUMN = 10


class _Unchosen(Gaussian):
    """Stands for "auto" until there are rows, and so lets sparse ones in."""

    def _get_name(self) -> str:
        return "auto"

    @property
    def _title(self) -> str:
        return "the default likelihood"

    def check(self, x: Tensor, first_row: int = 0) -> None:
        if not sparse.is_sparse(x):
            super().check(x, first_row)


def choose_gaussian(sample: Sample) -> Family:
    """Full covariances where there are few columns and rows enough, and otherwise many small round components."""
    width = sample.x.shape[1]
    rows_enough = sample.expected_rows >= _ROWS_PER_COLUMN * width
    full = width <= _ALWAYS_FULL or (width <= _NEVER_FULL and rows_enough)
    family = Gaussian() if full else TiedGaussian()
    logging.getLogger("torchbnp").info("likelihood='auto' picked %s for %d columns", type(family).__name__, width)
    return family
