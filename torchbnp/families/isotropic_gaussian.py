"""Round Gaussian components."""

from torch import Tensor

from torchbnp.families.axis_aligned import AxisAligned


class IsotropicGaussian(AxisAligned):
    """All columns share a variance v ~ InverseGamma(dof / 2, scale / 2), and the mean is mu ~ N(mean, v I / kappa).

    Values are in the data's units. One that is given stays fixed. Left out, ``dof`` is 3 and the others are learned.

    Args:
        mean: a number or (D,).
        kappa, scale, dof: positive numbers.
    """

    _can_narrow_one_column = False

    def _units(self, spread: Tensor) -> Tensor:
        return spread.square().mean().sqrt().repeat(len(spread))

    def _pool(self, values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True)
