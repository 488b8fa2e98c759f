"""The loops of ``topics`` for the CPU, compiled with Numba. Import this only when one is needed.

A document's words stay in the cache through all its steps, which makes these several times faster than sparse products.
"""

import numpy as np

from torchbnp.kernels.compiled import compiled

Array = np.ndarray
_compiled = compiled(nogil=True, fastmath=True, error_model="numpy")


@_compiled
def fit(
    offsets: Array, columns: Array, values: Array, words: Array, prior: Array, smooth: int, steps: int,
    documents: Array, ratios: Array, counts: Array,
) -> None:  # fmt: skip
    """``steps`` updates of the (N, K) ``documents``, of which the first are ``smooth``. Fills the last two arrays."""
    size, half, one = words.shape[1], np.float32(0.5), np.float32(1)
    own, pulls = np.empty(size, np.float32), np.empty(size, np.float32)
    for d in range(len(offsets) - 1):
        for k in range(size):
            own[k] = documents[d, k]
        for step in range(steps + 1):
            for k in range(size):
                pulls[k] = 0
            for at in range(offsets[d], offsets[d + 1]):
                v, total = columns[at], np.float32(0)
                for k in range(size):
                    total += own[k] * words[v, k]
                ratios[at] = ratio = values[at] / total
                for k in range(size):
                    pulls[k] += ratio * words[v, k]
            if step < steps:
                for k in range(size):
                    count = own[k] * pulls[k]
                    both = count + prior[k]
                    tight = both - half + one / (np.float32(16) * max(both, one)) if count > one else prior[k]
                    own[k] = both if step < smooth else tight
        for k in range(size):
            documents[d, k], counts[d, k] = own[k], own[k] * pulls[k]


@_compiled
def spread(offsets: Array, columns: Array, ratios: Array, documents: Array, out: Array) -> None:
    """Add each document's row, times each of its ratios, to that word's row of (V, K) ``out``."""
    for d in range(len(offsets) - 1):
        for at in range(offsets[d], offsets[d + 1]):
            v, ratio = columns[at], ratios[at]
            for k in range(out.shape[1]):
                out[v, k] += ratio * documents[d, k]


@_compiled
def owners(offsets: Array, columns: Array, documents: Array, words: Array, counts: Array, out: Array) -> None:
    """For each stored word, the likeliest of its document's main topic and those with more than a token there."""
    present = np.empty(words.shape[1], np.int64)
    for d in range(len(offsets) - 1):
        main, found = 0, 0
        for k in range(words.shape[1]):
            main = k if counts[d, k] > counts[d, main] else main
            if counts[d, k] > 1:
                present[found], found = k, found + 1
        for at in range(offsets[d], offsets[d + 1]):
            v = columns[at]
            best, most = main, documents[d, main] * words[v, main]
            for i in range(found):
                chance = documents[d, present[i]] * words[v, present[i]]
                if chance > most:
                    best, most = present[i], chance
            out[at] = best


@_compiled
def merge_losses(
    offsets: Array, columns: Array, ratios: Array, documents: Array, words: Array, rows: Array, first: Array,
    second: Array, out: Array,
) -> None:  # fmt: skip
    """The entropy that each of ``rows`` loses when its ``first`` and ``second`` topics become one."""
    for i in range(len(rows)):
        d, j, k, lost = rows[i], first[i], second[i], 0.0
        for at in range(offsets[d], offsets[d + 1]):
            v = columns[at]
            a, b = documents[d, j] * words[v, j] * ratios[at], documents[d, k] * words[v, k] * ratios[at]
            low, high = min(a, b), max(a, b)
            if low > 1e-7:
                lost += low * np.log((low + high) / low) + high * np.log((low + high) / high)
        out[i] = lost
