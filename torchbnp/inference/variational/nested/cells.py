"""Sets of rows that share their responsibilities: single rows, or the outer nodes of a tree (section 6)."""

from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor

from torchbnp.kernels import blocks, draws, hyperplanes, pairs, sparse
from torchbnp.kernels.products import Products
from torchbnp.posterior.mixture import Mixture

Blocks = list[tuple[slice, Products]]
_USUAL_COMPONENTS = 64
_LOOSE_ROWS = 4  # reading a node's features costs as much as multiplying about this many rows
_PLANE_ROWS = 32  # sampled for each node that is made, to place the hyperplanes


class Cells(ABC):
    weights: Tensor  # (n,) the weight of each cell's rows

    def __init__(self, posterior: Mixture, rows: Tensor):
        self._posterior, self.rows = posterior, rows
        self._blocks: dict[torch.dtype, Blocks] = {}

    @abstractmethod
    def _make_blocks(self, dtype: torch.dtype) -> Blocks: ...

    def products(self, dtype: torch.dtype) -> Blocks:
        """Blocks of cells, each with the kernels that multiply its cells' mean features."""
        if dtype not in self._blocks:
            self._blocks = {dtype: self._make_blocks(dtype)}
        return self._blocks[dtype]

    def _row_blocks(self, rows: Tensor, dtype: torch.dtype, first: int = 0) -> Blocks:
        statistics = self._posterior.statistics
        usual = statistics.new_empty(_USUAL_COMPONENTS, statistics.shape[1], dtype=dtype)
        return [(slice(first + b.start, first + b.stop), p) for b, p in self._posterior.family.products(rows, usual)]


class Rows(Cells):
    """One cell a row."""

    def __init__(self, posterior: Mixture, rows: Tensor, weights: Tensor):
        super().__init__(posterior, rows)
        self.weights = weights

    def _make_blocks(self, dtype: torch.dtype) -> Blocks:
        return self._row_blocks(self.rows, dtype)


class Tree(Cells):
    """The outer nodes of a binary space partition, each with its rows' mean features. Inner nodes are not kept.

    The cells are those nodes, and after them the rows of nodes that were too small to be worth keeping.
    """

    def __init__(self, posterior: Mixture, rows: Tensor, weights: Tensor, levels: int, generator: Generator):
        super().__init__(posterior, rows)
        self._row_weights, self._points = weights, posterior.family.embed(rows).float()
        self._order = torch.arange(len(rows), device=rows.device)  # each node's rows are a run of this
        self._starts, self.sizes = self._order.new_zeros(1), self._order.new_tensor([len(rows)])
        self.divisible, self.weights, self._loose = self.sizes > 1, weights.new_zeros(1), self._order.new_zeros(0)
        self._means = posterior.statistics.new_zeros(1, posterior.statistics.shape[1])  # with room for more nodes
        root = self._order.new_zeros(1)
        self._divide(root, self._order.clone(), slice(None), torch.zeros_like(self._order), levels, generator)

    @property
    def means(self) -> Tensor:
        return self._means[: len(self.sizes)]

    def _make_blocks(self, dtype: torch.dtype) -> Blocks:
        by_block = blocks.slices(len(self.sizes), self._means.shape[1] + _USUAL_COMPONENTS)
        nodes = [(block, Products(self.means[block].to(dtype))) for block in by_block]
        loose = self._row_blocks(self.rows[self._loose], dtype, len(self.sizes))
        return [(block, products) for block, products in nodes + loose if block.stop > block.start]

    def sample(self, nodes: Tensor, most: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Up to ``most`` rows of each node, and for each the position of its node in ``nodes``."""
        sizes = self.sizes[nodes]
        taken = sizes.clamp(max=most)
        owner = torch.repeat_interleave(taken)
        facts = torch.stack([sparse.offsets_of(taken)[:-1], taken, sizes, self._starts[nodes]], 1)
        first, taken, sizes, starts = facts.index_select(0, owner).T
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
        self, nodes: Tensor, places: Tensor, members: Tensor | slice, owner: Tensor, levels: int, generator: Generator
    ) -> None:
        """Replace ``nodes``, whose ``members`` lie at these ``places`` of the order, by descendants ``levels`` down."""
        count, (drawn, drawn_labels) = len(nodes) << levels, self.sample(nodes, _PLANE_ROWS << levels, generator)
        planes = hyperplanes.fit(self._points.index_select(0, drawn), drawn_labels, len(nodes), levels, generator)
        labels = hyperplanes.route(sparse.take(self._points, members), owner, planes)
        rows, weights = sparse.take(self.rows, members), sparse.take(self._row_weights, members)
        statistics = self._posterior.statistics_of(rows, weights, labels, count)
        children = pairs.from_labels(labels, count)
        ordered, sizes = self._order.index_select(0, places).index_select(0, children.rows), children.offsets.diff()
        self._order.index_copy_(0, places, ordered)
        made, small = (sizes > _LOOSE_ROWS).nonzero()[:, 0], (sizes > 0) & (sizes <= _LOOSE_ROWS)
        if small.any():
            self._loose = torch.cat([self._loose, ordered[small[children.components]]])
        # A node whose rows all went one way holds copies of one row.
        divisible = sizes[made] < self.sizes[nodes][made >> levels]
        self._replace(nodes, places[children.offsets[made]], sizes[made], divisible, statistics[made])

    def _replace(self, nodes: Tensor, starts: Tensor, sizes: Tensor, divisible: Tensor, statistics: Tensor) -> None:
        """Put new nodes in the places of old ones, moving as few of the others as can be."""
        before, after = len(self.sizes), len(self.sizes) - len(nodes) + len(sizes)
        kept = torch.arange(max(before, after), device=nodes.device) < before
        kept[nodes] = False
        free, moved = (~kept[:after]).nonzero()[:, 0], after + kept[after:].nonzero()[:, 0]

        def placed(old: Tensor, new: Tensor) -> Tensor:
            if len(old) < after:
                old = torch.cat([old, old.new_empty(2 * after - len(old), *old.shape[1:])])
            return old.index_copy_(0, free, torch.cat([old[moved], new]))

        self._starts, self.sizes = placed(self._starts, starts)[:after], placed(self.sizes, sizes)[:after]
        self.divisible = placed(self.divisible, divisible)[:after]
        self.weights = torch.cat([placed(self.weights, statistics[:, 0])[:after], self._row_weights[self._loose]])
        self._means, self._blocks = placed(self._means, statistics / statistics[:, :1]), {}
