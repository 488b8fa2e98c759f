"""Sets of rows that share responsibilities: single rows, or a tree's outer nodes (section 6)."""

from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor

from torchbnp.kernels import blocks, draws, hyperplanes, pairs, sparse
from torchbnp.kernels.products import Products
from torchbnp.posterior.mixture import Mixture

BlockProducts = list[tuple[slice, Products]]
_USUAL_COMPONENTS = 64
_LOOSE_ROWS = 4  # reading a node's features costs as much as multiplying about this many rows
_PLANE_ROWS = 32  # sampled for each node that is made, to place the hyperplanes


class Cells(ABC):
    weights: Tensor  # (n,) the weight of each cell's rows

    def __init__(self, posterior: Mixture, rows: Tensor):
        self._posterior = posterior
        self.rows = rows
        self._products: dict[torch.dtype, BlockProducts] = {}

    @abstractmethod
    def _make_blocks(self, dtype: torch.dtype) -> BlockProducts: ...

    def products(self, dtype: torch.dtype) -> BlockProducts:
        """Blocks of cells, each with the kernels that multiply its cells' mean features."""
        if dtype not in self._products:
            self._products = {dtype: self._make_blocks(dtype)}
        return self._products[dtype]

    def _row_blocks(self, rows: Tensor, dtype: torch.dtype, first: int = 0) -> BlockProducts:
        statistics = self._posterior.statistics
        usual = statistics.new_empty(_USUAL_COMPONENTS, statistics.shape[1], dtype=dtype)
        by_block = self._posterior.family.kernels().products(rows, usual)
        return [(slice(first + block.start, first + block.stop), products) for block, products in by_block]


class RowCells(Cells):
    """One cell a row."""

    def __init__(self, posterior: Mixture, rows: Tensor, weights: Tensor):
        super().__init__(posterior, rows)
        self.weights = weights

    def _make_blocks(self, dtype: torch.dtype) -> BlockProducts:
        return self._row_blocks(self.rows, dtype)


class TreeCells(Cells):
    """The outer nodes of a binary space partition, each with its rows' mean features.

    Inner nodes are not kept.

    The cells are those nodes, and after them the rows of nodes that were too small to be worth
    keeping.
    """

    def __init__(
        self,
        posterior: Mixture,
        rows: Tensor,
        weights: Tensor,
        levels: int,
        generator: Generator,
    ):
        super().__init__(posterior, rows)
        self._row_weights = weights
        self._points = posterior.family.geometry().embed(rows).float()
        # Each node's rows are a run of this.
        self._order = torch.arange(len(rows), device=rows.device)
        self._starts = self._order.new_zeros(1)
        self.sizes = self._order.new_tensor([len(rows)])
        self.divisible = self.sizes > 1
        self.weights = weights.new_zeros(1)
        self._loose = self._order.new_zeros(0)
        # This grows by doubling, so it may have more rows than there are nodes.
        self._means = posterior.statistics.new_zeros(1, posterior.statistics.shape[1])
        root = self._order.new_zeros(1)
        owner = torch.zeros_like(self._order)
        self._divide(root, self._order.clone(), slice(None), owner, levels, generator)

    @property
    def means(self) -> Tensor:
        return self._means[: len(self.sizes)]

    def _make_blocks(self, dtype: torch.dtype) -> BlockProducts:
        by_block = blocks.slices(len(self.sizes), self._means.shape[1] + _USUAL_COMPONENTS)
        nodes = [(block, Products(self.means[block].to(dtype))) for block in by_block]
        loose = self._row_blocks(self.rows[self._loose], dtype, len(self.sizes))
        return [(block, products) for block, products in nodes + loose if block.stop > block.start]

    def sample(self, nodes: Tensor, most: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Up to ``most`` rows of each node, and for each the position of its node in ``nodes``."""
        sizes = self.sizes[nodes]
        taken = sizes.clamp(max=most)
        owner = torch.repeat_interleave(taken)
        by_node = torch.stack([sparse.offsets_of(taken)[:-1], taken, sizes, self._starts[nodes]], 1)
        first, taken, sizes, starts = by_node.index_select(0, owner).T
        # One from each of equal strata, which is every row of a small node.
        stratum = torch.arange(len(owner), device=owner.device) - first
        offset = (stratum + draws.uniform(owner.shape, self.weights, generator)) * sizes / taken
        return self._order.index_select(0, starts + torch.minimum(offset.long(), sizes - 1)), owner

    def expand(self, nodes: Tensor, generator: Generator) -> None:
        """Replace these nodes by their children. Only their own rows are touched."""
        sizes = self.sizes[nodes]
        owner = torch.repeat_interleave(sizes)
        shifts = self._starts[nodes] - sparse.offsets_of(sizes)[:-1]
        places = torch.arange(len(owner), device=owner.device) + shifts[owner]
        self._divide(nodes, places, self._order[places], owner, 1, generator)

    def _divide(
        self,
        nodes: Tensor,
        places: Tensor,
        members: Tensor | slice,
        owner: Tensor,
        levels: int,
        generator: Generator,
    ) -> None:
        """Replace ``nodes`` by their descendants ``levels`` down.

        Their rows are ``members``, which lie at these ``places`` of the order.
        """
        count = len(nodes) << levels
        drawn, drawn_labels = self.sample(nodes, _PLANE_ROWS << levels, generator)
        drawn_points = self._points.index_select(0, drawn)
        planes = hyperplanes.fit(drawn_points, drawn_labels, len(nodes), levels, generator)
        labels = hyperplanes.route(sparse.take(self._points, members), owner, planes)
        rows = sparse.take(self.rows, members)
        weights = sparse.take(self._row_weights, members)
        statistics = self._posterior.statistics_of(rows, weights, labels, count)
        children = pairs.from_labels(labels, count)
        ordered = self._order.index_select(0, places).index_select(0, children.rows)
        sizes = children.offsets.diff()
        self._order.index_copy_(0, places, ordered)
        made = (sizes > _LOOSE_ROWS).nonzero()[:, 0]
        small = (sizes > 0) & (sizes <= _LOOSE_ROWS)
        if small.any():
            self._loose = torch.cat([self._loose, ordered[small[children.components]]])
        # A node whose rows all went one way holds copies of one row.
        divisible = sizes[made] < self.sizes[nodes][made >> levels]
        self._replace(
            nodes,
            places[children.offsets[made]],
            sizes[made],
            divisible,
            statistics[made],
        )

    def _replace(
        self,
        nodes: Tensor,
        starts: Tensor,
        sizes: Tensor,
        divisible: Tensor,
        statistics: Tensor,
    ) -> None:
        """Put new nodes in the places of old ones, moving as few of the others as can be."""
        before = len(self.sizes)
        after = len(self.sizes) - len(nodes) + len(sizes)
        kept = torch.arange(max(before, after), device=nodes.device) < before
        kept[nodes] = False
        free = (~kept[:after]).nonzero()[:, 0]
        moved = after + kept[after:].nonzero()[:, 0]

        def placed(old: Tensor, new: Tensor) -> Tensor:
            if len(old) < after:
                old = torch.cat([old, old.new_empty(2 * after - len(old), *old.shape[1:])])
            return old.index_copy_(0, free, torch.cat([old[moved], new]))

        self._starts = placed(self._starts, starts)[:after]
        self.sizes = placed(self.sizes, sizes)[:after]
        self.divisible = placed(self.divisible, divisible)[:after]
        node_weights = placed(self.weights, statistics[:, 0])[:after]
        self.weights = torch.cat([node_weights, self._row_weights[self._loose]])
        self._means = placed(self._means, statistics / statistics[:, :1])
        self._products = {}
