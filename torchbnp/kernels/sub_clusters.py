"""The restricted Gibbs step of the sub-cluster sampler, compiled for narrow rows. Import this only when needed."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Generator, Tensor

from torchbnp.kernels import draws
from torchbnp.kernels.compiled import compiled

Array = np.ndarray
_BLOCK, _CHUNK = 256, 2**16  # rows that stay in the nearest cache, and rows of one thread's task


@compiled(fastmath=True, inline="always")
def _exp(value: float) -> float:
    """e to a ``value`` of 0 or less, within 1e-10. Unlike a call of the library's, a loop of these is vectorised."""
    small = max(value, -40.0) / 256
    result = 1.0
    for order in (8.0, 7.0, 6.0, 5.0, 4.0, 3.0, 2.0, 1.0):
        result = 1 + result * small * (1 / order)
    for _ in range(8):
        result *= result
    return result


@compiled(fastmath=True, nogil=True, error_model="numpy")
def _draw(features: Array, whole: Array, contrast: Array, uniforms: Array, labels: Array, sides: Array) -> Array:
    size, width = whole.shape
    sums, own = np.zeros((2 * size, width)), np.zeros((width, _BLOCK))
    scores, best, total = np.empty((size, _BLOCK)), np.empty(_BLOCK), np.empty(_BLOCK)
    chosen, odds = np.empty(_BLOCK, np.int64), np.empty(_BLOCK)
    for start in range(0, len(features), _BLOCK):
        count = min(_BLOCK, len(features) - start)
        rows, first, second = features[start:], uniforms[0, start:], uniforms[1, start:]
        for i in range(count):
            for s in range(width):
                own[s, i] = rows[i, s]
        best[:], total[:], chosen[:] = -1e300, 0.0, 0
        for k in range(size):
            line = scores[k]
            line[:] = 0.0
            for s in range(width):
                coefficient, column = whole[k, s], own[s]
                for i in range(count):
                    line[i] += coefficient * column[i]
            for i in range(count):
                best[i] = max(best[i], line[i])
        for k in range(size):
            line = scores[k]
            for i in range(count):
                total[i] += _exp(line[i] - best[i])
                line[i] = total[i]
        for i in range(count):
            total[i] *= 1 - first[i]
        for k in range(size - 1):
            line = scores[k]
            for i in range(count):
                chosen[i] += line[i] < total[i]
        for i in range(count):
            value = 0.0
            for s in range(width):
                value += rows[i, s] * contrast[chosen[i], s]
            odds[i] = value
        for i in range(count):
            small = _exp(-math.fabs(odds[i]))
            odds[i] = second[i] * (1 + small) < (1.0 if odds[i] > 0 else small)
        for i in range(count):
            labels[start + i], sides[start + i] = chosen[i], odds[i]
            cell = 2 * chosen[i] + int(odds[i])
            for s in range(width):
                sums[cell, s] += rows[i, s]
    return sums


def uniforms(count: int, seed: int) -> Array:
    """(2, count): for the labels, and for the sides."""
    return np.random.default_rng(seed).random((2, count))


def draw(features: Tensor, whole: Tensor, contrast: Tensor, generator: Generator) -> tuple[Tensor, Tensor, Tensor]:
    """For (N, S) float64 features on the CPU: (N,) labels, (N,) sides, and the (K, 2, S) sums of the features.

    Labels follow the (K, S) coefficients ``whole``, and a row's odds of side 1 its label's row of ``contrast``.
    """
    rows, coefficients, contrasts = (value.contiguous().numpy() for value in (features, whole, contrast))
    labels, sides = np.empty(len(rows), np.int64), np.empty(len(rows), np.int8)
    seed = int(draws.numpy_generator(generator).integers(2**62))

    def task(start: int) -> Array:
        at = slice(start, start + _CHUNK)
        return _draw(rows[at], coefficients, contrasts, uniforms(len(rows[at]), seed + start), labels[at], sides[at])

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        sums = np.sum(list(pool.map(task, range(0, len(rows), _CHUNK))), 0)
    return torch.from_numpy(labels), torch.from_numpy(sides), torch.from_numpy(sums).view(len(whole), 2, -1)
