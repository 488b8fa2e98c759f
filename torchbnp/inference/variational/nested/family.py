"""The nested variational family (sections 4 and 5).

It has T free components, and an infinite tail that is tied to the prior.
"""

import math
import operator
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp.inference.variational.nested.cells import Cells, TreeCells
from torchbnp.kernels import blocks, pairs
from torchbnp.kernels.products import Products
from torchbnp.posterior.mixture import Mixture

_REACH = 36.0  # responsibilities are exact to float64, so that no update can lower the bound
_PARTIAL_UPDATES = 12
_PROBED_ROWS = 2**13
_EMPTY = 1e-9  # a part with this share of the largest one's rows has none


def log_tail_sum(alpha: float) -> float:
    """Equation 6: log sum of exp(E log pi_i) over i > T, less the log stick left by the first T."""
    digammas = torch.tensor([1.0, 1.0 + alpha], dtype=torch.float64).digamma()
    digamma_one, digamma_next = digammas.tolist()
    return digamma_one - digamma_next - math.log(-math.expm1(-1 / alpha))


class _Shares(NamedTuple):
    products: Products
    pairs: pairs.Pairs
    mass: Tensor  # (P,) rows' worth


class Splits(NamedTuple):
    """Ways to divide C components into M parts each."""

    components: Tensor  # (C,) positions
    parts: Tensor  # (C, M, S)
    entropy: Tensor  # (C,) that sharing among the parts adds
    gains: Tensor  # (C,) to the bound, of each split on its own

    def only(self, chosen: Tensor) -> "Splits":
        return Splits(*(values[chosen] for values in self))


class Nested:
    """Coordinate ascent on ``posterior``. ``bound()`` is minus the paper's free energy."""

    def __init__(self, posterior: Mixture, cells: Cells):
        self.posterior = posterior
        self.cells = cells
        # The statistics of its rows.
        self.tail = posterior.statistics.new_zeros(posterior.statistics.shape[1])
        self.tail_entropy = 0.0
        self._shares: list[_Shares] = []
        self._dtype = torch.float64
        # The last coefficients, and the tensors that they were made from.
        self._known: list[Tensor] = []

    def bound(self) -> float:
        posterior = self.posterior
        tail_count = float(self.tail[0])
        total = posterior.family.log_evidence(posterior.statistics).sum()
        total = total + posterior.entropy.sum() + posterior.constant
        if tail_count:
            tail_fit = self.tail @ posterior.family.expected(0 * self.tail)
            total += tail_fit + tail_count * log_tail_sum(posterior.process.alpha)
        return float(total + posterior.process.bound(posterior.counts, tail_count)) + self.tail_entropy

    def snapshot(self) -> tuple[Any, ...]:
        """All that ``restore`` needs, as long as the cells stay as they are."""
        return self.posterior.snapshot(), self.tail, self.tail_entropy, self._shares, self._dtype

    def restore(self, state: tuple[Any, ...]) -> None:
        buffers, self.tail, self.tail_entropy, self._shares, self._dtype = state
        self.posterior.restore(buffers)

    def _coefficients(self) -> Tensor:
        """Equation 4, with the whole tail as one last component.

        The sticks are always in order of size.
        """
        posterior = self.posterior
        state = [self.tail, posterior.statistics, *posterior.family.snapshot().values()]
        if self._known and all(map(operator.is_, state, self._known[1:])):
            return self._known[0]
        process = posterior.process
        log_weights, log_stick = process.expected_log_weights(posterior.counts, float(self.tail[0]))
        log_tail = log_stick[None] + log_tail_sum(process.alpha)
        coefficients = posterior.family.expected(posterior.with_prior())
        coefficients[:, 0] += torch.cat([log_weights, log_tail])
        self._known = [coefficients, *state]
        return coefficients

    def update(self, *, tail: bool = True) -> None:
        """One cycle: equation 16 for every cell, and then equations 17 and 18."""
        posterior = self.posterior
        size = self.posterior.size
        coefficients = self._coefficients()
        if not tail:
            coefficients = coefficients.clone()
            coefficients[-1, 0] = -1e30
        self._dtype = torch.float64
        if not posterior.family.accepts_sparse:
            self._dtype = blocks.precision(coefficients[:-1], posterior.statistics, len(self.cells.weights))
        statistics = torch.zeros_like(coefficients)
        sums = coefficients.new_zeros(2, size + 1)
        self._shares = []
        cast = coefficients.to(self._dtype)
        reach = _REACH
        if self._dtype != torch.float64:
            reach /= 2
        for block, products in self.cells.products(self._dtype):
            found, log_shares, _ = products.shares(cast, reach)
            weights = self.cells.weights[block].index_select(0, found.rows)
            shares = log_shares.exp()
            self._shares.append(_Shares(products, found, weights * shares))
            statistics += products.paired(found).sums(self._shares[-1].mass[None])[:, 0]
            sums += pairs.entropies(found, log_shares, shares, weights)
        posterior.statistics = statistics[:-1]
        self.tail = statistics[-1]
        self.tail_entropy = float(sums[0, -1])
        posterior.entropy, posterior.log_empty = sums[:, :-1]

    def adapt(self) -> None:
        """Learn the prior, unless the tail, which is tied to it, loses more than the rest gain."""
        if self.posterior.adapts:
            family = self.posterior.family
            bound = self.bound()
            before = family.snapshot()
            family.adapt(self.posterior.statistics)
            family.adapt(self.posterior.statistics)
            if not self.bound() >= bound:
                family.restore(before)

    def try_splits(self, candidates: Tensor, n_parts: int, generator: Generator) -> Splits:
        """Steps 2b and 2c: halve all the sorted ``candidates`` until each has ``n_parts`` parts."""
        posterior = self.posterior
        family = self.posterior.family
        # For each component, its position among the candidates, or -1.
        slot = candidates.new_full((posterior.size + 1,), -1)
        slot.index_copy_(0, candidates, torch.arange(len(candidates)).to(candidates))
        shares = []
        for products, found, mass in self._shares:
            kept = pairs.nonzero(slot[found.components] >= 0)
            chosen = pairs.regroup(found.rows[kept], slot[found.components[kept]], len(candidates))
            shares.append((products.paired(chosen), mass[kept]))
        statistics = posterior.statistics[candidates]
        parts = statistics[:, None]
        whole = family.log_evidence(statistics)
        while parts.shape[1] < n_parts:
            halves = family.splitter().propose(parts.flatten(0, 1), 2, generator)
            parts = halves.reshape(len(candidates), -1, parts.shape[2])
        gains = torch.full_like(whole, -torch.inf)
        for iteration in range(_PARTIAL_UPDATES):
            coefficients = family.expected(parts)
            coefficients[..., 0] += (parts[..., 0] + 1).digamma()
            contrasts = (coefficients[:, 1:] - coefficients[:, :1]).transpose(0, 1)
            if iteration == 0:
                # The first sharing is hard: through the bisectors of the main axes.
                contrasts = contrasts * 1e3
            parts = torch.zeros_like(parts)
            entropy = torch.zeros_like(whole)
            for paired, mass in shares:
                sums, added = paired.divided(mass, contrasts.to(self._dtype).contiguous())
                parts = parts + sums
                entropy = entropy + added
            before = gains
            gains = family.log_evidence(parts).sum(1) - whole + entropy
            gains = gains + self._stick_gains(candidates, parts)
            if (gains - before < torch.maximum(1e-3 * statistics[:, 0], 0.1 * gains.abs())).all():
                break
        return Splits(candidates, parts, entropy, gains)

    def _stick_gains(self, candidates: Tensor, parts: Tensor) -> Tensor:
        counts = self.posterior.counts
        process = self.posterior.process
        tail_count = float(self.tail[0])
        first = counts.repeat(len(candidates), 1).scatter_(1, candidates[:, None], parts[:, :1, 0])
        split_counts = torch.cat([first, parts[:, 1:, 0]], 1)
        return process.bound(split_counts, tail_count) - process.bound(counts, tail_count)

    def split(self, splits: Splits) -> None:
        """Each component becomes its largest part. Other parts that have rows are appended."""
        posterior = self.posterior
        index = splits.components
        parts = splits.parts.take_along_dim(splits.parts[..., :1].argsort(1, descending=True), 1)
        filled = parts[:, 1:, 0] > _EMPTY * parts[:, :1, 0]
        largest = parts[:, 0] + (parts[:, 1:] * ~filled[..., None]).sum(1)
        posterior.put(index, statistics=largest, entropy=posterior.entropy[index] + splits.entropy)
        posterior.append({"statistics": parts[:, 1:][filled]})

    def owners(self) -> Tensor:
        """The component with the highest responsibility for each cell."""
        coefficients = self._coefficients()[:-1].to(self._dtype)
        by_block = self.cells.products(self._dtype)
        return torch.cat([products.scores(coefficients).argmax(1) for _, products in by_block])

    def sharing_costs(self, tree: TreeCells, nodes: Tensor, generator: Generator) -> Tensor:
        """Estimate from a sample what each node's rows lose by sharing, in nats a row.

        It is the mean divergence from the node's responsibilities to its descendants' own.
        """
        coefficients = self._coefficients().to(self._dtype)
        of_nodes = [products for block, products in tree.products(self._dtype) if block.start < len(tree.sizes)]
        shared = torch.cat([products.scores(coefficients).T for products in of_nodes], 1)
        shared = shared[:, nodes].log_softmax(0).clamp_min_(-60.0)
        rows_per_node = min(max(_PROBED_ROWS // len(nodes), 2), 256)
        rows, owner = tree.sample(nodes, rows_per_node, generator)
        by_block = self.posterior.family.kernels().products(tree.rows.index_select(0, rows), coefficients)
        of_rows = torch.cat([products.scores(coefficients).T.log_softmax(0) for _, products in by_block], 1)
        means = torch.zeros_like(shared).index_add_(1, owner, of_rows) / torch.bincount(owner)
        return (shared.exp() * (shared - means) * (shared > -60.0)).sum(0)
