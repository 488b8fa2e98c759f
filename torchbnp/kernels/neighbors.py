"""Nearest neighbours among many points: an inverted file that looks further when it must.

On the CPU, products are taken in bytes where the processor has instructions for that, and a
compiled loop picks the best. Other devices, and small problems, scan all points with torch.
"""

import functools
import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbnp.kernels import blocks, devices, draws, pairs, sparse, threads

SCANNED = 2048  # among this many points or fewer, a full scan is as fast as an index
_SMALL = 2**24  # multiplications, below which torch's own scan is as fast as the compiled one
# Cells that a query looks in at first, and then in all if it found nothing near.
_PROBES = (3, 12)
_TRAINING_POINTS_PER_CELL = 40
_TRAINING_STEPS = 4
_SAMPLE = 256
_SAMPLE_SHARE = 0.98
_TILE = 2**19  # products that are made at a time, so that they are read from the cache
# Bytes round a product to about a thousandth of the squared lengths, so they can rank only what is
# much further apart.
_COARSE_ENOUGH = 0.05
_ALL = slice(None)


@functools.cache
def _has_byte_products() -> bool:
    return getattr(torch.cpu, "_is_vnni_supported", bool)() and torch.backends.mkldnn.is_available()


def scan(
    queries: Tensor, points: Tensor, count: int, precisions: Any = 1.0, bonuses: Any = 0.0
) -> tuple[Tensor, Tensor]:
    """The squared distances and positions of the nearest of (M, D) points to (N, D) queries.

    Both have the shape (N, min(count, M)).

    With (M,) ``precisions`` and ``bonuses``, a point's distance is multiplied by the one, and the
    other is taken off.
    """
    queries = devices.for_products(queries)
    points = devices.for_products(points)
    squares = points.square().sum(1)
    found = []
    for block in blocks.slices(len(queries), len(points)):
        costs = torch.addmm(squares, queries[block], points.T, alpha=-2)
        costs += queries[block].square().sum(1, keepdim=True)
        if isinstance(precisions, Tensor):
            costs.mul_(precisions).sub_(bonuses)
        found.append(costs.topk(min(count, len(points)), largest=False))
    values, positions = zip(*found, strict=True)
    return torch.cat(values), torch.cat(positions)


def products(queries: Tensor, points: Tensor, positions: Tensor) -> Tensor:
    """Each of (N, D) queries times the points at its (N, n) different ``positions``: (N, n)."""
    if queries.requires_grad:
        return (points[positions] @ queries[..., None])[..., 0]
    offsets = torch.arange(len(queries) + 1, device=queries.device) * positions.shape[1]
    columns, order = positions.sort(1)
    zeros = queries.new_zeros(columns.numel())
    pattern = sparse.csr(offsets, columns.flatten(), zeros, (len(queries), len(points)))
    values = torch.sparse.sampled_addmm(pattern, queries, points.T, beta=0.0).values()
    values = values.view(positions.shape)
    return torch.empty_like(values).scatter_(1, order, values)


def distances(queries: Tensor, points: Tensor, positions: Tensor) -> Tensor:
    """The float64 squared distances from (N, D) queries to the points at ``positions``: (N, n)."""
    queries = queries.double()
    points = points.double()
    squares = queries.square().sum(1, keepdim=True) + points.square().sum(1)[positions]
    return (squares - 2 * products(queries, points, positions)).clamp_min_(0)


def _middle(points: Tensor) -> Tensor:
    """A mean that a few wild points do not move."""
    sample = points[:: max(1, len(points) // _SAMPLE)]
    lengths = (sample - sample.mean(0)).norm(dim=1)
    is_usual = lengths <= lengths.kthvalue(1 + len(lengths) * 9 // 10).values
    if points.is_cpu:
        return sample[is_usual].mean(0)
    return sample.where(is_usual[:, None], 0.0).sum(0) / is_usual.sum()  # picking rows would wait for the device


class _Coded(NamedTuple):
    """N vectors on the CPU, measured from an origin."""

    values: Tensor  # (N, D) int8 or float32
    measures: Tensor  # (N, 2) the scale of the values, and the vector's squared length

    @classmethod
    def of(cls, vectors: Tensor, origin: Tensor, as_bytes: bool) -> "_Coded":
        from torchbnp.kernels import selection

        if not as_bytes:
            vectors = vectors - origin
            squares = vectors.square().sum(1)
            return cls(vectors, torch.stack([torch.ones_like(squares), squares], 1))
        coded = cls(torch.empty(vectors.shape, dtype=torch.int8), vectors.new_empty(len(vectors), 2))
        values = vectors.contiguous().numpy()
        selection.to_bytes(values, origin.numpy(), coded.values.numpy(), coded.measures.numpy())
        return coded

    def terms(self, precisions: Any, bonuses: Any) -> Tensor:
        """The (3, N) terms that make the scores of ``selection.keep_best`` minus the distances."""
        scales, squares = self.measures.T
        offsets = bonuses - squares * precisions
        return torch.stack([2 * scales * precisions, offsets, torch.zeros_like(scales) - precisions])


def _float32_products(left: Tensor, right: Tensor) -> Tensor:
    return torch.mm(devices.for_products(left), devices.for_products(right)).float()


class _Search:
    """The ``count`` best scores so far of each of N queries, and their positions."""

    def __init__(self, queries: _Coded, count: int):
        self._queries = queries
        self.scores = queries.measures.new_full((len(queries.values), count), -torch.inf)
        self.positions = torch.arange(count).repeat(len(queries.values), 1)

    def offer(
        self,
        slots: Tensor,
        points: Tensor,
        terms: Tensor,
        start: int,
        stop: int,
    ) -> "_Search":
        """Score the queries at ``slots`` against the points from ``start`` to ``stop``."""
        from torchbnp.kernels import selection

        if not len(slots) or stop <= start:
            return self
        multiply: Any = _float32_products
        if points.dtype == torch.int8:
            multiply = torch._int_mm
        measures = self._queries.measures.numpy()
        point_terms = terms.numpy()
        scores = self.scores.numpy()
        positions = self.positions.numpy()
        for tile_slots in slots.split(_TILE // min(stop - start, SCANNED)):
            queries = self._queries.values.index_select(0, tile_slots)
            for first in range(start, stop, SCANNED):
                tile = multiply(queries, points[first : min(first + SCANNED, stop)].T).numpy()
                selection.keep_best(
                    tile,
                    tile_slots.numpy(),
                    measures,
                    point_terms,
                    first,
                    scores,
                    positions,
                )
        return self


class Index:
    """Finds the nearest of (M, D) float32 ``points``, for a cost of about the root of M a query.

    Points are filed by direction from their mean, which keeps the cells even in many columns. A
    query that finds nothing within the squared distance ``radius`` looks in more cells, and then in
    all. So a neighbour can be missed only for a query that has another within ``radius``, and an
    answer does not depend on the other queries. ``precisions`` and ``bonuses`` are those of
    ``scan``.
    """

    def __init__(self, points: Tensor, radius: float, precisions: Any = 1.0, bonuses: Any = 0.0):
        self._radius = radius
        self._origin = _middle(points)
        self._size = len(points)
        if not points.is_cpu:
            self._scanned = points - self._origin, precisions, bonuses
            return
        usual = (points[:: max(1, len(points) // _SAMPLE)] - self._origin).square().sum(1).median()
        coarse_enough = radius > _COARSE_ENOUGH * float(usual)
        self._as_bytes = coarse_enough and _has_byte_products() and points.shape[1] > 1
        coded = _Coded.of(points, self._origin, self._as_bytes)
        self._order = torch.arange(len(points))
        self._bounds = [0, len(points)]
        if len(points) > SCANNED:
            self._train(coded, round(len(points) ** 0.5))
            filed = pairs.from_labels(self._cells(coded, 1)[:, 0], len(self._centroids))
            self._order = filed.rows
            self._bounds = filed.offsets.tolist()
        self._points = coded.values.index_select(0, self._order)
        self._terms = coded.terms(precisions, bonuses).index_select(1, self._order)

    def _train(self, points: _Coded, cells: int) -> None:
        """Spherical k-means on a sample."""
        shuffled = torch.randperm(len(points.values), generator=draws.generator(0))
        chosen = shuffled[: _TRAINING_POINTS_PER_CELL * cells]
        sample = _Coded(points.values[chosen], points.measures[chosen])
        directions = torch.nn.functional.normalize(sample.values.float())
        centroids = directions[:cells]
        for step in range(_TRAINING_STEPS + 1):
            if step:
                labels = self._cells(sample, 1)[:, 0]
                sums = torch.zeros_like(centroids).index_add_(0, labels, directions)
                centroids = torch.nn.functional.normalize(sums)
            coded = _Coded.of(centroids, 0 * self._origin, self._as_bytes)
            self._centroids = coded.values
            self._cell_terms = coded.terms(1.0, 0.0)
            self._cell_terms[1:] = 0

    def _cells(self, queries: _Coded, count: int, slots: Tensor | None = None) -> Tensor:
        """The ``count`` nearest cells to each of the queries at ``slots``, or to all of them."""
        if slots is None:
            slots = torch.arange(len(queries.values))
        search = _Search(queries, count)
        search.offer(slots, self._centroids, self._cell_terms, 0, len(self._centroids))
        return search.positions[slots]

    def _visit(self, search: _Search, slots: Tensor, cells: Tensor) -> None:
        """Offer each of the queries at (n,) ``slots`` the points of its (n, any) ``cells``."""
        visits = pairs.from_labels(cells.flatten(), len(self._centroids))
        by_cell = slots[visits.rows // cells.shape[1]].split(visits.offsets.diff().tolist())
        for cell, visitors in enumerate(by_cell):
            start, stop = self._bounds[cell : cell + 2]
            search.offer(visitors, self._points, self._terms, start, stop)

    def nearest(self, queries: Tensor, count: int, *, members: bool = False) -> Tensor:
        """Positions of min(``count``, M) distinct points near (N, D) queries, nearest first.

        With ``members`` the queries are among the points, so finding themselves counts for nothing.
        """
        count = min(count, self._size)
        if not queries.is_cpu:
            points, precisions, bonuses = self._scanned
            return scan(queries - self._origin, points, count, precisions, bonuses)[1]
        shares = [queries[share] for share in threads.shares(len(queries))]
        return torch.cat(threads.each(lambda share: self._search(share, count, members), shares))

    def _search(self, queries: Tensor, count: int, members: bool) -> Tensor:
        coded = _Coded.of(queries, self._origin, self._as_bytes)
        search = _Search(coded, count)
        pending = torch.arange(len(queries))
        if self._size > SCANNED:
            for done, probes in itertools.pairwise((0, *_PROBES)):
                self._visit(search, pending, self._cells(coded, probes, pending)[:, done:])
                scores = search.scores[pending]
                too_far = scores[:, int(members)] < -self._radius
                too_few = scores[:, -1].isinf()
                pending = pending[too_far | too_few]
        # The rest start again, and scan all points.
        search.scores[pending] = -torch.inf
        search.offer(pending, self._points, self._terms, 0, self._size)
        return self._order[search.positions]


def among(points: Tensor, count: int, some: slice = _ALL) -> Tensor:
    """The nearest others to each of ``some`` of (M, D) float32 points: (any, min(count, M - 1)).

    The search's radius is a distance within which a sample of the points found a neighbour. A point
    that finds none so near scans all points.
    """
    queries = points[some]
    itself = torch.arange(len(points), device=points.device)[some, None]
    if len(queries) * points.numel() < _SMALL or not points.is_cpu:
        centered = points - _middle(points)
        found = scan(centered[some], centered, count + 1)[1]
    else:
        found = _among_many(points, queries, count + 1)
    # A point is not always its own first neighbour, since it may have copies.
    return found.gather(1, (found == itself).byte().argsort(dim=1, stable=True)[:, :-1])


def _among_many(points: Tensor, queries: Tensor, count: int) -> Tensor:
    origin = _middle(points)
    count = min(count, len(points))

    def scanned(chosen: Tensor, as_bytes: bool) -> _Search:
        coded = _Coded.of(points, origin, as_bytes)
        search = _Search(_Coded.of(chosen, origin, as_bytes), count)
        slots = torch.arange(len(chosen))
        return search.offer(slots, coded.values, coded.terms(1.0, 0.0), 0, len(points))

    few = len(points) <= SCANNED or len(queries) <= 4 * _SAMPLE
    if few:
        chosen = queries
    else:
        chosen = queries[:: len(queries) // _SAMPLE]
    search = scanned(chosen, _has_byte_products() and points.shape[1] > 1)
    reach = -search.scores[:, 1]
    usual = float((chosen[:_SAMPLE] - origin).square().sum(1).median())
    long_reach = float(reach.kthvalue(1 + int(_SAMPLE_SHARE * len(reach))).values)
    if long_reach <= _COARSE_ENOUGH * usual:  # too near for bytes to rank
        search = scanned(chosen, False)
    if few:
        return search.positions
    radius = float(-search.scores[:, 1].quantile(1 - _SAMPLE_SHARE))
    return Index(points, radius).nearest(queries, count, members=True)
