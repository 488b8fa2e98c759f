"""The products of a block of rows with components: scores, and sums of statistics."""

import torch
from torch import Tensor

from torchbnp.kernels import draws, pairs, sparse
from torchbnp.kernels.pairs import Pairs

_SMALL_PRODUCT = 2**20  # multiplications that take less time than setting up a sparse product
_DENSE_RATIO = 4  # a dense product is faster while it does no more than this many times the work


class Paired:
    """Products for P (row, component) pairs alone, from (N, S) features, dense or CSR."""

    def __init__(self, features: Tensor, found: Pairs):
        self._features = features
        self.pairs = found
        self._dtype = features.dtype

    def _matrix(self, values: Tensor) -> Tensor:
        shape = self.pairs.size, self._features.shape[0]
        return sparse.csr(self.pairs.offsets, self.pairs.rows, values, shape)

    def scores(self, coefficients: Tensor) -> Tensor:
        """Each pair's features times its component's row of (K, S) ``coefficients``: (P,)."""
        features = self._features
        found = self.pairs
        if sparse.is_sparse(features) or len(features) * coefficients.numel() <= _SMALL_PRODUCT:
            return (features @ coefficients.T)[found.rows, found.components]
        pattern = self._matrix(features.new_zeros(len(found.rows)))
        return torch.sparse.sampled_addmm(pattern, coefficients, features.T, beta=0.0).values()

    def _sums(self, weights: Tensor) -> Tensor:
        features = self._features
        found = self.pairs
        cells = features.shape[0] * found.size
        dense = cells <= _DENSE_RATIO * len(found.rows) or cells * features.shape[1] <= _SMALL_PRODUCT
        if sparse.is_sparse(features) or not dense:
            sums = [(self._matrix(values) @ features).to_dense() for values in weights]
            return torch.stack(sums, 1)
        spread = weights.new_zeros(found.size, len(weights), len(features))
        spread[found.components, :, found.rows] = weights.T
        return spread @ features

    def sums(self, weights: Tensor) -> Tensor:
        """Each component's float64 sums of features under (M, P) float64 weights: (K, M, S).

        The first feature is the constant 1. Its sum is the count, which is exact whatever the
        features' dtype.
        """
        if self._dtype == torch.float64:
            return self._sums(weights)
        # Products with smaller weights would be subnormal, which is many times slower.
        normal_weights = torch.nn.functional.threshold(weights, 1e-20, 0.0).to(self._dtype)
        sums = self._sums(normal_weights).double()
        correction = pairs.totals(self.pairs, weights).T / sums[..., 0].clamp_min(1e-30)
        return sums.mul_(correction[..., None])

    def divided(self, mass: Tensor, contrasts: Tensor) -> tuple[Tensor, Tensor]:
        """Share each pair's (P,) ``mass`` among its component's M parts.

        Returns the (K, M, S) sums, and the (K,) entropy that the sharing adds.

        ``contrasts`` (M - 1, K, S) are the later parts' coefficients less the first's.
        """
        later = [self.scores(contrast).double() for contrast in contrasts]
        logits = torch.stack([torch.zeros_like(mass), *later])
        logits = logits.sub_(logits.amax(0)).clamp_min_(-60.0)
        masses = logits.exp()
        total = masses.sum(0)
        masses *= mass / total
        entropy = mass * total.log() - (masses * logits).sum(0)
        return self.sums(masses), pairs.totals(self.pairs, entropy)


class Products:
    """Through the rows' (N, S) features, dense or CSR, which suits any family."""

    def __init__(self, features: Tensor):
        self._features = features

    def scores(self, coefficients: Tensor) -> Tensor:
        """(K, S) to (N, K). For dense rows, each component's scores are contiguous."""
        features = self._features
        if sparse.is_sparse(features):
            return features @ coefficients.T
        return (coefficients @ features.T).T

    def shares(self, coefficients: Tensor, reach: float = pairs.REACH) -> pairs.Shares:
        """Responsibilities under (K, S) coefficients, within ``reach`` of each row's best."""
        scores = self.scores(coefficients)
        return pairs.from_scores(scores.T[None], len(scores), reach)

    def paired(self, found: Pairs) -> Paired:
        return Paired(self._features, found)

    def label_scores(self, coefficients: Tensor, labels: Tensor) -> Tensor:
        """Each row's score under its own label's coefficients: (N,)."""
        return self.scores(coefficients).gather(1, labels[:, None])[:, 0]

    def _is_narrow(self) -> bool:
        features = self._features
        return not sparse.is_sparse(features) and features.shape[1] <= 2 * draws.FEW_CATEGORIES

    def label_sums(self, labels: Tensor, size: int, weights: Tensor | None = None) -> Tensor:
        """The (size, S) float64 statistics by label, with (N,) ``weights`` on the rows."""
        if weights is None and size <= draws.FEW_CATEGORIES and self._is_narrow():
            members = self._features.new_zeros(size, len(labels)).scatter_(0, labels[None], 1.0)
            return (members @ self._features).double()
        found = pairs.from_labels(labels, size)
        if weights is None:
            weights = torch.ones_like(labels).double()
        else:
            weights = weights.index_select(0, found.rows)
        return self.paired(found).sums(weights[None])[:, 0]
