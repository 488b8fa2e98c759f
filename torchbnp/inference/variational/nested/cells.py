"""Sets of rows that share their responsibilities: single rows, or the outer nodes of a tree (section 6)."""

import torch
from torch import Generator, Tensor

from torchbnp.kernels import blocks, draws, pairs, sparse
from torchbnp.posterior.mixture import Mixture

_CACHED_VALUES = 2**28
_FEW_PLANES = 32  # up to here, multiplying by all of them is faster than gathering one for each row
_GUIDE_ROWS = 64  # sampled for each node that is made, to place the hyperplanes


class Rows:
    """One cell a row."""

    def __init__(self, posterior: Mixture, rows: Tensor, weights: Tensor):
        self._posterior, self.rows, self.weights = posterior, rows, weights
        self._cache: dict[int, Tensor] = {}

    def blocks(self) -> list[slice]:
        return list(blocks.of_rows(self.rows, 64, self._posterior.statistics.shape[1]))

    def features(self, block: slice, dtype: torch.dtype) -> Tensor:
        """The mean features of a block of cells: (n, S)."""
        known = self._cache.get(block.start)
        if known is None or known.dtype != dtype:
            known = self._posterior.family.features(sparse.take(self.rows, block).to(dtype))
            if block.stop * known.shape[1] <= _CACHED_VALUES:
                self._cache[block.start] = known
        return known


class Tree:
    """The outer nodes of a binary space partition, each with its rows' mean features. Inner nodes are not kept.

    The hyperplanes come from 2-means on a sample of the node. Unlike axis-aligned cuts they fall between clusters, so
    far fewer nodes hold a mixture of them.
    """

    def __init__(self, posterior: Mixture, rows: Tensor, weights: Tensor, levels: int, generator: Generator):
        self._posterior, self.rows, self._row_weights = posterior, rows, weights
        self._points = posterior.family.embed(rows).float()
        self._order = torch.arange(len(rows), device=rows.device)  # each node's rows are a run of this
        self._starts, self.sizes = self._order.new_zeros(1), self._order.new_tensor([len(rows)])
        self.divisible = self.sizes > 1
        self.weights, self.means = (
            weights.new_zeros(1),
            posterior.statistics.new_zeros(1, posterior.statistics.shape[1]),
        )
        self.expand(self._order.new_zeros(1), generator, levels)

    def blocks(self) -> list[slice]:
        return list(blocks.slices(len(self.weights), self.means.shape[1] + 64))

    def features(self, block: slice, dtype: torch.dtype) -> Tensor:
        return self.means[block].to(dtype)

    def sample(self, nodes: Tensor, most: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Up to ``most`` rows of each node, and for each the position of its node in ``nodes``."""
        sizes = self.sizes[nodes]
        taken = sizes.clamp(max=most)
        owner = torch.repeat_interleave(taken)
        rank = torch.arange(len(owner), device=owner.device) - sparse.offsets_of(taken)[owner]
        # One from each of equal strata, which is every row of a small node.
        offset = (rank + draws.uniform(owner.shape, self.weights, generator)) * sizes[owner] / taken[owner]
        return self._order[self._starts[nodes][owner] + torch.minimum(offset.long(), sizes[owner] - 1)], owner

    def expand(self, nodes: Tensor, generator: Generator, levels: int = 1) -> None:
        """Replace these nodes by their descendants ``levels`` down. Only their own rows are touched."""
        sizes = self.sizes[nodes]
        owner = torch.repeat_interleave(sizes)
        places = (
            torch.arange(len(owner), device=owner.device) + (self._starts[nodes] - sparse.offsets_of(sizes)[:-1])[owner]
        )
        members, (guides, guide_labels) = self._order[places], self.sample(nodes, _GUIDE_ROWS << levels, generator)
        points, guide_points, labels = self._points.index_select(0, members), self._points[guides], owner
        for level in range(levels):
            planes = _hyperplanes(guide_points, guide_labels, len(nodes) << level, generator)
            guide_labels, labels = _route(guide_points, guide_labels, *planes), _route(points, labels, *planes)
        count = len(nodes) << levels
        rows, weights = (
            (self.rows, self._row_weights)
            if not self.weights.any()
            else (self.rows[members], self._row_weights[members])
        )
        statistics, children = (
            self._posterior.statistics_of(rows, weights, labels, count),
            pairs.from_labels(labels, count),
        )
        self._order[places] = members[children.rows]
        new_sizes = children.offsets.diff()
        made = new_sizes > 0
        # A node whose rows all went one way holds copies of one row.
        divisible = (new_sizes > 1) & (new_sizes < sizes.repeat_interleave(1 << levels))
        kept = torch.ones_like(self.divisible).index_fill_(0, nodes, False)
        self._starts = torch.cat([self._starts[kept], places[children.offsets[:-1][made]]])
        self.sizes, self.divisible = (
            torch.cat([self.sizes[kept], new_sizes[made]]),
            torch.cat([self.divisible[kept], divisible[made]]),
        )
        self.weights = torch.cat([self.weights[kept], statistics[made, 0]])
        self.means = torch.cat([self.means[kept], statistics[made] / statistics[made, :1]])


def _route(points: Tensor, labels: Tensor, normals: Tensor, offsets: Tensor) -> Tensor:
    """Each point's child: twice its node's label, plus its side of that node's hyperplane."""
    heights = [
        (points[block] @ normals.T).gather(1, labels[block, None])[:, 0]
        if len(normals) <= _FEW_PLANES
        else (points[block] * normals.index_select(0, labels[block])).sum(1)
        for block in blocks.slices(len(points), _FEW_PLANES + points.shape[1])
    ]
    return 2 * labels + (torch.cat(heights) > offsets.index_select(0, labels))


def _hyperplanes(points: Tensor, labels: Tensor, size: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """For each of ``size`` nodes a normal and an offset: across its main axis, then moved by Lloyd steps."""

    def means(values: Tensor, by: Tensor, count: int) -> Tensor:
        sums = values.new_zeros(count, values.shape[1]).index_add_(0, by, values)
        return sums / torch.bincount(by, minlength=count).clamp_min(1)[:, None]

    centers = means(points, labels, size)
    points, normals = points - centers[labels], draws.normal(centers.shape, centers, generator)
    for _ in range(3):
        normals = means(points * (points * normals[labels]).sum(1, keepdim=True), labels, size)
        normals = torch.nn.functional.normalize(normals, dim=1, eps=1e-30)
    offsets = torch.zeros_like(centers[:, 0])
    for _ in range(3):
        low, high = means(points, _route(points, labels, normals, offsets), 2 * size).view(size, 2, -1).unbind(1)
        normals, offsets = high - low, ((high - low) * (high + low)).sum(1) / 2
    return normals, offsets + (normals * centers).sum(1)
