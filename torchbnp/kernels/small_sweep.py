"""The local step on a few rows as one compiled loop, which avoids torch's cost per call.

It computes what ``pairs.from_scores``, ``pairs.entropies`` and ``Paired.divided`` do. Import it
only when needed.
"""

import math

import numpy as np

from torchbnp.kernels.compiled import compiled

Array = np.ndarray


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def sweep(
    scores: Array,
    features: Array,
    contrasts: Array,
    weights: Array,
    reach: float,
) -> tuple[Array, ...]:
    """Share rows among the components, and among each component's two parts.

    Takes (N, K) scores, (N, S) features, the (K, S) contrasts between the parts, and (N,) weights.

    Returns the (K, 2, S) sums by part; (3, K) entropy, log_empty and the entropy of the parts; each
    row's log normaliser; and the component that has over half of each row, or -1.
    """
    count, size = scores.shape
    width = features.shape[1]
    parts = np.zeros((size, 2, width))
    terms = np.zeros((3, size))
    log_totals = np.empty(count)
    owners = np.full(count, -1)
    for row in range(count):
        row_scores = scores[row]
        values = features[row]
        best = scores[row].max()
        total = 0.0
        for score in row_scores:
            total += math.exp(score - best) if score >= best - reach else 0.0
        log_totals[row] = best + math.log(total)
        for component in range(size):
            if row_scores[component] < best - reach:
                continue
            log_share = row_scores[component] - best - math.log(total)
            share = math.exp(log_share)
            logit = 0.0
            contrast = contrasts[component]
            for s in range(width):
                logit += values[s] * contrast[s]
            mass = share * weights[row]
            # The log odds and the share of the less likely part, which cannot overflow.
            lesser = max(-abs(logit), -60.0)
            minor = math.exp(lesser) / (1 + math.exp(lesser))
            if logit < 0:
                first = mass * (1 - minor)
                second = mass * minor
            else:
                first = mass * minor
                second = mass * (1 - minor)
            into_first = parts[component, 0]
            into_second = parts[component, 1]
            for s in range(width):
                into_first[s] += first * values[s]
                into_second[s] += second * values[s]
            terms[0, component] -= mass * log_share
            terms[1, component] += weights[row] * math.log1p(max(-share, 1e-12 - 1))
            terms[2, component] += mass * (math.log1p(math.exp(lesser)) - minor * lesser)
            if share > 0.5:
                owners[row] = component
    return parts, terms, log_totals, owners
