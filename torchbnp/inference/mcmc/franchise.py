"""The hybrid sampler of the Chinese restaurant franchise: algorithm 8 of Dubey et al. (2020), with anchors.

A restaurant is the unit that leads or anchors (see ``leaders``). Each customer keeps a dish; tables are drawn given
the dishes and only counted, which is all that the top level needs (Teh et al. 2006, section 5.3).
"""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.inference.mcmc import leaders
from torchbnp.inference.mcmc.sampler import Chain
from torchbnp.kernels import blocks, draws, sparse
from torchbnp.kernels.concentration import resample_concentration
from torchbnp.posterior.mixture import LOG_EMPTY_PER_ROW

_LEADING_CUSTOMERS = 16384


class FranchiseChain(Chain[Any]):
    """A subclass says what a customer is, and calls ``seat``. Customers are in the order of their restaurants."""

    local: ClassVar[tuple[str, ...]] = ("labels",)
    labels: Tensor  # (customers,)

    @abstractmethod
    def rows_of(self, customers: Tensor) -> Tensor:
        """These customers as the family's encoded rows."""

    @abstractmethod
    def densities(self, customers: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Log densities under (J, S) coefficients, as an (R, J) table and each customer's row of it."""

    @abstractmethod
    def statistics(self, size: int) -> Tensor:
        """This rank's (size, S) statistics, with the customers' counts first."""

    @abstractmethod
    def store(self, statistics: Tensor, tables: Tensor) -> None:
        """Put all ranks' sums into the posterior."""

    def seat(self, sizes: Tensor) -> None:
        self.sizes, self.starts, self.restaurant = sizes, sparse.offsets_of(sizes), torch.repeat_interleave(sizes)
        own = torch.stack(sizes.unique(return_counts=True), 1).tolist()
        self._all_sizes = np.array([pair for rank in self.group.gather_json(own) for pair in rank]).reshape(-1, 2)
        posterior = self.posterior
        if posterior.family.scan_form(self.rows_of(self.restaurant[:0]), posterior.with_prior()) is None:
            raise ValueError(
                f"the HDP's sampler does not serve {type(posterior.family).__name__}, which has no scan_form"
            )

    def _uses(self, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each (restaurant, dish) that occurs, and its number of customers."""
        cells, counts = (self.restaurant * size + self.labels).unique(return_counts=True)
        return cells // size, cells % size, counts

    def begin(self, labels: Tensor) -> None:
        self.labels, size = labels, max(1, self.posterior.size)
        self.settle(torch.bincount(self._uses(size)[1], minlength=size).double())

    def sweep(self, index: int, generator: Generator) -> None:
        posterior, group, size = self.posterior, self.group, self.posterior.size
        most = max(1, _LEADING_CUSTOMERS * len(self.sizes) // max(1, len(self.labels)))
        turn = leaders.take_turn(self.settings, index, self.sizes.double(), most, int(posterior.seed), group, generator)
        anchors = leaders.anchors(turn, self.labels, turn.priority[self.restaurant], size, group)
        heads, tail = (anchors < leaders.LAST).nonzero()[:, 0], (anchors == leaders.LAST).nonzero()[:, 0]
        order = torch.cat([heads, tail])

        def draw() -> Tensors:
            tables = torch.cat([posterior.tables[order], posterior.tables.new_tensor([posterior.process.alpha])])
            coefficients = posterior.family.draw(posterior.statistics, generator)[heads]
            return {"weights": draws.log_dirichlet(tables, generator).exp(), "coefficients": coefficients}

        drawn, labels, tables = self.agreed(draw), order.argsort()[self.labels], anchors.new_zeros(size)
        others = (turn.priority < leaders.LAST).nonzero()[:, 0]
        chunk = (self.sizes[others].cumsum(0) // self.chunk_size(len(heads))).unique_consecutive(return_counts=True)[1]
        for restaurants, leading in [*((part, False) for part in others.split(chunk.tolist())), (turn.leading, True)]:
            if self.sizes[restaurants].any():
                opened = self._scan(restaurants, leading, labels, tail, anchors[heads], turn, drawn, generator)
                tables = torch.nn.functional.pad(tables, (0, max(0, len(opened) - len(tables))))
                tables[: len(opened)] += opened
        positions, total = leaders.tail_positions(torch.arange(len(tables)), order, size, group)
        self.labels = positions[labels]
        self.settle(tables.new_zeros(total).index_copy_(0, positions, tables))

    def chunk_size(self, dishes: int) -> int:
        return max(1, blocks.ELEMENTS // max(1, dishes))

    def _scan(
        self, restaurants: Tensor, leading: bool, labels: Tensor, tail: Tensor, anchors: Tensor,
        turn: leaders.Turn, drawn: Tensors, generator: Generator,
    ) -> Tensor:  # fmt: skip
        """Equations 11 and 13 for these restaurants. Rewrites their ``labels``, and returns their tables by label."""
        from torchbnp.kernels import scans

        posterior, starts = self.posterior, sparse.offsets_of(self.sizes[restaurants])
        customers = torch.repeat_interleave(self.starts[restaurants] - starts[:-1], self.sizes[restaurants])
        customers += torch.arange(len(customers), device=customers.device)
        statistics = torch.nn.functional.pad(posterior.statistics[tail], (0, 0, 0, 1))
        form = posterior.family.scan_form(self.rows_of(customers if leading else customers[:0]), statistics)
        table, lookup = self.densities(customers, drawn["coefficients"])
        shifts = table.amax(1) if len(anchors) else table.sum(1)
        own = labels[customers]
        tail_counts = torch.bincount(own[own >= len(anchors)] - len(anchors), minlength=len(statistics))
        table, shifts = (table - shifts[:, None]).exp_().clamp_min_(1e-300), shifts[lookup]
        tensors = (
            starts, own, table, lookup, shifts - (form.offset if leading else 0.0),
            drawn["weights"], tail_counts, anchors, turn.priority[restaurants],
        )  # fmt: skip
        arrays: list[Any] = [value.cpu().contiguous().numpy() for value in tensors]
        settings = float(posterior.process.within), posterior.process.alpha, leading, self.settings.local_sweeps
        arguments: list[Any] = [form.kind, *form.arrays(), *arrays, *settings, draws.numpy_generator(generator)]
        tables = scans.franchise(*arguments)
        labels[customers] = torch.as_tensor(arrays[1], device=labels.device)
        return torch.as_tensor(tables, device=labels.device)

    def settle(self, tables: Tensor) -> None:
        posterior = self.posterior
        sums = self.total(torch.cat([self.statistics(len(tables)), tables[:, None]], 1))
        served, size = sums[:, 0] > 0.5, posterior.size
        posterior.keep(served[:size])
        posterior.append({"statistics": sums[size:][served[size:], :-1]})
        self.labels = (served.cumsum(0) - 1)[self.labels]
        self.store(sums[served, :-1], sums[served, -1])
        posterior.log_empty = LOG_EMPTY_PER_ROW * sums[served, 0]

    def log_restaurants(self) -> Tensor:
        """The log probability of all ranks' dishes, with the top-level weights at their means."""
        process, (_, dishes, counts) = self.posterior.process, self._uses(self.posterior.size)
        prior = process.pseudo_counts(self.posterior.tables)[dishes]
        own = ((counts + prior).lgamma() - prior.lgamma()).sum()
        return self.group.reduce(own) + self._log_sizes(float(process.within))

    def _log_sizes(self, alpha: float) -> float:
        return sum(count * (math.lgamma(alpha) - math.lgamma(alpha + size)) for size, count in self._all_sizes.tolist())

    @property
    def alpha(self) -> float:
        return float(self.posterior.process.within)

    def resample_alpha(self, shape: float, rate: float, generator: Generator) -> None:
        process, tables = self.posterior.process, float(self.posterior.tables.sum())
        alpha = resample_concentration(
            self.alpha, lambda a: tables * math.log(a) + self._log_sizes(a), shape, rate, generator
        )
        process.within = process.within.new_tensor(alpha)
