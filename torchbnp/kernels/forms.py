"""How a family describes itself to the compiled scans. This file does not import Numba."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.kernels import sparse

# The layouts of a state, with P = D + 1 and G groups of columns. A constant is filled in by the
# scan. For the Gaussians, ``shared`` is the variance that a row's rounding adds to each of the P
# columns or G groups.
CHOLESKY = 0  # dof, constant, room for a P x P factor, and the natural matrix; rows begin with a 1
AXIS_ALIGNED = 1  # dof, constant, kappa, D means and G scales
MULTINOMIAL = 2  # the total concentration, and V concentrations
# The count, constant, and D pseudo-counts of ones. ``shared`` is the prior's ones plus zeros.
BERNOULLI = 3
NO_COLUMNS = 4  # nothing
# Added to a Gaussian's kind, for H amounts and V variables with L levels beside it. A state goes on
# with H axis-aligned ones, V totals and L pseudo-counts; a row with H amounts or NaN, and V levels
# or -1. ``shared`` is H variances, the Gaussian's, and V, L and H.
MIXED = 8


def as_array(tensor: Tensor) -> np.ndarray:
    """A contiguous array for a compiled scan. It shares a contiguous CPU tensor's memory."""
    return tensor.cpu().contiguous().numpy()


class ScanForm(NamedTuple):
    kind: int
    rows: Tensor  # (N, any), dense or CSR
    states: Tensor  # (K, any) one for each row of the statistics that were given
    shared: Tensor  # (any,)
    # (N,) the part of the log predictive density that is the same for all components.
    offset: Tensor | float = 0.0

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The rows' offsets, columns (empty if dense) and values, the states, and ``shared``."""
        rows = self.rows
        if self.kind in (MULTINOMIAL, BERNOULLI):
            rows = sparse.to_csr(rows)
        if sparse.is_sparse(rows):
            offsets = rows.crow_indices()
            columns = rows.col_indices()
            values = rows.values()
        else:
            offsets = torch.arange(len(rows) + 1) * rows.shape[1]
            columns = torch.arange(0)
            values = rows.flatten()
        states = self.states.clone()  # the scans write to them
        return (
            as_array(offsets),
            as_array(columns),
            as_array(values),
            as_array(states),
            as_array(self.shared),
        )
