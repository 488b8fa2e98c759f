"""Row operations that treat dense and compressed-sparse-row matrices alike."""

import functools
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor


@functools.cache
def _spend_beta_warning() -> None:
    # torch warns once a process that CSR support is in beta, which users can do nothing about.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.zeros(1, 1).to_sparse_csr()


def csr(offsets: Tensor, columns: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    """A CSR matrix from indices that are known to be valid."""
    _spend_beta_warning()
    return torch.sparse_csr_tensor(offsets, columns, values, tuple(shape), check_invariants=False)


def to_csr(x: Tensor) -> Tensor:
    """``x``, dense or of any sparse layout, as a CSR matrix."""
    _spend_beta_warning()
    if x.is_sparse_csr:
        return x
    if is_sparse(x):
        x = x.to_sparse_coo().coalesce()
    return x.to_sparse_csr()


def is_sparse(x: Tensor) -> bool:
    return x.layout != torch.strided


def offsets_of(lengths: Tensor) -> Tensor:
    """The (N + 1,) starts of consecutive runs with these (N,) lengths."""
    return torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])


def row_of_values(x: Tensor) -> Tensor:
    """The row of each stored value of a CSR matrix."""
    return torch.repeat_interleave(x.crow_indices().diff())


def with_values(x: Tensor, values: Tensor) -> Tensor:
    """A CSR matrix with the pattern of ``x`` and other values."""
    return csr(x.crow_indices(), x.col_indices(), values, x.shape)


def row_sums(x: Tensor) -> Tensor:
    """(N, D) to (N,)."""
    if not is_sparse(x):
        return x.sum(1)
    return x.values().new_zeros(x.shape[0]).index_add(0, row_of_values(x), x.values())


def take(x: Tensor, index: Tensor | slice) -> Tensor:
    """The rows that a slice or a tensor of indices names."""
    if not is_sparse(x):
        if isinstance(index, slice):
            return x[index]
        return x.index_select(0, index)
    if isinstance(index, slice):
        index = torch.arange(*index.indices(x.shape[0]), device=x.device)
    starts = x.crow_indices()[index]
    lengths = x.crow_indices()[index + 1] - starts
    offsets = offsets_of(lengths)
    shifts = torch.repeat_interleave(starts - offsets[:-1], lengths)
    where = shifts + torch.arange(int(offsets[-1]), device=x.device)
    return csr(offsets, x.col_indices()[where], x.values()[where], (len(index), x.shape[1]))


def stack(matrices: Sequence[Tensor]) -> Tensor:
    """The matrices' rows, one matrix under another. The result is sparse if any of them is."""
    if len(matrices) == 1:
        return matrices[0]
    if not any(map(is_sparse, matrices)):
        return torch.cat(list(matrices))
    matrices = [to_csr(matrix) for matrix in matrices]
    offsets = offsets_of(torch.cat([matrix.crow_indices().diff() for matrix in matrices]))
    columns = torch.cat([matrix.col_indices() for matrix in matrices])
    values = torch.cat([matrix.values() for matrix in matrices])
    return csr(offsets, columns, values, (len(offsets) - 1, matrices[0].shape[1]))


def prepend_ones(x: Tensor) -> Tensor:
    """(N, D) to (N, 1 + D), with ones in the first column."""
    if not is_sparse(x):
        return torch.cat([x.new_ones(len(x), 1), x], 1)
    offsets = x.crow_indices() + torch.arange(x.shape[0] + 1, device=x.device)
    where = torch.arange(len(x.values()), device=x.device) + row_of_values(x) + 1
    columns = offsets.new_zeros(int(offsets[-1])).index_copy_(0, where, x.col_indices() + 1)
    values = x.values().new_ones(len(columns)).index_copy_(0, where, x.values())
    return csr(offsets, columns, values, (x.shape[0], x.shape[1] + 1))


def first_marked(x: Tensor, mask: Tensor) -> tuple[int, int, float]:
    """The row, column and value of the first stored value that ``mask`` marks."""
    first = int(mask.flatten().byte().argmax())
    if is_sparse(x):
        return int(row_of_values(x)[first]), int(x.col_indices()[first]), float(x.values()[first])
    row, column = divmod(first, x.shape[1])
    return row, column, float(x[row, column].detach())
