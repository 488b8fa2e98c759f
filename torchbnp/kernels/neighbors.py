"""Nearest neighbours among many points: an inverted file that looks further for the queries that need it."""

import functools

import torch
from torch import Tensor

from torchbnp.kernels import blocks, draws, pairs, sparse

SCANNED = 2048  # among this many points or fewer, a full scan is as fast as an index
_PROBES = (3, 12)  # cells that a query looks in at first, and then if it found nothing near
_TRAINING_POINTS_PER_CELL, _TRAINING_STEPS = 40, 4
_SAMPLE, _SAMPLE_SHARE = 256, 0.95
# bfloat16 rounds a product to 1/256 of the squared lengths, so it can rank only neighbours that are much further apart.
_COARSE_ENOUGH = 0.1


@functools.cache
def _has_fast_bfloat16(device: str) -> bool:
    names = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return device == "cpu" and any(getattr(torch.cpu, name, bool)() for name in names)


def _best(queries: Tensor, points: Tensor, offsets: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The ``count`` highest of query . point + offset, and their positions."""
    found = []
    for block in blocks.slices(len(queries), len(points), times=2):
        scores = torch.addmm(offsets, queries[block], points.T)
        found.append(scores.max(1, keepdim=True) if count == 1 else scores.topk(min(count, len(points))))
    values, positions = zip(*found, strict=True)
    return torch.cat(values).float(), torch.cat(positions)


def scan(queries: Tensor, points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The squared distances and positions of the nearest of (M, D) points to (N, D) queries: (N, min(count, M))."""
    scores, positions = _best(queries, points, points.square().sum(1) / -2, count)
    return (queries.square().sum(1, keepdim=True) - 2 * scores).clamp_min_(0), positions


def products(queries: Tensor, points: Tensor, positions: Tensor) -> Tensor:
    """Each of (N, D) queries times the points at its (N, n) different ``positions``: (N, n)."""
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


def _widened(values: Tensor, column: Tensor) -> Tensor:
    """With one more column, and zeros up to a width that multiplies fast."""
    wider = torch.nn.functional.pad(values, (0, 16 - values.shape[1] % 16))
    wider[:, values.shape[1]] = column
    return wider


def _centroids(points: Tensor, cells: int) -> Tensor:
    order = torch.randperm(len(points), generator=draws.generator(0)).to(points.device)
    sample = points[order[: _TRAINING_POINTS_PER_CELL * cells]]
    centroids = sample[:cells]
    for _ in range(_TRAINING_STEPS):
        sums = torch.zeros_like(centroids).index_add_(0, (sample @ centroids.T).argmax(1), sample)
        centroids = torch.nn.functional.normalize(sums)
    return centroids


class Index:
    """Finds the nearest of (M, D) float32 ``points``, for a cost of about the root of M a query.

    Points are filed by direction from their mean, which keeps the cells even in many columns. A query that finds
    nothing within the squared distance ``radius`` looks in more cells, and then in all. So a neighbour can be missed
    only for a query that has another within ``radius``, and an answer does not depend on the other queries.

    With (M,) ``precisions`` and ``bonuses``, what counts is a point's precision times its distance, less its bonus.
    """

    def __init__(self, points: Tensor, radius: float, precisions: Tensor | None = None, bonuses: Tensor | float = 0.0):
        self._radius, self._origin = radius, _middle(points)
        points = points - self._origin
        squares = points.square().sum(1)
        coarse = radius > _COARSE_ENOUGH * float(squares.median()) and _has_fast_bfloat16(points.device.type)
        self._dtype = torch.bfloat16 if coarse and len(points) > SCANNED else torch.float32
        self._order, self._bounds = torch.arange(len(points), device=points.device), [0, len(points)]
        if len(points) > SCANNED:
            centroids = _centroids(torch.nn.functional.normalize(points), round(len(points) ** 0.5))
            self._centroids = centroids.to(self._dtype)
            filed = pairs.from_labels(self._cells(points.to(self._dtype), 1)[:, 0], len(centroids))
            self._order, self._bounds = filed.rows, filed.offsets.tolist()
        self._weighted = precisions is not None
        if precisions is not None:
            points = _widened(points * precisions[:, None], (1 - precisions) / 2)
            squares = squares * precisions - bonuses
        self._points, self._offsets = (v[self._order].to(self._dtype) for v in (points, squares / -2))

    def _cells(self, queries: Tensor, count: int) -> Tensor:
        return _best(queries[:, : self._centroids.shape[1]], self._centroids, queries.new_zeros(1), count)[1]

    def _probe(self, queries: Tensor, probes: int, count: int) -> tuple[Tensor, Tensor]:
        visits = pairs.from_labels(self._cells(queries, probes).flatten(), len(self._centroids))
        scores = torch.full((len(queries) * probes, count), -torch.inf, dtype=torch.float32, device=queries.device)
        positions = torch.zeros_like(scores, dtype=torch.int64)
        for cell, slots in enumerate(visits.rows.split(visits.offsets.diff().tolist())):
            start, stop = self._bounds[cell : cell + 2]
            if len(slots) and stop > start:
                visitors = queries.index_select(0, slots // probes)
                values, at = _best(visitors, self._points[start:stop], self._offsets[start:stop], count)
                scores[slots, : at.shape[1]], positions[slots, : at.shape[1]] = values, at + start
        scores, at = scores.view(len(queries), -1).topk(count)
        return scores, positions.view(len(queries), -1).gather(1, at)

    def nearest(self, queries: Tensor, count: int, *, members: bool = False) -> Tensor:
        """The positions of min(``count``, M) different points near each of (N, D) queries, nearest first.

        With ``members`` the queries are among the points, so finding themselves counts for nothing.
        """
        count, queries = min(count, len(self._points)), queries - self._origin
        squares = queries.norm(dim=1).square()
        floors, queries = (squares - self._radius) / 2, queries.to(self._dtype)
        queries = _widened(queries, squares) if self._weighted else queries
        found = self._order.new_empty(len(queries), count)
        left = torch.arange(len(queries), device=queries.device)
        for probes in _PROBES if len(self._points) > SCANNED else ():
            if len(left):
                scores, found[left] = self._probe(queries, probes, count)
                again = (scores[:, int(members)] < floors[left]) | scores[:, -1].isinf()
                left, queries = left[again], queries[again]
        found[left] = _best(queries, self._points, self._offsets, count)[1]
        return self._order[found]


def _middle(points: Tensor) -> Tensor:
    """A mean that a few wild points do not move."""
    sample = points[:: max(1, len(points) // _SAMPLE)]
    lengths = (sample - sample.mean(0)).norm(dim=1)
    return sample[lengths <= lengths.quantile(0.9)].mean(0)


def among(points: Tensor, count: int, first: int = 0) -> Tensor:
    """The nearest others to each of (M, D) float32 points from position ``first`` on: (M - first, min(count, M - 1)).

    Nineteen points in twenty are content with a neighbour as near as a sample of them has; the rest scan all points.
    """
    queries, own = points[first:], torch.arange(first, len(points), device=points.device)[:, None]
    centered = points - _middle(points)
    if len(points) <= SCANNED or len(queries) <= 4 * _SAMPLE:
        found = scan(centered[first:], centered, count + 1)[1]
    else:
        distances = scan(centered[first :: len(queries) // _SAMPLE], centered, 2)[0]
        found = Index(points, float(distances[:, 1].quantile(_SAMPLE_SHARE))).nearest(queries, count + 1, members=True)
    # A point is not always its own first neighbour, since it may have copies.
    return found.gather(1, (found == own).byte().argsort(dim=1, stable=True)[:, :-1])
