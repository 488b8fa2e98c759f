"""How a family describes itself to the compiled scans. This file does not import Numba."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.kernels import sparse

# The layouts of a state, with P = D + 1 and G groups of columns. A constant is filled in by the scan.
CHOLESKY = 0  # dof, constant, and the P x P lower factor of the natural matrix; rows begin with a 1
AXIS_ALIGNED = 1  # dof, constant, kappa, D means and G scales
MULTINOMIAL = 2  # the total concentration, and V concentrations
BERNOULLI = 3  # the count, constant, and D pseudo-counts of ones; ``shared`` is the prior's ones plus zeros


class ScanForm(NamedTuple):
    kind: int
    rows: Tensor  # (N, any), dense or CSR
    states: Tensor  # (K, any) one for each row of the statistics that were given
    shared: Tensor  # (any,)
    offset: Tensor | float = 0.0  # (N,) the part of the log predictive density that is the same for all components

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The rows' offsets, columns (empty if dense) and values, then the states and ``shared``."""
        rows = sparse.to_csr(self.rows) if self.kind in (MULTINOMIAL, BERNOULLI) else self.rows
        if sparse.is_sparse(rows):
            triple = rows.crow_indices(), rows.col_indices(), rows.values()
        else:
            triple = torch.arange(len(rows) + 1) * rows.shape[1], torch.arange(0), rows.flatten()
        a, b, c, d, e = (part.cpu().contiguous().numpy() for part in (*triple, self.states.clone(), self.shared))
        return a, b, c, d, e
