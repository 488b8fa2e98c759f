"""The local step on a few rows in one compiled loop, where torch would spend its time on starting operations.

It computes what ``pairs.from_scores``, ``pairs.entropies`` and ``Paired.divided`` do. Import it only when needed.
"""

import math

import numpy as np

from torchbnp.kernels.compiled import compiled

Array = np.ndarray


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def sweep(scores: Array, features: Array, contrasts: Array, weights: Array, reach: float) -> tuple[Array, ...]:
    """For (N, K) scores, (N, S) features, the (K, S) contrasts between each component's two parts, and (N,) weights.

    Returns the (K, 2, S) sums by part; (3, K) entropy, log_empty and the entropy of the parts; each row's log
    normaliser; and the component that has over half of each row, or -1.
    """
    (count, size), width = scores.shape, features.shape[1]
    parts, terms = np.zeros((size, 2, width)), np.zeros((3, size))
    log_totals, owners = np.empty(count), np.full(count, -1)
    for row in range(count):
        own, values, best, total = scores[row], features[row], scores[row].max(), 0.0
        for score in own:
            total += math.exp(score - best) if score >= best - reach else 0.0
        log_totals[row] = best + math.log(total)
        for component in range(size):
            if own[component] < best - reach:
                continue
            log_share = own[component] - best - math.log(total)
            share, logit, contrast = math.exp(log_share), 0.0, contrasts[component]
            for at in range(width):
                logit += values[at] * contrast[at]
            lesser, mass = max(-abs(logit), -60.0), share * weights[row]
            minor = math.exp(lesser) / (1 + math.exp(lesser))
            second = mass * (minor if logit < 0 else 1 - minor)
            first, into_first, into_second = (
                mass * (1 - minor if logit < 0 else minor),
                parts[component, 0],
                parts[component, 1],
            )
            for at in range(width):
                into_first[at] += first * values[at]
                into_second[at] += second * values[at]
            terms[0, component] -= mass * log_share
            terms[1, component] += weights[row] * math.log1p(max(-share, 1e-12 - 1))
            terms[2, component] += mass * (math.log1p(math.exp(lesser)) - minor * lesser)
            owners[row] = component if share > 0.5 else owners[row]
    return parts, terms, log_totals, owners
