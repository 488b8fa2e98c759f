"""The loops of ``topics`` for the CPU, compiled with Numba. Import this only when one is needed.

A document's words stay in the cache through all its steps, which makes these several times faster
than sparse products.
"""

import numpy as np

from torchbnp.kernels.compiled import compiled

Array = np.ndarray
_compiled = compiled(nogil=True, fastmath=True, error_model="numpy")


@_compiled
def fit(
    offsets: Array,
    columns: Array,
    values: Array,
    words: Array,
    prior: Array,
    smooth: int,
    steps: int,
    documents: Array,
    ratios: Array,
    counts: Array,
) -> None:
    """``steps`` updates of the (N, K) ``documents``, of which the first are ``smooth``.

    Fills the last two arrays.
    """
    size = words.shape[1]
    half = np.float32(0.5)
    one = np.float32(1)
    document = np.empty(size, np.float32)
    gradient = np.empty(size, np.float32)
    for d in range(len(offsets) - 1):
        for k in range(size):
            document[k] = documents[d, k]
        for step in range(steps + 1):
            for k in range(size):
                gradient[k] = 0
            for entry in range(offsets[d], offsets[d + 1]):
                word = columns[entry]
                total = np.float32(0)
                for k in range(size):
                    total += document[k] * words[word, k]
                ratios[entry] = ratio = values[entry] / total
                for k in range(size):
                    gradient[k] += ratio * words[word, k]
            if step < steps:
                for k in range(size):
                    count = document[k] * gradient[k]
                    both = count + prior[k]
                    # The same as ``topics.slopes``.
                    tight = prior[k]
                    if count > one:
                        tight = both - half + one / (np.float32(16) * max(both, one))
                    document[k] = both if step < smooth else tight
        for k in range(size):
            documents[d, k] = document[k]
            counts[d, k] = document[k] * gradient[k]


@_compiled
def spread(offsets: Array, columns: Array, ratios: Array, documents: Array, out: Array) -> None:
    """Add each document's row, times each of its ratios, to that word's row of (V, K) ``out``."""
    for d in range(len(offsets) - 1):
        for entry in range(offsets[d], offsets[d + 1]):
            word = columns[entry]
            ratio = ratios[entry]
            for k in range(out.shape[1]):
                out[word, k] += ratio * documents[d, k]


@_compiled
def owners(
    offsets: Array,
    columns: Array,
    documents: Array,
    words: Array,
    counts: Array,
    out: Array,
) -> None:
    """For each stored word, the likeliest of the topics that its document holds.

    Those are the document's main topic, and any other with more than one token in it.
    """
    present = np.empty(words.shape[1], np.int64)
    for d in range(len(offsets) - 1):
        main = 0
        found = 0
        for k in range(words.shape[1]):
            if counts[d, k] > counts[d, main]:
                main = k
            if counts[d, k] > 1:
                present[found] = k
                found = found + 1
        for entry in range(offsets[d], offsets[d + 1]):
            word = columns[entry]
            best = main
            most = documents[d, main] * words[word, main]
            for i in range(found):
                chance = documents[d, present[i]] * words[word, present[i]]
                if chance > most:
                    best = present[i]
                    most = chance
            out[entry] = best


@_compiled
def merge_losses(
    offsets: Array,
    columns: Array,
    ratios: Array,
    documents: Array,
    words: Array,
    rows: Array,
    first: Array,
    second: Array,
    out: Array,
) -> None:
    """The entropy that each of ``rows`` loses if its ``first`` and ``second`` topics merge."""
    for i in range(len(rows)):
        d = rows[i]
        j = first[i]
        k = second[i]
        lost = 0.0
        for entry in range(offsets[d], offsets[d + 1]):
            word = columns[entry]
            a = documents[d, j] * words[word, j] * ratios[entry]
            b = documents[d, k] * words[word, k] * ratios[entry]
            low = min(a, b)
            high = max(a, b)
            if low > 1e-7:
                lost += low * np.log((low + high) / low) + high * np.log((low + high) / high)
        out[i] = lost
