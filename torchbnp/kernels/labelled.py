"""Scores and sums for a block of rows that each get one label, as in the samplers."""

import torch
from torch import Tensor

from torchbnp.kernels import draws, pairs, quadratic, sparse


class Labelled:
    """Through the rows' (N, S) features, which suits any family."""

    def __init__(self, features: Tensor):
        self._features = features

    def _few(self, size: int) -> bool:
        return size <= draws.FEW_CATEGORIES and not sparse.is_sparse(self._features)

    def scores(self, coefficients: Tensor) -> Tensor:
        """(K, S) to (N, K). Few components are laid out by component, as ``draws.categorical`` wants them."""
        return (coefficients @ self._features.T).T if self._few(len(coefficients)) else self._features @ coefficients.T

    def own_scores(self, coefficients: Tensor, labels: Tensor) -> Tensor:
        """Each row's score under its own label's coefficients: (N,)."""
        return self.scores(coefficients).gather(1, labels[:, None])[:, 0]

    def sums(self, labels: Tensor, size: int) -> Tensor:
        """The float64 statistics of each label: (size, S)."""
        features = self._features
        if self._few(size) and features.shape[1] <= 2 * draws.FEW_CATEGORIES:
            return (features.new_zeros(size, len(labels)).scatter_(0, labels[None], 1.0) @ features).double()
        return pairs.statistics(features, pairs.from_labels(labels, size), torch.ones_like(labels).double())


class Quadratic(Labelled):
    """The same for quadratic features of (N, P) rows, without making them: faster for few components."""

    def __init__(self, z: Tensor):
        self._z = z

    def _by_label(self, labels: Tensor, size: int) -> tuple[Tensor, tuple[Tensor, ...]]:
        members = pairs.from_labels(labels, size)
        return members.rows, self._z.index_select(0, members.rows).split(members.offsets.diff().tolist())

    def scores(self, coefficients: Tensor) -> Tensor:
        z = self._z.T.contiguous()
        return torch.stack([(form @ z).mul_(z).sum(0) for form in quadratic.forms(coefficients)]).T

    def own_scores(self, coefficients: Tensor, labels: Tensor) -> Tensor:
        order, groups = self._by_label(labels, len(coefficients))
        scores = torch.cat(
            [(z @ form).mul_(z).sum(1) for z, form in zip(groups, quadratic.forms(coefficients), strict=True)]
        )
        return torch.empty_like(scores).index_copy_(0, order, scores)

    def sums(self, labels: Tensor, size: int) -> Tensor:
        return quadratic.pack(torch.stack([z.T @ z for z in self._by_label(labels, size)[1]]).double())
