"""The products of ``products`` for quadratic features, which never holds more of those than the cache does.

A row of P numbers has P² / 2 features, so beyond a dozen columns reading them costs more than multiplying them.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbnp.kernels import blocks, pairs, quadratic, sparse
from torchbnp.kernels.pairs import Pairs
from torchbnp.kernels.products import Paired, Products

_LEAST_COLUMNS = 14
_FEW_COMPONENTS = 3  # for so few, applying each quadratic form is faster than making any features
_CACHED_FEATURES, _LEAST_ROWS = 2**17, 128
_RUNS_PER_COMPONENT, _SHORTEST_RUN, _LONGEST_RUN = 3, 8, 512


class _Runs(Paired):
    """Each component's rows, gathered into padded runs of one length, so that one batched product serves them all."""

    def __init__(self, z: Tensor, extra: Tensor, found: Pairs):
        self.pairs, self._dtype, count = found, z.dtype, len(found.rows)
        length = min(max(count // (_RUNS_PER_COMPONENT * found.size), _SHORTEST_RUN), _LONGEST_RUN)
        runs = (found.offsets.diff() + (length - 1)) // length
        self._owners = torch.repeat_interleave(runs)
        shifts = (sparse.offsets_of(runs) * length - found.offsets).index_select(0, found.components)
        self._places = shifts + torch.arange(count, device=z.device)
        rows = found.rows.new_zeros(len(self._owners) * length).index_copy_(0, self._places, found.rows)
        self._z, self._extra = z.index_select(0, rows).view(-1, length, z.shape[1]), extra.index_select(0, found.rows)

    def scores(self, coefficients: Tensor) -> Tensor:
        z, own = self._z, coefficients.shape[1] - self._extra.shape[1]
        forms = quadratic.forms(coefficients[:, :own]).index_select(0, self._owners)
        scores = (torch.bmm(z, forms).mul_(z).flatten(0, 1) @ z.new_ones(z.shape[2])).index_select(0, self._places)
        if self._extra.shape[1]:
            scores += (coefficients[self.pairs.components, own:] * self._extra).sum(1)
        return scores

    def _sums(self, weights: Tensor) -> Tensor:
        z, (runs, length, width) = self._z, self._z.shape
        padded = z.new_zeros(runs * length, len(weights)).index_copy_(0, self._places, weights.T)
        weighted = (z[:, :, None] * padded.view(runs, length, len(weights), 1)).flatten(2)
        sums = z.new_zeros(self.pairs.size, width, weighted.shape[2]).index_add_(0, self._owners, z.mT @ weighted)
        extra = [pairs.totals(self.pairs, weights * column).T[..., None] for column in self._extra.T]
        return torch.cat([quadratic.pack(sums.unflatten(2, (-1, width)).transpose(1, 2)), *extra], 2)


class QuadraticProducts(Products):
    """For features that are the packed outer products of (N, P) rows ``z``, and after them (N, E) ``extra`` ones."""

    def __init__(self, z: Tensor, extra: Tensor):
        self._z, self._extra = z, extra

    def _chunked_scores(self, coefficients: Tensor) -> Tensor:
        """(K, S) to (C, K, n), as ``pairs.from_scores`` takes them."""
        (count, width), size, own = self._z.shape, len(coefficients), coefficients.shape[1] - self._extra.shape[1]
        if size <= _FEW_COMPONENTS:
            z, forms = self._z.T.contiguous(), quadratic.forms(coefficients[:, :own])
            scores = torch.stack([(form @ z).mul_(z).sum(0) for form in forms])
            return scores.addmm_(coefficients[:, own:], self._extra.T)[None]
        # One chunk for each thread at a time, so that the thread which makes its features also multiplies them.
        length = max(_CACHED_FEATURES // own, min(_LEAST_ROWS, 4 * blocks.ELEMENTS // own), 1)
        at_once = max(1, min(torch.get_num_threads() if self._z.is_cpu else 64, 16 * blocks.ELEMENTS // (length * own)))
        steps = max(1, -(-count // (at_once * length)))
        length = -(-count // (at_once * steps))
        z, extra = (pad(part, (0, 0, 0, steps * at_once * length - count)) for part in (self._z, self._extra))
        scores, repeated = z.new_empty(steps, at_once, size, length), coefficients[:, :own].expand(at_once, -1, -1)
        for features, out in zip(
            quadratic.features_in_turn(z.view(steps, at_once, length, width)), scores, strict=True
        ):
            torch.bmm(repeated, features, out=out)
        scores = scores.flatten(0, 1)
        if extra.shape[1]:
            scores += coefficients[:, own:] @ extra.view(len(scores), length, -1).mT
        return scores

    def scores(self, coefficients: Tensor) -> Tensor:
        return self._chunked_scores(coefficients).transpose(0, 1).flatten(1)[:, : len(self._z)].T

    def shares(self, coefficients: Tensor, reach: float = pairs.REACH) -> pairs.Shares:
        return pairs.from_scores(self._chunked_scores(coefficients), len(self._z), reach)

    def paired(self, found: Pairs) -> Paired:
        if 2 * len(found.rows) > self._z.numel():  # the rows' copies would take more room than their features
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
    """``Family.products`` for the quadratic features of (N, D) ``rows`` after a 1, and then (N, E) ``extra`` ones."""
    for block in blocks.slices(len(rows), len(coefficients) + 3 * rows.shape[1], times=2):
        z = coefficients.new_ones(block.stop - block.start, 1 + rows.shape[1])
        z[:, 1:] = rows[block]
        yield block, QuadraticProducts(z, extra[block].to(z.dtype))
