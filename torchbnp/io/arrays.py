"""Turning what users pass as data into checked tensors."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbnp.errors import DataError
from torchbnp.kernels import devices, sparse

SKIP_ADVICE = "on the command line, data.bad_rows=skip goes on without such rows"
GAP_ADVICE = 'a mixture learns around gaps with missing="marginalize" (model.missing=marginalize)'


def are_accidents(n_bad: int, n_rows: int) -> bool:
    """Whether so few rows are bad that skipping them can be advised. More would be a whole kind of row."""
    return n_bad <= max(3, n_rows // 50)


def advice(is_gap: bool, n_bad: int, n_rows: int) -> str:
    """How to go on, when this many rows have such a cell in one column."""
    if are_accidents(n_bad, n_rows):
        return f"{GAP_ADVICE}; {SKIP_ADVICE}" if is_gap else SKIP_ADVICE
    remedy = GAP_ADVICE if is_gap else "mend them"
    return f"{n_bad:,} of {n_rows:,} rows have such a cell, so {remedy}, or leave the column out (data.ignore)"


def is_instance(value: object, module: str, name: str) -> bool:
    # A user who holds such an object has imported its library, so we never need to.
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def is_scipy_sparse(value: object) -> bool:
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(value))


def is_matrix(value: object) -> bool:
    """Whether ``value`` is one block of rows, as opposed to a collection of batches."""
    if isinstance(value, Tensor) or is_scipy_sparse(value) or hasattr(value, "__array__"):
        return True
    if not isinstance(value, list | tuple):
        return False
    first = value[0] if value else 0
    if isinstance(first, Mapping):
        return False
    if isinstance(first, list | tuple):
        return not first or not hasattr(first[0], "__len__") or isinstance(first[0], str)
    return getattr(first, "ndim", 0) < 2


def first_item(batch: Any) -> Any:
    """The data of a batch such as ``(x, y)``."""
    return batch[0] if isinstance(batch, list | tuple) and not is_matrix(batch) else batch


class _Unlocked:
    """A read-only array's memory, declared writable since torch knows no other kind. We never write to users' rows."""

    def __init__(self, array: np.ndarray):
        self._array = array  # keeps the mapping open
        self.__array_interface__ = {**array.__array_interface__, "data": (array.ctypes.data, False)}


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    return isinstance(array, np.memmap)


def _from_numpy(array: np.ndarray, what: str) -> Tensor:
    if array.dtype.kind == "c":
        raise DataError(f"{what} is complex; real numbers are needed")
    if array.dtype.kind in "MmSUV":
        raise DataError(f"{what} holds {array.dtype} values; numbers are needed")
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(np.float64), np.nan)
    if array.dtype.kind == "O" or array.dtype.itemsize > 8 or (array.dtype.kind == "u" and array.dtype.itemsize > 1):
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise DataError(f"{what} holds something that is not a number: {error}") from error
    if not array.flags.writeable and array.flags.aligned and _is_mapped(array):
        array = np.asarray(_Unlocked(array))
    if not (array.dtype.isnative and array.flags.writeable and min(array.strides, default=0) >= 0):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def as_tensor(value: Any, what: str = "the data") -> Tensor:
    """A tensor, dense or CSR, that shares memory with ``value`` where it can."""
    if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
        if len({item.shape for item in value}) > 1:
            raise DataError(f"the rows of {what} differ in length")
        value = torch.stack(list(value))
    if isinstance(value, Tensor):
        if value.is_complex():
            raise DataError(f"{what} is complex; real numbers are needed")
        if not devices.has_float64(value.device):
            value = value.cpu()  # models are in float64, so they learn and answer on the CPU
        return sparse.to_csr(value) if sparse.is_sparse(value) and value.ndim == 2 else value
    if is_scipy_sparse(value) and value.ndim == 2:
        matrix = value.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        offsets, columns = (torch.from_numpy(index.astype(np.int64)) for index in (matrix.indptr, matrix.indices))
        return sparse.csr(offsets, columns, _from_numpy(matrix.data, what), matrix.shape)
    if is_instance(value, "pandas", "DataFrame"):
        for name, dtype in value.dtypes.items():
            if dtype.kind not in "biuf" and len(value):
                raise DataError(f"column {name!r} holds {dtype} values, not numbers; drop it or encode it")
        single = all(dtype == np.float32 for dtype in value.dtypes)
        value = value.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        raise DataError(f"the rows of {what} differ in length") from error
    return _from_numpy(array, what)


def as_matrix(value: Any, width: int = 0, first_row: int = 0, missing: bool = False) -> Tensor:
    """(N, D) finite rows, or with ``missing`` also NaN. ``width`` is D if known; rows count from ``first_row``."""
    x = as_tensor(first_item(value))
    if x.ndim == 1 and not len(x):
        x = x.view(0, width)
    if x.ndim != 2:
        hint = {1: "; use x[:, None] for one column or x[None] for one row"}.get(x.ndim, "; flatten each row first")
        raise DataError(f"the data must have shape (rows, columns), but has shape {tuple(x.shape)}{hint}")
    if not x.shape[0]:
        return x
    if not x.shape[1]:
        raise DataError("the data has no columns")
    if width and x.shape[1] != width:
        raise DataError(f"row {first_row} has {x.shape[1]} columns, but the model's width is {width}")
    bad = first_bad(x, missing)
    if bad is not None:
        raise DataError(f"row {first_row + bad[0]}, column {bad[1]} is {bad[2]}")
    return x


def first_bad(x: Tensor, missing: bool) -> tuple[int, int, str] | None:
    """The row and column of the first value that is infinite, or unless ``missing`` NaN, and what to say of it."""
    values = (x.values() if sparse.is_sparse(x) else x).detach()
    if not values.is_floating_point() or math.isfinite(values.sum()):
        return None
    bad = values.isinf() if missing else ~values.isfinite()
    if not bad.any():
        return None
    row, column, number = sparse.first_marked(x, bad)
    is_gap = number != number
    n_bad = int(bad[x.col_indices() == column].sum() if sparse.is_sparse(x) else bad[:, column].sum())
    return row, column, f"{'NaN' if is_gap else 'infinite'}; {advice(is_gap, n_bad, x.shape[0])}"


def as_weights(value: Any, rows: int | None = None) -> Tensor:
    """(N,) finite float64 weights, none negative."""
    weights = as_tensor(value, "sample_weight").detach().double()
    if weights.ndim != 1 or (rows is not None and len(weights) != rows):
        wanted = "one weight a row" if rows is None else f"one weight for each of the {rows} rows"
        raise DataError(f"sample_weight must hold {wanted}, but has shape {tuple(weights.shape)}")
    bad = ~(weights.isfinite() & (weights >= 0))
    if bad.any():
        row, _, number = sparse.first_marked(weights[:, None], bad)
        shown = "NaN" if number != number else f"{number:g}"
        raise DataError(f"sample_weight of row {row} is {shown}; weights must be finite and not negative")
    return weights
