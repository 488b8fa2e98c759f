"""The nested variational family: T free components, and an infinite tail tied to the prior (sections 4 and 5)."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp.inference.variational.nested.cells import Rows, Tree
from torchbnp.kernels import blocks, pairs
from torchbnp.posterior.mixture import Mixture

_REACH = 36.0  # responsibilities are exact to float64, so that no update can lower the bound
_PARTIAL_UPDATES = 12
_PROBED_ROWS = 2**14


def log_tail_sum(alpha: float) -> float:
    """log of the sum over i > T of exp(E log pi_i), less the log stick that the first T leave: equation 6."""
    digamma_one, digamma_next = torch.tensor([1.0, 1.0 + alpha], dtype=torch.float64).digamma().tolist()
    return digamma_one - digamma_next - math.log(-math.expm1(-1 / alpha))


class _Shares(NamedTuple):
    block: slice
    pairs: pairs.Pairs
    mass: Tensor  # (P,) rows' worth


class Nested:
    """Coordinate ascent on ``posterior``. ``bound()`` is minus the paper's free energy."""

    def __init__(self, posterior: Mixture, cells: Rows | Tree):
        self.posterior, self.cells = posterior, cells
        self.tail = posterior.statistics.new_zeros(posterior.statistics.shape[1])  # the statistics of its rows
        self.tail_entropy = 0.0
        self._shares: list[_Shares] = []
        self._dtype = torch.float64

    def bound(self) -> float:
        posterior, beyond = self.posterior, float(self.tail[0])
        own = posterior.family.log_evidence(posterior.statistics).sum() + posterior.entropy.sum() + posterior.constant
        tail = self.tail @ posterior.family.expected(0 * self.tail) + beyond * log_tail_sum(posterior.process.alpha)
        return float(own + posterior.process.bound(posterior.counts, beyond) + tail) + self.tail_entropy

    def _coefficients(self) -> Tensor:
        """Equation 4, with the whole tail as one last component. The sticks are always in order of size."""
        posterior = self.posterior
        log_weights, left = posterior.process.expected_log_weights(posterior.counts, float(self.tail[0]))
        coefficients = posterior.family.expected(posterior.with_prior())
        coefficients[:, 0] += torch.cat([log_weights, left[None] + log_tail_sum(posterior.process.alpha)])
        return coefficients

    def update(self, *, tail: bool = True) -> None:
        """One cycle: equation 16 for every cell, and then equations 17 and 18."""
        posterior, size, coefficients = self.posterior, self.posterior.size, self._coefficients()
        if not tail:
            coefficients[-1, 0] = -1e30
        exact = posterior.family.accepts_sparse or isinstance(self.cells, Tree)
        self._dtype = (
            torch.float64
            if exact
            else blocks.precision(coefficients[:-1], posterior.statistics, len(self.cells.weights))
        )
        statistics, sums, self._shares = torch.zeros_like(coefficients), coefficients.new_zeros(2, size + 1), []
        for block in self.cells.blocks():
            features = self.cells.features(block, self._dtype)
            reach = _REACH if self._dtype == torch.float64 else _REACH / 2
            found, log_shares, _ = pairs.from_scores(features @ coefficients.to(self._dtype).T, reach)
            weights = self.cells.weights[block][found.rows]
            mass = weights * log_shares.exp()
            statistics += pairs.statistics(features, found, mass)
            sums += torch.stack(pairs.entropies(found, log_shares, weights))
            self._shares.append(_Shares(block, found, mass))
        posterior.statistics, self.tail, self.tail_entropy = statistics[:-1], statistics[-1], float(sums[0, -1])
        posterior.entropy, posterior.log_empty = sums[:, :-1]

    def adapt(self) -> None:
        """Learn the prior, unless the tail, which is tied to it, loses more than the components gain."""
        if self.posterior.adapts:
            before, bound = self.posterior.family.snapshot(), self.bound()
            self.posterior.adapt_prior(steps=2)
            if self.bound() < bound:
                self.posterior.family.restore(before)

    def best_split(self, candidates: Tensor, generator: Generator) -> tuple[int, Tensor, float]:
        """Steps 2b and 2c for all candidates at once: the best one, its (2, S) halves, and the entropy they add."""
        posterior, family = self.posterior, self.posterior.family
        slot = candidates.new_full((posterior.size + 1,), -1).index_copy_(
            0, candidates, torch.arange(len(candidates)).to(candidates)
        )
        shares = []
        for block, found, mass in self._shares:
            own = pairs.nonzero(slot[found.components] >= 0)
            shares.append(
                _Shares(block, pairs.regroup(found.rows[own], slot[found.components[own]], len(candidates)), mass[own])
            )
        halves, whole = (
            family.propose(posterior.statistics[candidates], 2, generator),
            family.log_evidence(posterior.statistics[candidates]),
        )
        gains = torch.full_like(whole, -torch.inf)
        for iteration in range(_PARTIAL_UPDATES):
            coefficients = family.expected(halves)
            coefficients[..., 0] += (halves[..., 0] + 1).digamma()
            # The first sharing is hard, through the bisector of the main axis.
            contrast = ((coefficients[:, 1] - coefficients[:, 0]) * (1 if iteration else 1e3)).to(self._dtype)
            halves, entropy = torch.zeros_like(halves), torch.zeros_like(whole)
            for block, found, mass in shares:
                parts, added = pairs.divided(self.cells.features(block, self._dtype), found, mass, contrast[None])
                halves, entropy = halves + parts, entropy + added
            before, gains = (
                gains,
                family.log_evidence(halves).sum(1) - whole + entropy + self._stick_gains(candidates, halves),
            )
            if gains.max() - before.max() < max(1e-3 * posterior.counts[candidates[gains.argmax()]], 0.1 * gains.max()):
                break
        best = int(gains.argmax())
        return int(candidates[best]), halves[best], float(entropy[best])

    def _stick_gains(self, candidates: Tensor, halves: Tensor) -> Tensor:
        counts, process, beyond = self.posterior.counts, self.posterior.process, float(self.tail[0])
        after = [
            process.bound(torch.cat([counts[:at], counts[at + 1 :], two]), beyond)
            for at, two in zip(candidates.tolist(), halves[..., 0], strict=True)
        ]
        return torch.stack(after) - process.bound(counts, beyond)

    def split(self, component: int, halves: Tensor, entropy: float) -> None:
        posterior, index = self.posterior, self.posterior.ids.new_tensor([component])
        halves = halves[halves[:, 0].argsort(descending=True)]
        posterior.put(index, statistics=halves[:1], entropy=posterior.entropy[index] + entropy)
        posterior.append({"statistics": halves[1:]})

    def owners(self) -> Tensor:
        """The component with the highest responsibility for each cell."""
        coefficients = self._coefficients()[:-1]
        return torch.cat(
            [(self.cells.features(b, torch.float64) @ coefficients.T).argmax(1) for b in self.cells.blocks()]
        )

    def sharing_costs(self, tree: Tree, nodes: Tensor, generator: Generator) -> Tensor:
        """What each node's rows lose, in nats a row, by sharing responsibilities; estimated from a sample of them.

        It is the mean divergence from the node's responsibilities to its descendants' own.
        """
        coefficients = self._coefficients().T
        shared = (tree.means[nodes] @ coefficients).log_softmax(1)
        rows, owner = tree.sample(nodes, min(max(_PROBED_ROWS // len(nodes), 2), 256), generator)
        costs = []
        for block in blocks.slices(len(rows), len(coefficients)):
            own = (self.posterior.family.features(tree.rows[rows[block]]) @ coefficients).log_softmax(1)
            costs.append((shared[owner[block]].exp() * (shared[owner[block]] - own)).sum(1))
        return torch.bincount(owner, torch.cat(costs)) / torch.bincount(owner)
