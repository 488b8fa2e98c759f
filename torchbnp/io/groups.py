"""Group names as numbers that agree on every rank."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbnp.errors import DataError


def group_codes(names: Any, rows: int) -> tuple[Tensor, Tensor]:
    """For each of ``rows`` names: its place among the sorted names, and a hash of it. Both are (rows,)."""
    values = np.asarray(names.cpu() if isinstance(names, Tensor) else names)
    if values.shape != (rows,):
        raise DataError(f"group_ids must hold one id for each of the {rows} rows, but has shape {values.shape}")
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise DataError(f"the group id of row {int(np.isnan(values).argmax())} is NaN")
    distinct, places = np.unique(values.astype(str) if values.dtype.kind == "O" else values, return_inverse=True)
    hashes = [int.from_bytes(hashlib.sha256(str(name).encode()).digest()[:7], "little") for name in distinct.tolist()]
    return torch.as_tensor(places), torch.tensor(hashes, dtype=torch.int64)[torch.as_tensor(places)]
