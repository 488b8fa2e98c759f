"""The sequential scans of the feature models' tails, compiled with Numba.

Import this only when one is needed.

Plain loops stand where NumPy calls would do, because they compile many times faster.
"""

import math

import numpy as np

from torchbnp.kernels.compiled import compiled

Array = np.ndarray


@compiled()
def _widened(uses: Array, columns: int) -> Array:
    wider = np.zeros((len(uses), columns))
    for i in range(len(uses)):
        for k in range(uses.shape[1]):
            wider[i, k] = uses[i, k]
    return wider


@compiled()
def _log_predictive(
    row: Array,
    row_uses: Array,
    covariance: Array,
    means: Array,
    spare: float,
    noise: float,
) -> float:
    """A row's log density given the other rows, up to a constant.

    ``spare`` is the variance of its unshared features.
    """
    variance = 1.0 + spare
    squares = 0.0
    for a in range(len(row_uses)):
        for b in range(len(row_uses)):
            variance += row_uses[a] * row_uses[b] * covariance[a, b]
    for column in range(len(row)):
        gap = row[column]
        for a in range(len(row_uses)):
            gap -= row_uses[a] * means[a, column]
        squares += gap * gap
    return -(len(row) * math.log(variance) + squares / (noise * variance)) / 2


@compiled()
def _count_row(gram: Array, cross: Array, row_uses: Array, row: Array, sign: float) -> None:
    for a in range(len(row_uses)):
        if row_uses[a]:
            for b in range(len(row_uses)):
                gram[a, b] += sign * row_uses[b]
            for column in range(len(row)):
                cross[a, column] += sign * row[column]


@compiled()
def _sums(uses: Array, residuals: Array) -> tuple[Array, Array]:
    gram = np.zeros((uses.shape[1], uses.shape[1]))
    cross = np.zeros((uses.shape[1], residuals.shape[1]))
    for i in range(len(uses)):
        _count_row(gram, cross, uses[i], residuals[i], 1.0)
    return gram, cross


@compiled()
def _posterior(gram: Array, cross: Array, shared: Array, ridge: float) -> tuple[Array, Array]:
    """The shared features' covariance, in units of the noise, and their means (Gauss-Jordan)."""
    size = len(shared)
    inverse = np.empty((size, size))
    means = np.zeros((size, cross.shape[1]))
    for a in range(size):
        for b in range(size):
            inverse[a, b] = gram[shared[a], shared[b]] + ridge * (a == b)
    for a in range(size):
        pivot = inverse[a, a]
        inverse[a, a] = 1.0
        for b in range(size):
            inverse[a, b] /= pivot
        for other in range(size):
            if other != a:
                factor = inverse[other, a]
                inverse[other, a] = 0.0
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
    for i in range(size):
        other = int(rng.random() * (i + 1))
        order[i] = order[other]
        order[other] = i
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
    """One scan of (n, T) binary uses, with the features and their weights integrated out.

    Columns may be added.

    ``rows`` counts all ranks' rows. Shared features get Gibbs steps. A row's unshared ones are
    replaced by a Metropolis-Hastings step whose proposal is their Poisson prior.
    """
    gram, cross = _sums(uses, residuals)
    for i in range(len(uses)):
        row = residuals[i]
        _count_row(gram, cross, uses[i], row, -1.0)
        others = np.array([gram[k, k] for k in range(len(gram))])
        shared = np.array([k for k in range(len(gram)) if others[k] > 0.5])
        row_uses = np.array([uses[i, k] for k in shared])
        covariance, means = _posterior(gram, cross, shared, ridge)
        unshared = int(uses[i].sum() - row_uses.sum() + 0.5)
        current = _log_predictive(row, row_uses, covariance, means, unshared / ridge, noise)
        for k in _shuffled(len(shared), rng):
            row_uses[k] = 1 - row_uses[k]
            flipped = _log_predictive(row, row_uses, covariance, means, unshared / ridge, noise)
            users = others[shared[k]]
            logit = math.log(users / (rows - 1 + c - users)) * (2 * row_uses[k] - 1)
            if rng.random() * (1 + math.exp(min(current - flipped - logit, 700.0))) < 1:
                current = flipped
            else:
                row_uses[k] = 1 - row_uses[k]
        proposed = rng.poisson(alpha * c / (rows - 1 + c))
        replaced = _log_predictive(row, row_uses, covariance, means, proposed / ridge, noise)
        if math.log(1 - rng.random()) < replaced - current:
            unshared = proposed
        if len(shared) + unshared > uses.shape[1]:
            uses = _widened(uses, len(shared) + unshared)
            gram, cross = _sums(uses, residuals)
            _count_row(gram, cross, uses[i], row, -1.0)
        uses[i] = 0.0
        for k in range(uses.shape[1]):
            if gram[k, k] < 0.5 and unshared:
                uses[i, k] = 1.0
                unshared = unshared - 1
        for k in range(len(shared)):
            uses[i, shared[k]] = row_uses[k]
        _count_row(gram, cross, uses[i], row, 1.0)
    return uses


@compiled()
def _log_poisson(row: Array, rates: Array) -> float:
    return (row * np.log(rates) - rates).sum()


@compiled()
def _log_prior_over_proposal(
    feature: Array,
    uses: float,
    excess: Array,
    shape: float,
    rate: float,
) -> float:
    total = 0.0
    for column in range(len(feature)):
        total += shape * math.log(rate) - math.lgamma(shape) + math.lgamma(shape + excess[column])
        total += uses * feature[column] - excess[column] * math.log(feature[column])
        total -= (shape + excess[column]) * math.log(rate + uses)
    return total


@compiled(nogil=True)
def poisson_tail(
    x: Array,
    base: Array,
    uses: Array,
    features: Array,
    shape: float,
    rate: float,
    rows: float,
    alpha: float,
    c: float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """One scan of (n, T) counts of use, with the weights integrated out.

    ``base`` is each row's rate from elsewhere.

    The (T, D) features are not conjugate, so a birth proposes one too, near what the row has left
    unexplained.
    """
    totals = uses.sum(0)
    share = 1 / (rows + c)
    for i in range(len(x)):
        row = x[i]
        others = totals - uses[i]
        rates = base[i] + uses[i] @ features
        for k in _shuffled(len(others), rng):
            old = uses[i, k]
            step = 1.0 if rng.random() < 0.5 else -1.0
            if others[k] > 0.5 and old + step >= 0:
                low = min(old, old + step)
                moved = np.maximum(rates + step * features[k], base[i])
                prior = step * math.log(share * (others[k] + low) / (low + 1))
                ratio = prior + _log_poisson(row, moved) - _log_poisson(row, rates)
                if math.log(1 - rng.random()) < ratio:
                    uses[i, k] = old + step
                    rates = moved
        # Propose new features in place of those that this row alone uses.
        kept = uses[i] * (others > 0.5)
        shared_rates = base[i] + kept @ features
        excess = np.maximum(row - shared_rates, 0.0)
        count = rng.poisson(-alpha * math.log1p(-share))
        new_uses = np.empty(count)
        new = np.empty((count, len(row)))
        ratio = -_log_poisson(row, rates)
        for k in range(count):
            new_uses[k] = rng.logseries(share)
            for column in range(len(row)):
                drawn = rng.standard_gamma(shape + excess[column] / count)
                new[k, column] = max(drawn, 1e-300) / (rate + new_uses[k])
            ratio += _log_prior_over_proposal(new[k], new_uses[k], excess / count, shape, rate)
        unshared = np.flatnonzero(uses[i] - kept)
        for k in unshared:
            ratio -= _log_prior_over_proposal(features[k], uses[i, k], excess / len(unshared), shape, rate)
        if math.log(1 - rng.random()) < ratio + _log_poisson(row, shared_rates + new_uses @ new):
            uses[i] = kept
            missing = max(0, count - int((others < 0.5).sum()))
            if missing:
                uses = _widened(uses, len(others) + missing)
                others = np.concatenate((others, np.zeros(missing)))
                features = np.concatenate((features, np.ones((missing, len(row)))))
            for k, slot in enumerate(np.flatnonzero(others < 0.5)[:count]):
                uses[i, slot] = new_uses[k]
                features[slot] = new[k]
        totals = others + uses[i]
    return uses, features
