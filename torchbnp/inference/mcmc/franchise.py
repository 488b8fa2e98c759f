"""The hybrid sampler of the Chinese restaurant franchise: algorithm 8 of Dubey et al. (2020), with anchors.

A restaurant is the unit that leads or anchors (see ``leaders``). Each customer keeps a dish; tables
are drawn given the dishes and only counted, which is all that the top level needs (Teh et al. 2006,
section 5.3).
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
from torchbnp.kernels.forms import ScanForm, as_array
from torchbnp.posterior.mixture import LOG_EMPTY_PER_ROW

_LEADING_CUSTOMERS = 16384


class FranchiseChain(Chain[Any]):
    """A subclass says what a customer is, and calls ``seat``.

    Customers are in the order of their restaurants.
    """

    local: ClassVar[tuple[str, ...]] = ("labels",)
    labels: Tensor  # (customers,)

    @abstractmethod
    def rows_of(self, customers: Tensor) -> Tensor:
        """These customers as the family's encoded rows."""

    @abstractmethod
    def densities(self, customers: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Log densities under (J, S) coefficients: an (R, J) table, and each customer's row."""

    @abstractmethod
    def statistics(self, size: int) -> Tensor:
        """This rank's (size, S) statistics, with the customers' counts first."""

    @abstractmethod
    def store(self, statistics: Tensor, tables: Tensor) -> None:
        """Put all ranks' sums into the posterior."""

    def seat(self, sizes: Tensor) -> None:
        self.sizes = sizes
        self.starts = sparse.offsets_of(sizes)
        self.restaurant = torch.repeat_interleave(sizes)
        # Each size of restaurant, and how many restaurants have it.
        histogram = torch.stack(sizes.unique(return_counts=True), 1).tolist()
        of_all_ranks = [pair for rank in self.group.gather_json(histogram) for pair in rank]
        self._all_sizes = np.array(of_all_ranks).reshape(-1, 2)
        posterior = self.posterior
        no_rows = self.rows_of(self.restaurant[:0])
        if posterior.family.kernels().scan_form(no_rows, posterior.with_prior()) is None:
            name = type(posterior.family).__name__
            raise ValueError(f"the HDP's sampler does not serve {name}, which has no scan_form")

    def _uses(self, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each (restaurant, dish) that occurs, and its number of customers."""
        cells, counts = (self.restaurant * size + self.labels).unique(return_counts=True)
        return cells // size, cells % size, counts

    def begin(self, labels: Tensor) -> None:
        self.labels = labels
        size = max(1, self.posterior.size)
        self.settle(torch.bincount(self._uses(size)[1], minlength=size).double())

    def sweep(self, index: int, generator: Generator) -> None:
        posterior = self.posterior
        group = self.group
        size = self.posterior.size
        most = max(1, _LEADING_CUSTOMERS * len(self.sizes) // max(1, len(self.labels)))
        turn = leaders.take_turn(
            self.settings,
            index,
            self.sizes.double(),
            most,
            int(posterior.seed),
            group,
            generator,
        )
        anchors = leaders.anchors(turn, self.labels, turn.priority[self.restaurant], size, group)
        anchors[: self.n_earlier] = -1
        instantiated = (anchors < leaders.LAST).nonzero()[:, 0]
        tail = (anchors == leaders.LAST).nonzero()[:, 0]
        order = torch.cat([instantiated, tail])

        def draw() -> Tensors:
            gamma = posterior.tables.new_tensor([posterior.process.alpha])
            tables = torch.cat([posterior.tables[order], gamma])
            coefficients = posterior.family.draw(posterior.statistics, generator)[instantiated]
            weights = draws.log_dirichlet(tables, generator).exp()
            return {"weights": weights, "coefficients": coefficients}

        drawn = self.agreed(draw)
        labels = order.argsort()[self.labels]
        tables = anchors.new_zeros(size)
        others = (turn.priority < leaders.LAST).nonzero()[:, 0]
        chunk_of = self.sizes[others].cumsum(0) // self.chunk_size(len(instantiated))
        chunk_lengths = chunk_of.unique_consecutive(return_counts=True)[1].tolist()
        chunks = [(restaurants, False) for restaurants in others.split(chunk_lengths)]
        chunks.append((turn.leading, True))
        for restaurants, leading in chunks:
            if self.sizes[restaurants].any():
                opened = self._scan(
                    restaurants,
                    leading,
                    labels,
                    tail,
                    anchors[instantiated],
                    turn,
                    drawn,
                    generator,
                )
                tables = torch.nn.functional.pad(tables, (0, max(0, len(opened) - len(tables))))
                tables[: len(opened)] += opened
        positions, total = leaders.tail_positions(torch.arange(len(tables)), order, size, group)
        self.labels = positions[labels]
        self.settle(tables.new_zeros(total).index_copy_(0, positions, tables))

    def chunk_size(self, dishes: int) -> int:
        return max(1, blocks.ELEMENTS // max(1, dishes))

    def _scan(
        self,
        restaurants: Tensor,
        leading: bool,
        labels: Tensor,
        tail: Tensor,
        anchors: Tensor,
        turn: leaders.Turn,
        drawn: Tensors,
        generator: Generator,
    ) -> Tensor:
        """Equations 11 and 13 for these restaurants.

        Rewrites their ``labels``, and returns their tables by label.
        """
        from torchbnp.kernels import scans

        posterior = self.posterior
        starts = sparse.offsets_of(self.sizes[restaurants])
        first_customers = self.starts[restaurants] - starts[:-1]
        customers = torch.repeat_interleave(first_customers, self.sizes[restaurants])
        customers += torch.arange(len(customers), device=customers.device)
        statistics = torch.nn.functional.pad(posterior.statistics[tail], (0, 0, 0, 1))
        scanned = customers if leading else customers[:0]
        form: ScanForm = posterior.family.kernels().scan_form(self.rows_of(scanned), statistics)
        table, lookup = self.densities(customers, drawn["coefficients"])
        shifts = table.amax(1) if len(anchors) else table.sum(1)
        dishes = labels[customers]
        tail_dishes = dishes[dishes >= len(anchors)] - len(anchors)
        table = (table - shifts[:, None]).exp_().clamp_min_(1e-300)
        shifts = shifts[lookup]
        if leading:
            shifts = shifts - form.offset
        new_dishes = as_array(dishes)
        tables = scans.franchise(
            form.kind,
            *form.arrays(),
            as_array(starts),
            new_dishes,
            as_array(table),
            as_array(lookup),
            as_array(shifts),
            as_array(drawn["weights"]),
            as_array(torch.bincount(tail_dishes, minlength=len(statistics))),
            as_array(anchors),
            as_array(turn.priority[restaurants]),
            float(posterior.process.within),
            posterior.process.alpha,
            leading,
            self.settings.local_sweeps,
            draws.numpy_generator(generator),
        )
        labels[customers] = torch.as_tensor(new_dishes, device=labels.device)
        return torch.as_tensor(tables, device=labels.device)

    def settle(self, tables: Tensor) -> None:
        posterior = self.posterior
        sums = self.total(torch.cat([self.statistics(len(tables)), tables[:, None]], 1))
        served = sums[:, 0] > 0.5
        size = posterior.size
        posterior.keep(served[:size])
        posterior.append({"statistics": sums[size:][served[size:], :-1]})
        self.labels = (served.cumsum(0) - 1)[self.labels]
        self.store(sums[served, :-1], sums[served, -1])
        posterior.log_empty = LOG_EMPTY_PER_ROW * sums[served, 0]

    def log_restaurants(self) -> Tensor:
        """The log probability of all ranks' dishes, with the top-level weights at their means."""
        process = self.posterior.process
        _, dishes, counts = self._uses(self.posterior.size)
        prior = process.pseudo_counts(self.posterior.tables)[dishes]
        of_dishes = ((counts + prior).lgamma() - prior.lgamma()).sum()
        return self.group.reduce(of_dishes) + self._log_sizes(float(process.within))

    def _log_sizes(self, alpha: float) -> float:
        sizes = self._all_sizes.tolist()
        return sum(count * (math.lgamma(alpha) - math.lgamma(alpha + size)) for size, count in sizes)

    @property
    def alpha(self) -> float:
        return float(self.posterior.process.within)

    def resample_alpha(self, shape: float, rate: float, generator: Generator) -> None:
        process = self.posterior.process
        tables = float(self.posterior.tables.sum())

        def log_likelihood(alpha: float) -> float:
            return tables * math.log(alpha) + self._log_sizes(alpha)

        alpha = resample_concentration(self.alpha, log_likelihood, shape, rate, generator)
        process.within = process.within.new_tensor(alpha)
