"""The best few scores of each row of a product, kept as the product is read.

Import this only when it is needed.
"""

import numpy as np

from torchbnp.kernels.compiled import compiled

Array = np.ndarray
_RUN = 32  # scores that are first looked at together, since most runs hold none that is good enough


@compiled(nogil=True, fastmath={"contract"})
def keep_best(
    products: Array,
    slots: Array,
    queries: Array,
    points: Array,
    start: int,
    best: Array,
    positions: Array,
) -> None:
    """Update the rows ``slots`` of the sorted (N, k) ``best`` scores from (n, m) ``products``.

    ``positions`` (N, k) is kept in step, and names the point behind each score.

    ``queries`` (N, 2) holds each one's scale and squared length. ``points`` (3, M) holds, from
    ``start`` on, each one's scale, its offset, and its factor for that squared length.
    """
    size = products.shape[1]
    last = best.shape[1] - 1
    scales = points[0, start : start + size]
    offsets = points[1, start : start + size]
    factors = points[2, start : start + size]
    scores = np.full(size + _RUN, -np.inf, np.float32)
    for row in range(len(slots)):
        slot = slots[row]
        row_products = products[row]
        scale = queries[slot, 0]
        square = queries[slot, 1]
        floor = best[slot, last]
        for column in range(size):
            product = np.float32(row_products[column]) * scale
            scores[column] = product * scales[column] + offsets[column] + factors[column] * square
        for first in range(0, size, _RUN):
            run = scores[first : first + _RUN]
            above = np.int32(0)
            for column in range(_RUN):
                above |= np.int32(run[column] > floor)
            for column in range(_RUN if above else 0):
                if run[column] > floor:
                    place = last
                    while place and best[slot, place - 1] < run[column]:
                        best[slot, place] = best[slot, place - 1]
                        positions[slot, place] = positions[slot, place - 1]
                        place -= 1
                    best[slot, place] = run[column]
                    positions[slot, place] = start + first + column
                    floor = best[slot, last]


@compiled(nogil=True, fastmath=True)
def to_bytes(values: Array, origin: Array, codes: Array, measures: Array) -> None:
    """Round (N, D) ``values`` less ``origin`` into int8 ``codes``.

    ``measures`` (N, 2) receives each row's scale and squared length.
    """
    centered = np.empty(values.shape[1], np.float32)
    bits = centered.view(np.int32)
    top = np.empty(1, np.int32)
    for row in range(len(values)):
        vector = values[row]
        most = np.int32(0)
        square = np.float32(0.0)
        for column in range(len(vector)):
            centered[column] = vector[column] - origin[column]
            square += centered[column] * centered[column]
        # Magnitudes are ordered as their bits are, and a maximum of integers is vectorised.
        for column in range(len(vector)):
            most = np.int32(max(most, np.int32(bits[column] & 0x7FFFFFFF)))
        top[0] = most
        largest = max(top.view(np.float32)[0], np.float32(1e-30))
        factor = np.float32(127.0) / largest
        out = codes[row]
        for column in range(len(vector)):
            out[column] = np.int8(np.int32(np.rint(centered[column] * factor)))
        measures[row, 0] = largest / np.float32(127.0)
        measures[row, 1] = square
