"""Gaussian components for wide data."""

import math

from torch import Tensor

from torchbnp._checks import whole
from torchbnp.families.base import Sample
from torchbnp.families.continuous import Continuous, wide_units
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.projection import Projection
from torchbnp.kernels import directions


class ProjectedGaussian(Projection):
    """A full Gaussian on the data's ``rank`` main directions, times one round Gaussian on all the others.

    The directions are those of the first rows seen. All components share the density off them, so the result is a
    density over the whole input space that takes K rank² + D rank numbers.

    Args:
        rank: the number of directions. None takes the root of the number of rows, and at most 32.
    """

    _most_directions = 32

    _can_narrow_one_column = False

    def __init__(self, rank: int | None = None):
        super().__init__(Gaussian())
        self.rank = None if rank is None else whole("rank", rank)

    def _units(self, spread: Tensor) -> Tensor:
        return wide_units(spread)

    def _rank(self, sample: Sample) -> int:
        width = sample.x.shape[1]
        if (self.rank or 1) >= width:
            raise ValueError(f"rank must be below the {width} columns; use Gaussian() to keep them all")
        if self.rank is not None:
            return self.rank
        return min(self._most_directions, width - 1, math.ceil(math.sqrt(sample.expected_rows)))

    def calibrate(self, sample: Sample) -> None:
        self._set_frame(sample)
        rows = Continuous.encode(self, sample.x)
        self.basis = directions.principal(rows, sample.weights, self._rank(sample), sample.total)
        self.head.calibrate(sample._replace(x=rows @ self.basis))
        # Until ``adapt`` has enough rows to say how much is left over, all of the data's variance stands in.
        total = sample.mean(rows.square()).mean()
        self.variance = total + self.jitter.mean() + (total == 0)
