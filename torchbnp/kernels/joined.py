"""The products of ``products`` for the features of a product of families."""

import torch
from torch import Tensor

from torchbnp.kernels.pairs import Pairs
from torchbnp.kernels.products import Paired, Products


class _Paired(Paired):
    def __init__(self, first: Paired, last: Paired, width: int):
        self._first = first
        self._last = last
        self._width = width
        self.pairs = last.pairs
        self._dtype = last._dtype

    def scores(self, coefficients: Tensor) -> Tensor:
        first, last = coefficients.tensor_split([-self._width], 1)
        return self._first.scores(first.contiguous()) + self._last.scores(last.contiguous())

    def _sums(self, weights: Tensor) -> Tensor:
        return torch.cat([self._first._sums(weights), self._last._sums(weights)], 2)


class Joined(Products):
    """For the features of ``first``, with its own kernels, followed by (N, E) ``extra`` ones."""

    def __init__(self, first: Products, extra: Tensor):
        self._first = first
        self._extra = extra

    def scores(self, coefficients: Tensor) -> Tensor:
        first, last = coefficients.tensor_split([-self._extra.shape[1]], 1)
        return torch.addmm(self._first.scores(first.contiguous()).T, last, self._extra.T).T

    def paired(self, found: Pairs) -> Paired:
        return _Paired(self._first.paired(found), Paired(self._extra, found), self._extra.shape[1])

    def label_sums(self, labels: Tensor, size: int, weights: Tensor | None = None) -> Tensor:
        if weights is None:
            weighted = self._extra.double()
        else:
            weighted = self._extra * weights[:, None]
        last = weighted.new_zeros(size, weighted.shape[1]).index_add_(0, labels, weighted)
        return torch.cat([self._first.label_sums(labels, size, weights), last], 1)
