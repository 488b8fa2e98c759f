"""The kernels of ``products`` for quadratic features, made a cache-full at a time.

A row of P numbers has P² / 2 features, so beyond a dozen columns reading them costs more than
multiplying them.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbnp.kernels import blocks, pairs, quadratic, sparse
from torchbnp.kernels.pairs import Pairs
from torchbnp.kernels.products import Paired, Products

_LEAST_COLUMNS = 14
_FEW_COMPONENTS = 3  # for so few, applying each quadratic form is faster than making any features
_CACHED_FEATURES = 2**17
_LEAST_ROWS = 128
_RUNS_PER_COMPONENT = 3
_SHORTEST_RUN = 8
_LONGEST_RUN = 512


class _Runs(Paired):
    """Each component's rows in padded runs of one length, so one batched product serves all."""

    def __init__(self, z: Tensor, extra: Tensor, found: Pairs):
        self.pairs = found
        self._dtype = z.dtype
        count = len(found.rows)
        length = min(max(count // (_RUNS_PER_COMPONENT * found.size), _SHORTEST_RUN), _LONGEST_RUN)
        runs = (found.offsets.diff() + (length - 1)) // length
        self._owners = torch.repeat_interleave(runs)
        shifts = (sparse.offsets_of(runs) * length - found.offsets).index_select(0, found.components)
        self._places = shifts + torch.arange(count, device=z.device)
        rows = found.rows.new_zeros(len(self._owners) * length).index_copy_(0, self._places, found.rows)
        self._z = z.index_select(0, rows).view(-1, length, z.shape[1])
        self._extra = extra.index_select(0, found.rows)

    def scores(self, coefficients: Tensor) -> Tensor:
        z = self._z
        n_quadratic = coefficients.shape[1] - self._extra.shape[1]
        forms = quadratic.forms(coefficients[:, :n_quadratic]).index_select(0, self._owners)
        terms = torch.bmm(z, forms).mul_(z).flatten(0, 1)
        scores = (terms @ z.new_ones(z.shape[2])).index_select(0, self._places)
        if self._extra.shape[1]:
            scores += (coefficients[self.pairs.components, n_quadratic:] * self._extra).sum(1)
        return scores

    def _sums(self, weights: Tensor) -> Tensor:
        z = self._z
        runs, length, width = self._z.shape
        padded = z.new_zeros(runs * length, len(weights)).index_copy_(0, self._places, weights.T)
        weighted = (z[:, :, None] * padded.view(runs, length, len(weights), 1)).flatten(2)
        sums = z.new_zeros(self.pairs.size, width, weighted.shape[2])
        sums.index_add_(0, self._owners, z.mT @ weighted)
        packed = quadratic.pack(sums.unflatten(2, (-1, width)).transpose(1, 2))
        extra = [pairs.totals(self.pairs, weights * column).T[..., None] for column in self._extra.T]
        return torch.cat([packed, *extra], 2)


class QuadraticProducts(Products):
    """For the packed outer products of (N, P) rows ``z``, followed by (N, E) ``extra`` features."""

    def __init__(self, z: Tensor, extra: Tensor):
        self._z = z
        self._extra = extra

    def _chunked_scores(self, coefficients: Tensor) -> Tensor:
        """(K, S) to (C, K, n), as ``pairs.from_scores`` takes them."""
        count, width = self._z.shape
        size = len(coefficients)
        n_quadratic = coefficients.shape[1] - self._extra.shape[1]
        if size <= _FEW_COMPONENTS:
            z = self._z.T.contiguous()
            forms = quadratic.forms(coefficients[:, :n_quadratic])
            scores = torch.stack([(form @ z).mul_(z).sum(0) for form in forms])
            return scores.addmm_(coefficients[:, n_quadratic:], self._extra.T)[None]
        # One chunk for each thread at a time, so that the thread which makes its features also
        # multiplies them.
        fewest_rows = min(_LEAST_ROWS, 4 * blocks.ELEMENTS // n_quadratic)
        length = max(_CACHED_FEATURES // n_quadratic, fewest_rows, 1)
        threads = torch.get_num_threads() if self._z.is_cpu else 64
        at_once = max(1, min(threads, 16 * blocks.ELEMENTS // (length * n_quadratic)))
        steps = max(1, math.ceil(count / (at_once * length)))
        length = math.ceil(count / (at_once * steps))
        padding = (0, 0, 0, steps * at_once * length - count)
        z = pad(self._z, padding).view(steps, at_once, length, width)
        extra = pad(self._extra, padding)
        scores = z.new_empty(steps, at_once, size, length)
        repeated = coefficients[:, :n_quadratic].expand(at_once, -1, -1)
        for features, out in zip(quadratic.features_in_turn(z), scores, strict=True):
            torch.bmm(repeated, features, out=out)
        scores = scores.flatten(0, 1)
        if extra.shape[1]:
            scores += coefficients[:, n_quadratic:] @ extra.view(len(scores), length, -1).mT
        return scores

    def scores(self, coefficients: Tensor) -> Tensor:
        return self._chunked_scores(coefficients).transpose(0, 1).flatten(1)[:, : len(self._z)].T

    def shares(self, coefficients: Tensor, reach: float = pairs.REACH) -> pairs.Shares:
        return pairs.from_scores(self._chunked_scores(coefficients), len(self._z), reach)

    def paired(self, found: Pairs) -> Paired:
        # With this many pairs, copies of the rows would take more room than their features.
        if 2 * len(found.rows) > self._z.numel():
            return Paired(torch.cat([quadratic.features(self._z), self._extra], 1), found)
        return _Runs(self._z, self._extra, found)

    def label_scores(self, coefficients: Tensor, labels: Tensor) -> Tensor:
        found = pairs.from_labels(labels, len(coefficients))
        scores = self.paired(found).scores(coefficients)
        return torch.empty_like(scores).index_copy_(0, found.rows, scores)

    def _is_narrow(self) -> bool:
        return False


def pay(rows: int, columns: int) -> bool:
    """Whether these kernels are faster than making all the features."""
    return columns >= _LEAST_COLUMNS and rows * columns**2 > 8 * _CACHED_FEATURES


def by_block(rows: Tensor, extra: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products]]:
    """``Kernels.products`` for the quadratic features of a 1 and (N, D) ``rows``.

    They are followed by the (N, E) ``extra`` features.
    """
    for block in blocks.slices(len(rows), len(coefficients) + 3 * rows.shape[1], times=2):
        z = coefficients.new_ones(block.stop - block.start, 1 + rows.shape[1])
        z[:, 1:] = rows[block]
        yield block, QuadraticProducts(z, extra[block].to(z.dtype))
