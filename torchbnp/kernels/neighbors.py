"""Nearest neighbours among many points: an inverted file that looks further for the queries that need it.

On the CPU, products are taken in bytes where the processor has instructions for that, and a compiled loop picks the
best. Other devices, and small problems, scan all points with torch.
"""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbnp.kernels import blocks, draws, pairs, sparse

SCANNED = 2048  # among this many points or fewer, a full scan is as fast as an index
_SMALL = 2**24  # multiplications, below which torch's own scan is as fast as the compiled one
_PROBES = (3, 12)  # cells that a query looks in at first, and then in all if it found nothing near
_TRAINING_POINTS_PER_CELL, _TRAINING_STEPS = 40, 4
_SAMPLE, _SAMPLE_SHARE = 256, 0.98
_TILE = 2**19  # products that are made at a time, so that they are read from the cache
# Bytes round a product to about a thousandth of the squared lengths, so they can rank only what is much further apart.
_COARSE_ENOUGH = 0.05
_ALL = slice(None)


@functools.cache
def _has_byte_products() -> bool:
    return getattr(torch.cpu, "_is_vnni_supported", bool)() and torch.backends.mkldnn.is_available()


def scan(
    queries: Tensor, points: Tensor, count: int, precisions: Any = 1.0, bonuses: Any = 0.0
) -> tuple[Tensor, Tensor]:
    """The squared distances and positions of the nearest of (M, D) points to (N, D) queries: (N, min(count, M)).

    With (M,) ``precisions`` and ``bonuses``, a point's distance is multiplied by the one, and the other is taken off.
    """
    squares, found = points.square().sum(1), []
    for block in blocks.slices(len(queries), len(points)):
        own = torch.addmm(squares, queries[block], points.T, alpha=-2).add_(
            queries[block].square().sum(1, keepdim=True)
        )
        own = own.mul_(precisions).sub_(bonuses) if isinstance(precisions, Tensor) else own
        found.append(own.topk(min(count, len(points)), largest=False))
    values, positions = zip(*found, strict=True)
    return torch.cat(values), torch.cat(positions)


def products(queries: Tensor, points: Tensor, positions: Tensor) -> Tensor:
    """Each of (N, D) queries times the points at its (N, n) different ``positions``: (N, n)."""
    if queries.requires_grad:
        return (points[positions] @ queries[..., None])[..., 0]
    offsets = torch.arange(len(queries) + 1, device=queries.device) * positions.shape[1]
    columns, order = positions.sort(1)
    pattern = sparse.csr(offsets, columns.flatten(), queries.new_zeros(columns.numel()), (len(queries), len(points)))
    values = torch.sparse.sampled_addmm(pattern, queries, points.T, beta=0.0).values().view(positions.shape)
    return torch.empty_like(values).scatter_(1, order, values)


def distances(queries: Tensor, points: Tensor, positions: Tensor) -> Tensor:
    """Likewise, their squared distances, in float64."""
    queries, points = queries.double(), points.double()
    squares = queries.square().sum(1, keepdim=True) + points.square().sum(1)[positions]
    return (squares - 2 * products(queries, points, positions)).clamp_min_(0)


def _middle(points: Tensor) -> Tensor:
    """A mean that a few wild points do not move."""
    sample = points[:: max(1, len(points) // _SAMPLE)]
    lengths = (sample - sample.mean(0)).norm(dim=1)
    return sample[lengths <= lengths.kthvalue(1 + len(lengths) * 9 // 10).values].mean(0)


class _Coded(NamedTuple):
    """N vectors on the CPU, measured from an origin."""

    values: Tensor  # (N, D) int8 or float32
    measures: Tensor  # (N, 2) the scale of the values, and the vector's squared length

    @classmethod
    def of(cls, vectors: Tensor, origin: Tensor, as_bytes: bool) -> "_Coded":
        from torchbnp.kernels import selection

        if not as_bytes:
            squares = (vectors := vectors - origin).square().sum(1)
            return cls(vectors, torch.stack([torch.ones_like(squares), squares], 1))
        coded = cls(torch.empty(vectors.shape, dtype=torch.int8), vectors.new_empty(len(vectors), 2))
        selection.to_bytes(vectors.contiguous().numpy(), origin.numpy(), *(part.numpy() for part in coded))
        return coded

    def terms(self, precisions: Any, bonuses: Any) -> Tensor:
        """What ``selection.keep_best`` needs of these points for their scores to be minus the distances: (3, N)."""
        scales, squares = self.measures.T
        return torch.stack([2 * scales * precisions, bonuses - squares * precisions, 0 * scales - precisions])


class _Search:
    """The ``count`` best scores so far of each of N queries, and their positions."""

    def __init__(self, queries: _Coded, count: int):
        self._queries, self.scores = queries, queries.measures.new_full((len(queries.values), count), -torch.inf)
        self.positions = torch.arange(count).repeat(len(queries.values), 1)

    def offer(self, slots: Tensor, points: Tensor, terms: Tensor, start: int, stop: int) -> "_Search":
        """Score the queries at ``slots`` against the points from ``start`` to ``stop``."""
        from torchbnp.kernels import selection

        multiply = torch._int_mm if points.dtype == torch.int8 else torch.mm
        fixed, best = (self._queries.measures.numpy(), terms.numpy()), (self.scores.numpy(), self.positions.numpy())
        for own in slots.split(_TILE // min(stop - start, SCANNED)) if len(slots) and stop > start else ():
            visitors = self._queries.values.index_select(0, own)
            for first in range(start, stop, SCANNED):
                tile = multiply(visitors, points[first : min(first + SCANNED, stop)].T)
                selection.keep_best(tile.numpy(), own.numpy(), *fixed, first, *best)
        return self


class Index:
    """Finds the nearest of (M, D) float32 ``points``, for a cost of about the root of M a query.

    Points are filed by direction from their mean, which keeps the cells even in many columns. A query that finds
    nothing within the squared distance ``radius`` looks in more cells, and then in all. So a neighbour can be missed
    only for a query that has another within ``radius``, and an answer does not depend on the other queries.
    ``precisions`` and ``bonuses`` are those of ``scan``.
    """

    def __init__(self, points: Tensor, radius: float, precisions: Any = 1.0, bonuses: Any = 0.0):
        self._radius, self._origin, self._size = radius, _middle(points), len(points)
        if not points.is_cpu:
            self._scanned = points - self._origin, precisions, bonuses
            return
        usual = (points[:: max(1, len(points) // _SAMPLE)] - self._origin).square().sum(1).median()
        self._as_bytes = radius > _COARSE_ENOUGH * float(usual) and _has_byte_products() and points.shape[1] > 1
        coded = _Coded.of(points, self._origin, self._as_bytes)
        self._order, self._bounds = torch.arange(len(points)), [0, len(points)]
        if len(points) > SCANNED:
            self._train(coded, round(len(points) ** 0.5))
            filed = pairs.from_labels(self._cells(coded, 1)[:, 0], len(self._centroids))
            self._order, self._bounds = filed.rows, filed.offsets.tolist()
        self._points = coded.values.index_select(0, self._order)
        self._terms = coded.terms(precisions, bonuses).index_select(1, self._order)

    def _train(self, points: _Coded, cells: int) -> None:
        """Spherical k-means on a sample."""
        chosen = torch.randperm(len(points.values), generator=draws.generator(0))[: _TRAINING_POINTS_PER_CELL * cells]
        sample = _Coded(*(part[chosen] for part in points))
        directions = torch.nn.functional.normalize(sample.values.float())
        centroids = directions[:cells]
        for step in range(_TRAINING_STEPS + 1):
            if step:
                sums = torch.zeros_like(centroids).index_add_(0, self._cells(sample, 1)[:, 0], directions)
                centroids = torch.nn.functional.normalize(sums)
            coded = _Coded.of(centroids, 0 * self._origin, self._as_bytes)
            self._centroids, self._cell_terms = coded.values, coded.terms(1.0, 0.0)
            self._cell_terms[1:] = 0

    def _cells(self, queries: _Coded, count: int, slots: Tensor | None = None) -> Tensor:
        slots = torch.arange(len(queries.values)) if slots is None else slots
        return (
            _Search(queries, count)
            .offer(slots, self._centroids, self._cell_terms, 0, len(self._centroids))
            .positions[slots]
        )

    def nearest(self, queries: Tensor, count: int, *, members: bool = False) -> Tensor:
        """The positions of min(``count``, M) different points near each of (N, D) queries, nearest first.

        With ``members`` the queries are among the points, so finding themselves counts for nothing.
        """
        count = min(count, self._size)
        if not queries.is_cpu:
            points, precisions, bonuses = self._scanned
            return scan(queries - self._origin, points, count, precisions, bonuses)[1]
        coded, left, done = _Coded.of(queries, self._origin, self._as_bytes), torch.arange(len(queries)), 0
        search = _Search(coded, count)
        for probes in _PROBES if self._size > SCANNED else ():
            visits = pairs.from_labels(self._cells(coded, probes, left)[:, done:].flatten(), len(self._centroids))
            for cell, slots in enumerate(left[visits.rows // (probes - done)].split(visits.offsets.diff().tolist())):
                search.offer(slots, self._points, self._terms, self._bounds[cell], self._bounds[cell + 1])
            scores, done = search.scores[left], probes
            left = left[(scores[:, int(members)] < -self._radius) | scores[:, -1].isinf()]
        search.scores[left] = -torch.inf
        return self._order[search.offer(left, self._points, self._terms, 0, self._size).positions]


def among(points: Tensor, count: int, some: slice = _ALL) -> Tensor:
    """The nearest others to each of ``some`` of (M, D) float32 points: (any, min(count, M - 1)).

    Nearly all points are content with a neighbour as near as a sample of them has; the rest scan all points.
    """
    queries, own = points[some], torch.arange(len(points), device=points.device)[some, None]
    if len(queries) * points.numel() < _SMALL or not points.is_cpu:
        centered = points - _middle(points)
        found = scan(centered[some], centered, count + 1)[1]
    else:
        found = _among_many(points, queries, count + 1)
    # A point is not always its own first neighbour, since it may have copies.
    return found.gather(1, (found == own).byte().argsort(dim=1, stable=True)[:, :-1])


def _among_many(points: Tensor, queries: Tensor, count: int) -> Tensor:
    origin, count = _middle(points), min(count, len(points))

    def scanned(chosen: Tensor, as_bytes: bool) -> _Search:
        coded, search = _Coded.of(points, origin, as_bytes), _Search(_Coded.of(chosen, origin, as_bytes), count)
        return search.offer(torch.arange(len(chosen)), coded.values, coded.terms(1.0, 0.0), 0, len(points))

    few = len(points) <= SCANNED or len(queries) <= 4 * _SAMPLE
    chosen = queries if few else queries[:: len(queries) // _SAMPLE]
    search = scanned(chosen, _has_byte_products() and points.shape[1] > 1)
    reach, usual = -search.scores[:, 1], float((chosen[:_SAMPLE] - origin).square().sum(1).median())
    if float(reach.kthvalue(1 + int(_SAMPLE_SHARE * len(reach))).values) <= _COARSE_ENOUGH * usual:
        search = scanned(chosen, False)
    if few:
        return search.positions
    return Index(points, float(-search.scores[:, 1].quantile(1 - _SAMPLE_SHARE))).nearest(queries, count, members=True)
