"""Gaussian components with independent columns."""

from torch import Tensor

from torchbnp.families.axis_aligned import AxisAligned


class DiagonalGaussian(AxisAligned):
    """Each column has its own variance v ~ InverseGamma(dof / 2, scale / 2) and mean mu ~ N(mean, v / kappa).

    Values are in the data's units. One that is given stays fixed. Left out, ``dof`` is 3 and the others are learned.

    Args:
        mean, scale: a number or (D,).
        kappa, dof: positive numbers.
    """

    def _pool(self, values: Tensor) -> Tensor:
        return values
