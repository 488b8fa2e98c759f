"""The restricted Gibbs step of the sub-cluster sampler, compiled for narrow rows. Import this only when needed."""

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
    x = max(value, -40.0) * (1 / 256)
    tail = 1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320))))
    return (1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * tail)))) ** 256


@compiled(fastmath=True, nogil=True, error_model="numpy")
def _draw(
    features: Array, offset: int, whole: Array, contrast: Array, uniforms: Array, labels: Array, sides: Array
) -> Array:
    """Every innermost loop runs along a block of rows, so that it is vectorised."""
    size, width = whole.shape
    sums, scores, odds = np.zeros((width, 2 * size)), np.empty((size, _BLOCK)), np.empty(_BLOCK)
    best, total, chosen = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK, np.uint64)
    for start in range(0, len(labels), _BLOCK):
        count, at = min(_BLOCK, len(labels) - start), offset + start
        first, second, own_labels, own_sides = uniforms[0, start:], uniforms[1, start:], labels[start:], sides[start:]
        for i in range(count):
            best[i], total[i], odds[i], chosen[i] = -1e300, 0.0, 0.0, 0
        for k in range(size):
            line, constant = scores[k], whole[k, 0]
            for i in range(count):
                line[i] = constant
            for s in range(1, width):
                coefficient, column = whole[k, s], features[s, at:]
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
                chosen[i] += np.uint64(line[i] < total[i] * (1 - first[i]))
        for s in range(width):
            coefficients, column = contrast[s], features[s, at:]
            for i in range(count):
                odds[i] += coefficients[chosen[i]] * column[i]
        for i in range(count):
            small = _exp(-abs(odds[i]))
            side = np.uint64(second[i] * (1 + small) < (1.0 if odds[i] > 0 else small))
            own_labels[i], own_sides[i] = chosen[i], side
            chosen[i] += chosen[i] + side
        for s in range(width):
            line, column = sums[s], features[s, at:]
            for i in range(count):
                line[chosen[i]] += column[i]
    return sums.T


def uniforms(count: int, seed: int) -> Array:
    """(2, count): for the labels, and for the sides."""
    return np.random.default_rng(seed).random((2, count))


def draw(features: Tensor, whole: Tensor, contrast: Tensor, generator: Generator) -> tuple[Tensor, Tensor, Tensor]:
    """For (S, N) float64 features on the CPU: (N,) labels, (N,) sides, and the (K, 2, S) sums of the features.

    Labels follow the (K, S) coefficients ``whole``, and a row's odds of side 1 its label's row of ``contrast``.
    """
    columns, coefficients, contrasts = (value.contiguous().numpy() for value in (features, whole, contrast.T))
    labels, sides = np.empty(features.shape[1], np.int64), np.empty(features.shape[1], np.int8)
    seed = int(draws.numpy_generator(generator).integers(2**62))

    def task(start: int) -> Array:
        at = slice(start, start + _CHUNK)
        return _draw(
            columns, start, coefficients, contrasts, uniforms(len(labels[at]), seed + start), labels[at], sides[at]
        )

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        sums = np.sum(list(pool.map(task, range(0, len(labels), _CHUNK))), 0)
    return torch.from_numpy(labels), torch.from_numpy(sides), torch.from_numpy(sums).reshape(len(whole), 2, -1)
