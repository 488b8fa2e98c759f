"""The sequential scans of the feature models' tails, compiled with Numba. Import this only when one is needed.

Plain loops stand where NumPy calls would do, because they compile many times faster.
"""

import math

import numpy as np

from torchbnp.kernels.compiled import compiled

Array = np.ndarray


@compiled()
def _widened(uses: Array, columns: int) -> Array:
    wider = np.zeros((len(uses), columns))
    for at in range(len(uses)):
        for k in range(uses.shape[1]):
            wider[at, k] = uses[at, k]
    return wider


@compiled()
def _log_predictive(row: Array, own: Array, covariance: Array, means: Array, spare: float, noise: float) -> float:
    """A row's density given the other rows, up to a constant; ``spare`` is the variance of its unshared features."""
    variance, squares = 1.0 + spare, 0.0
    for a in range(len(own)):
        for b in range(len(own)):
            variance += own[a] * own[b] * covariance[a, b]
    for column in range(len(row)):
        gap = row[column]
        for a in range(len(own)):
            gap -= own[a] * means[a, column]
        squares += gap * gap
    return -(len(row) * math.log(variance) + squares / (noise * variance)) / 2


@compiled()
def _count_row(gram: Array, cross: Array, own: Array, row: Array, sign: float) -> None:
    for a in range(len(own)):
        if own[a]:
            for b in range(len(own)):
                gram[a, b] += sign * own[b]
            for column in range(len(row)):
                cross[a, column] += sign * row[column]


@compiled()
def _sums(uses: Array, residuals: Array) -> tuple[Array, Array]:
    gram, cross = np.zeros((uses.shape[1], uses.shape[1])), np.zeros((uses.shape[1], residuals.shape[1]))
    for at in range(len(uses)):
        _count_row(gram, cross, uses[at], residuals[at], 1.0)
    return gram, cross


@compiled()
def _posterior(gram: Array, cross: Array, shared: Array, ridge: float) -> tuple[Array, Array]:
    """The shared features' covariance, in units of the noise, and their means, by Gauss-Jordan elimination."""
    size = len(shared)
    inverse, means = np.empty((size, size)), np.zeros((size, cross.shape[1]))
    for a in range(size):
        for b in range(size):
            inverse[a, b] = gram[shared[a], shared[b]] + ridge * (a == b)
    for a in range(size):
        pivot, inverse[a, a] = inverse[a, a], 1.0
        for b in range(size):
            inverse[a, b] /= pivot
        for other in range(size):
            if other != a:
                factor, inverse[other, a] = inverse[other, a], 0.0
                for b in range(size):
                    inverse[other, b] -= factor * inverse[a, b]
    for a in range(size):
        for b in range(size):
            for column in range(cross.shape[1]):
                means[a, column] += inverse[a, b] * cross[shared[b], column]
    return inverse, means


@compiled()
def _shuffled(size: int, rng: np.random.Generator) -> Array:
    order = np.zeros(size, np.int64)
    for at in range(size):
        other = int(rng.random() * (at + 1))
        order[at] = order[other]
        order[other] = at
    return order


@compiled(nogil=True)
def gaussian_tail(
    residuals: Array,
    uses: Array,
    noise: float,
    ridge: float,
    rows: float,
    alpha: float,
    c: float,
    rng: np.random.Generator,
) -> Array:
    """One scan of (n, T) binary uses, with the features and their weights integrated out. Columns may be added.

    ``rows`` counts all ranks' rows. Shared features get Gibbs steps. A row's unshared ones are replaced by a
    Metropolis-Hastings step whose proposal is their Poisson prior.
    """
    gram, cross = _sums(uses, residuals)
    for at in range(len(uses)):
        row = residuals[at]
        _count_row(gram, cross, uses[at], row, -1.0)
        others = np.array([gram[k, k] for k in range(len(gram))])
        shared = np.array([k for k in range(len(gram)) if others[k] > 0.5])
        own = np.array([uses[at, k] for k in shared])
        covariance, means = _posterior(gram, cross, shared, ridge)
        alone = int(uses[at].sum() - own.sum() + 0.5)
        current = _log_predictive(row, own, covariance, means, alone / ridge, noise)
        for k in _shuffled(len(shared), rng):
            own[k] = 1 - own[k]
            flipped = _log_predictive(row, own, covariance, means, alone / ridge, noise)
            logit = math.log(others[shared[k]] / (rows - 1 + c - others[shared[k]])) * (2 * own[k] - 1)
            if rng.random() * (1 + math.exp(min(current - flipped - logit, 700.0))) < 1:
                current = flipped
            else:
                own[k] = 1 - own[k]
        proposed = rng.poisson(alpha * c / (rows - 1 + c))
        if math.log(1 - rng.random()) < _log_predictive(row, own, covariance, means, proposed / ridge, noise) - current:
            alone = proposed
        if len(shared) + alone > uses.shape[1]:
            uses = _widened(uses, len(shared) + alone)
            gram, cross = _sums(uses, residuals)
            _count_row(gram, cross, uses[at], row, -1.0)
        uses[at] = 0.0
        for k in range(uses.shape[1]):
            if gram[k, k] < 0.5 and alone:
                uses[at, k], alone = 1.0, alone - 1
        for k in range(len(shared)):
            uses[at, shared[k]] = own[k]
        _count_row(gram, cross, uses[at], row, 1.0)
    return uses


@compiled()
def _log_poisson(row: Array, rates: Array) -> float:
    return (row * np.log(rates) - rates).sum()


@compiled()
def _log_prior_over_proposal(feature: Array, uses: float, excess: Array, shape: float, rate: float) -> float:
    total = 0.0
    for column in range(len(feature)):
        total += shape * math.log(rate) - math.lgamma(shape) + math.lgamma(shape + excess[column])
        total += uses * feature[column] - excess[column] * math.log(feature[column])
        total -= (shape + excess[column]) * math.log(rate + uses)
    return total


@compiled(nogil=True)
def poisson_tail(
    x: Array, base: Array, uses: Array, features: Array, shape: float, rate: float,
    rows: float, alpha: float, c: float, rng: np.random.Generator,
) -> tuple[Array, Array]:  # fmt: skip
    """One scan of (n, T) counts of use, with the weights integrated out. ``base`` is each row's rate from elsewhere.

    The (T, D) features are not conjugate, so a birth proposes one too, near what the row has left unexplained.
    """
    totals, share = uses.sum(0), 1 / (rows + c)
    for at in range(len(x)):
        row, others = x[at], totals - uses[at]
        rates = base[at] + uses[at] @ features
        for k in _shuffled(len(others), rng):
            old, step = uses[at, k], 1.0 if rng.random() < 0.5 else -1.0
            if others[k] > 0.5 and old + step >= 0:
                low, moved = min(old, old + step), np.maximum(rates + step * features[k], base[at])
                prior = step * math.log(share * (others[k] + low) / (low + 1))
                if math.log(1 - rng.random()) < prior + _log_poisson(row, moved) - _log_poisson(row, rates):
                    uses[at, k], rates = old + step, moved
        kept = uses[at] * (others > 0.5)
        shared = base[at] + kept @ features
        excess, count = np.maximum(row - shared, 0.0), rng.poisson(-alpha * math.log1p(-share))
        new_uses, new, ratio = np.empty(count), np.empty((count, len(row))), -_log_poisson(row, rates)
        for k in range(count):
            new_uses[k] = rng.logseries(share)
            for column in range(len(row)):
                new[k, column] = max(rng.standard_gamma(shape + excess[column] / count), 1e-300) / (rate + new_uses[k])
            ratio += _log_prior_over_proposal(new[k], new_uses[k], excess / count, shape, rate)
        alone = np.flatnonzero(uses[at] - kept)
        for k in alone:
            ratio -= _log_prior_over_proposal(features[k], uses[at, k], excess / len(alone), shape, rate)
        if math.log(1 - rng.random()) < ratio + _log_poisson(row, shared + new_uses @ new):
            uses[at] = kept
            missing = max(0, count - int((others < 0.5).sum()))
            if missing:
                uses, others = _widened(uses, len(others) + missing), np.concatenate((others, np.zeros(missing)))
                features = np.concatenate((features, np.ones((missing, len(row)))))
            for k, slot in enumerate(np.flatnonzero(others < 0.5)[:count]):
                uses[at, slot], features[slot] = new_uses[k], new[k]
        totals = others + uses[at]
    return uses, features
