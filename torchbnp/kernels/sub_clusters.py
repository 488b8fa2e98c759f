"""The restricted Gibbs step of the sub-cluster sampler, compiled for narrow rows.

Import this only when needed.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Generator, Tensor

from torchbnp.kernels import draws
from torchbnp.kernels.compiled import compiled

Array = np.ndarray
_BLOCK = 256  # rows that stay in the nearest cache
_CHUNK = 2**16  # rows of one thread's task


@compiled(fastmath=True, inline="always")
def _exp(value: float) -> float:
    """e to a ``value`` of 0 or less, within 1e-10.

    Unlike a call of the library's, a loop of these is vectorised.
    """
    x = max(value, -40.0) * (1 / 256)
    tail = 1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320))))
    return (1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * tail)))) ** 256


@compiled(fastmath=True, nogil=True, error_model="numpy")
def _draw(
    features: Array,
    offset: int,
    whole: Array,
    contrast: Array,
    uniforms: Array,
    labels: Array,
    sides: Array,
) -> Array:
    """Every innermost loop runs along a block of rows, so that it is vectorised."""
    size, width = whole.shape
    sums = np.zeros((width, 2 * size))
    scores = np.empty((size, _BLOCK))
    odds = np.empty(_BLOCK)
    best = np.empty(_BLOCK)
    total = np.empty(_BLOCK)
    chosen = np.empty(_BLOCK, np.uint64)
    for start in range(0, len(labels), _BLOCK):
        count = min(_BLOCK, len(labels) - start)
        first_row = offset + start
        label_draws = uniforms[0, start:]
        side_draws = uniforms[1, start:]
        block_labels = labels[start:]
        block_sides = sides[start:]
        for i in range(count):
            best[i] = -1e300
            total[i] = 0.0
            odds[i] = 0.0
            chosen[i] = 0
        for k in range(size):
            line = scores[k]
            constant = whole[k, 0]
            for i in range(count):
                line[i] = constant
            for s in range(1, width):
                coefficient = whole[k, s]
                column = features[s, first_row:]
                for i in range(count):
                    line[i] += coefficient * column[i]
            for i in range(count):
                best[i] = max(best[i], line[i])
        for k in range(size):
            line = scores[k]
            for i in range(count):
                total[i] += _exp(line[i] - best[i])
                line[i] = total[i]
        for k in range(size - 1):
            line = scores[k]
            for i in range(count):
                chosen[i] += np.uint64(line[i] < total[i] * (1 - label_draws[i]))
        for s in range(width):
            coefficients = contrast[s]
            column = features[s, first_row:]
            for i in range(count):
                odds[i] += coefficients[chosen[i]] * column[i]
        for i in range(count):
            small = _exp(-abs(odds[i]))
            # Compares the draw with sigmoid(odds), without a division.
            numerator = 1.0 if odds[i] > 0 else small
            side = np.uint64(side_draws[i] * (1 + small) < numerator)
            block_labels[i] = chosen[i]
            block_sides[i] = side
            chosen[i] += chosen[i] + side
        for s in range(width):
            line = sums[s]
            column = features[s, first_row:]
            for i in range(count):
                line[chosen[i]] += column[i]
    return sums.T


def uniforms(count: int, seed: int) -> Array:
    """(2, count): for the labels, and for the sides."""
    return np.random.default_rng(seed).random((2, count))


def draw(
    features: Tensor,
    whole: Tensor,
    contrast: Tensor,
    generator: Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    """Draw (N,) labels and (N,) sides for (S, N) float64 CPU features, and sum them: (K, 2, S).

    Labels follow the (K, S) coefficients ``whole``, and a row's odds of side 1 its label's row of
    ``contrast``.
    """
    columns = features.contiguous().numpy()
    coefficients = whole.contiguous().numpy()
    contrasts = contrast.T.contiguous().numpy()
    labels = np.empty(features.shape[1], np.int64)
    sides = np.empty(features.shape[1], np.int8)
    seed = int(draws.numpy_generator(generator).integers(2**62))

    def task(start: int) -> Array:
        chunk = slice(start, start + _CHUNK)
        drawn = uniforms(len(labels[chunk]), seed + start)
        return _draw(columns, start, coefficients, contrasts, drawn, labels[chunk], sides[chunk])

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        sums = np.sum(list(pool.map(task, range(0, len(labels), _CHUNK))), 0)
    return (
        torch.from_numpy(labels),
        torch.from_numpy(sides),
        torch.from_numpy(sums).reshape(len(whole), 2, -1),
    )
