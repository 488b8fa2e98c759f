"""The best few scores of each row of a product, kept as the product is read. Import this only when it is needed."""

import numpy as np

from torchbnp.kernels.compiled import compiled

Array = np.ndarray
_RUN = 32  # scores that are first looked at together, since most runs hold none that is good enough


@compiled(nogil=True, fastmath={"contract"})
def keep_best(products: Array, slots: Array, queries: Array, points: Array, start: int, best: Array, at: Array) -> None:
    """Offer (n, m) ``products`` to the rows ``slots`` of the sorted (N, k) ``best`` scores and their positions ``at``.

    ``queries`` (N, 2) holds each one's scale and squared length. ``points`` (3, M) holds, from ``start`` on, each
    one's scale, its offset, and its factor for that squared length.
    """
    size, last = products.shape[1], best.shape[1] - 1
    scales, offsets = points[0, start : start + size], points[1, start : start + size]
    factors, scores = points[2, start : start + size], np.full(size + _RUN, -np.inf, np.float32)
    for row in range(len(slots)):
        slot, own = slots[row], products[row]
        scale, square, floor = queries[slot, 0], queries[slot, 1], best[slot, last]
        for column in range(size):
            scores[column] = (
                np.float32(own[column]) * scale * scales[column] + offsets[column] + factors[column] * square
            )
        for first in range(0, size, _RUN):
            run, above = scores[first : first + _RUN], np.int32(0)
            for column in range(_RUN):
                above |= np.int32(run[column] > floor)
            for column in range(_RUN if above else 0):
                if run[column] > floor:
                    place = last
                    while place and best[slot, place - 1] < run[column]:
                        best[slot, place], at[slot, place] = best[slot, place - 1], at[slot, place - 1]
                        place -= 1
                    best[slot, place], at[slot, place] = run[column], start + first + column
                    floor = best[slot, last]


@compiled(nogil=True, fastmath=True)
def to_bytes(values: Array, origin: Array, codes: Array, measures: Array) -> None:
    """Round (N, D) ``values`` less ``origin`` into int8 ``codes``, with each row's scale and squared length."""
    centered = np.empty(values.shape[1], np.float32)
    bits, top = centered.view(np.int32), np.empty(1, np.int32)
    for row in range(len(values)):
        own, most, square = values[row], np.int32(0), np.float32(0.0)
        for column in range(len(own)):
            centered[column] = own[column] - origin[column]
            square += centered[column] * centered[column]
        for column in range(len(own)):  # magnitudes have the order of their bits, whose maximum vectorises
            most = np.int32(max(most, np.int32(bits[column] & 0x7FFFFFFF)))
        top[0] = most
        largest = max(top.view(np.float32)[0], np.float32(1e-30))
        factor, out = np.float32(127.0) / largest, codes[row]
        for column in range(len(own)):
            out[column] = np.int8(np.int32(np.rint(centered[column] * factor)))
        measures[row, 0], measures[row, 1] = largest / np.float32(127.0), square
