"""The products of ``products`` for the features of a product of families."""

import torch
from torch import Tensor

from torchbnp.kernels.pairs import Pairs
from torchbnp.kernels.products import Paired, Products


class _Paired(Paired):
    def __init__(self, first: Paired, last: Paired, width: int):
        self._first, self._last, self._width = first, last, width
        self.pairs, self._dtype = last.pairs, last._dtype

    def scores(self, coefficients: Tensor) -> Tensor:
        first, last = (part.contiguous() for part in coefficients.tensor_split([-self._width], 1))
        return self._first.scores(first) + self._last.scores(last)

    def _sums(self, weights: Tensor) -> Tensor:
        return torch.cat([self._first._sums(weights), self._last._sums(weights)], 2)


class Joined(Products):
    """For the features of ``first``, which keeps its own kernels, and after them (N, E) ``extra`` ones."""

    def __init__(self, first: Products, extra: Tensor):
        self._first, self._extra = first, extra

    def scores(self, coefficients: Tensor) -> Tensor:
        first, last = coefficients.tensor_split([-self._extra.shape[1]], 1)
        return torch.addmm(self._first.scores(first.contiguous()).T, last, self._extra.T).T

    def paired(self, found: Pairs) -> Paired:
        return _Paired(self._first.paired(found), Paired(self._extra, found), self._extra.shape[1])

    def label_sums(self, labels: Tensor, size: int, weights: Tensor | None = None) -> Tensor:
        weighted = self._extra.double() if weights is None else self._extra * weights[:, None]
        last = weighted.new_zeros(size, weighted.shape[1]).index_add_(0, labels, weighted)
        return torch.cat([self._first.label_sums(labels, size, weights), last], 1)
