"""Exact splits and merges, after Jain and Neal (2004), each in one parallel pass over the rows concerned.

A move picks a row, and a second one from its component (to split) or from another (to merge). It fits two sides to a
sample of the rows of their components, without looking at how those rows are divided now. Under that fit every row's
side is independent, so one pass draws the sides, or scores the present ones, and sums the proposal's probability.
Ranks exchange only sums.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp.kernels import draws, sparse

_FITTED_ROWS, _MOST_STEPS = 1024, 4
_REFITS = 3  # steps of empirical Bayes
_SEARCH_EFFORT = 3  # times the usual attempts early in burn-in, before the prior settles on the wrong shape
_PASS_ROWS = 2**16  # copied at a time
# The share of moves whose sides are coin tosses. Only these can merge two components that lie on top of each other,
# because no fit would have divided the rows as they are.
_BLIND = 0.25


class Moves(ABC):
    """The moves of one sweep, for a chain with ``rows`` and ``labels``. A subclass supplies the prior on partitions."""

    def __init__(self, chain: Any, index: int, generator: Generator):
        self.chain, self.posterior, self.group, self.generator = chain, chain.posterior, chain.group, generator
        self.shared = draws.numpy_generator(draws.generator(int(chain.posterior.seed), index, 6))  # on all ranks
        self._searching = index < chain.settings.discarded // 2 and self.posterior.adapts

    @abstractmethod
    def log_prior_ratio(self, first: int, second: int, members: Tensor, sides: Tensor, counts: list[float]) -> float:
        """Of this rank's (n,) ``members`` apart by their boolean ``sides``, over them together. All ranks call it.

        ``first`` and ``second`` are their present components, and ``counts`` the two sides' rows on all ranks.
        """

    @abstractmethod
    def store(self, statistics: Tensor, keeper: int, other: int, side: int) -> None:
        """Take the new labels' statistics: (K + 1, S) after a split, and after a merge (K, S) with ``other`` empty.

        ``side`` is the one that has the component ``keeper``.
        """

    def run(self) -> None:
        attempts = self.chain.settings.split_merges
        if attempts is None:
            attempts = len(str(int(self.posterior.n_seen))) * (_SEARCH_EFFORT if self._searching else 1)
        for _ in range(attempts):
            self._attempt()

    def _pick(self, allowed: Tensor) -> tuple[Tensor, int]:
        """One of all ranks' (N,) ``allowed`` rows: its place on this rank, (1,) or (0,), and its label or -1."""
        places, group = allowed.nonzero()[:, 0], self.group
        rank_share, row_share = self.shared.random(2)
        place, offers = places[int(row_share * len(places)) :][:1], torch.zeros(group.size, 2, dtype=torch.int64)
        offers[group.rank] = torch.tensor([len(places), int(self.chain.labels[place].sum())])
        counts, labels = group.reduce(offers).T
        rank = int((counts.cumsum(0) <= int(rank_share * int(counts.sum()))).sum())
        return place[: int(rank == group.rank)], int(labels[rank]) if rank < group.size else -1

    def _agree(self, verdict: bool) -> bool:
        """Rank 0's, since ranks may round differently."""
        return bool(self.group.reduce(torch.tensor(int(verdict and self.group.rank == 0))))

    def _attempt(self) -> None:
        labels, statistics = self.chain.labels, self.posterior.statistics
        splitting, blind = (self.shared.random(2) < (0.5, _BLIND)).tolist()
        one, first = self._pick(torch.ones_like(labels, dtype=torch.bool))
        two, second = self._pick(((labels == first) == splitting).index_fill_(0, one, False))
        if second < 0:
            return
        members, threshold = ((labels == first) | (labels == second)).nonzero()[:, 0], -self.shared.exponential()
        pinned = torch.full_like(labels, -1).index_fill_(0, one, 0).index_fill_(0, two, 1)[members]
        sides, halves, merge_ratio = labels[members] == second, statistics[[first, second]], 0.0
        if not splitting:
            # The proposal's probability is at most 1, so most merges are refused without reading a row.
            merge_ratio = -self._log_ratio(first, second, members, sides, halves)
            if not self._agree(merge_ratio > threshold):
                return
        size = float(statistics[list({first, second}), 0].sum())
        if blind:
            fit = torch.zeros_like(halves)
            fit[1, 0] = self.shared.logistic()
        else:
            fit = self._fit(members, pinned, size)
        if splitting or not blind:
            sides, halves, log_proposal = self._divide(members, pinned, fit, None if splitting else sides)
        if blind:  # with the coin's uniform bias integrated out
            log_proposal = float(halves[:, 0].lgamma().sum()) - math.lgamma(size)
        ratio = (
            self._log_ratio(first, second, members, sides, halves) - log_proposal
            if splitting
            else merge_ratio + log_proposal
        )
        accepted = self._agree(ratio > threshold)
        if not accepted and splitting and not blind and self._searching:
            accepted = self._pays_after_refitting(first, halves, threshold - ratio)
        if accepted:
            self._apply(first, second, members, sides, halves)

    def _pays_after_refitting(self, whole: int, halves: Tensor, shortfall: float) -> bool:
        """Whether a refused split gains ``shortfall`` when each partition has its own fitted prior, which it keeps.

        This is not exact, and serves only the first half of burn-in. A prior that has learned the shape of merged
        clusters holds them together: without this, five blobs in a zigzag among 20 columns often stay two.
        """
        others = self.posterior.statistics[torch.arange(self.posterior.size, device=halves.device) != whole]
        gains = []
        for parts in (halves.sum(0)[None], halves):
            twin = self.posterior.fork()
            twin.statistics = statistics = torch.cat([others, parts])
            twin.adapt_prior(_REFITS)
            gains.append((twin.family.log_evidence(statistics) - self.posterior.family.log_evidence(statistics)).sum())
        if pays := self._agree(float(gains[1] - gains[0]) > shortfall):
            self.posterior.family.restore(twin.family.snapshot())
        return pays

    def _log_ratio(self, first: int, second: int, members: Tensor, sides: Tensor, halves: Tensor) -> float:
        """The posterior of (2, S) ``halves`` apart over together, times the chances of picking the second row."""
        left, right, whole = self.posterior.family.log_evidence(torch.cat([halves, halves.sum(0)[None]])).tolist()
        counts = halves[:, 0].round().tolist()
        picking = math.log((sum(counts) - 1) / (int(self.posterior.n_seen) - counts[0]))
        return left + right - whole + picking + self.log_prior_ratio(first, second, members, sides, counts)

    def _fit(self, members: Tensor, pinned: Tensor, size: float) -> Tensor:
        """The (2, S) coefficients of two sides that grow from the picked rows, by k-means and then by hard EM."""
        family, total = self.posterior.family, self.chain.total
        like = self.posterior.statistics
        chosen = (draws.uniform(members.shape, like, self.generator) * size < _FITTED_ROWS) | (pinned >= 0)
        rows, pinned = sparse.take(self.chain.rows, members[chosen]), pinned[chosen]
        points, both = sparse.prepend_ones(family.embed(rows)), torch.arange(2, device=like.device)[:, None]
        steps, sides = min(_MOST_STEPS, round(size).bit_length() - 2), pinned
        for _ in range(1 + steps):
            sums = total((sides == both).double() @ points)
            centers = sums / sums[:, :1]
            nearer = (points @ centers.T - centers.square().sum(1) / 2).argmax(1)
            sides = torch.where(pinned >= 0, pinned, nearer)
        blocks = list(family.products(rows, like[:1].expand(2, -1))) if len(pinned) else []
        for step in range(1 + steps):
            sums = total(sum((own.label_sums(sides[at], 2) for at, own in blocks), like.new_zeros(2, like.shape[1])))
            fit = family.expected(sums)
            fit[:, 0] += sums[:, 0].log()
            if step < steps and blocks:
                sides = torch.where(pinned >= 0, pinned, torch.cat([own.scores(fit).argmax(1) for _, own in blocks]))
        return fit

    def _divide(
        self, members: Tensor, pinned: Tensor, fit: Tensor, given: Tensor | None
    ) -> tuple[Tensor, Tensor, float]:
        """The (n,) sides, drawn unless they are ``given``; and over all ranks their statistics and log probability."""
        sides = torch.empty_like(members, dtype=torch.bool) if given is None else given
        sums = fit.new_zeros(3, fit.shape[1])
        for start in range(0, len(members), _PASS_ROWS):
            rows = sparse.take(self.chain.rows, members[start : start + _PASS_ROWS])
            for block, products in self.posterior.family.products(rows, fit):
                at, odds = slice(start + block.start, start + block.stop), products.scores(fit).diff(dim=1)[:, 0]
                free = pinned[at] < 0
                if given is None:
                    drawn = draws.uniform(odds.shape, odds, self.generator) < odds.sigmoid()
                    sides[at] = torch.where(free, drawn, pinned[at] == 1)
                sums[:2] += products.label_sums(sides[at].long(), 2)
                sums[2, 0] += torch.nn.functional.logsigmoid(torch.where(sides[at], odds, -odds))[free].sum()
        sums = self.chain.total(sums)
        return sides, sums[:2], float(sums[2, 0])

    def _apply(self, first: int, second: int, members: Tensor, sides: Tensor, halves: Tensor) -> None:
        """The larger side keeps its component, and so its id."""
        chain, larger = self.chain, int(halves[:, 0].argmax())
        keeper, other = (first, second)[larger], (second, first)[larger]
        if first == second:
            other, statistics = self.posterior.size, self.posterior.with_prior()
            statistics[keeper], statistics[other] = halves[larger], halves[1 - larger]
            chain.labels = chain.labels.index_fill(0, members[sides != bool(larger)], other)
        else:
            statistics = self.posterior.statistics.clone()
            statistics[keeper], statistics[other] = halves.sum(0), 0.0
            chain.labels = chain.labels.index_fill(0, members, keeper)
        self.store(statistics, keeper, other, larger)


class MixtureMoves(Moves):
    def log_prior_ratio(self, first: int, second: int, members: Tensor, sides: Tensor, counts: list[float]) -> float:
        process = self.posterior.process
        discount, together = process.discount, self.posterior.size - (first != second)
        blocks = sum(math.lgamma(count - discount) for count in counts) - math.lgamma(sum(counts) - discount)
        return math.log(process.alpha + discount * together) + blocks - math.lgamma(1 - discount)

    def store(self, statistics: Tensor, keeper: int, other: int, side: int) -> None:
        self.chain.take(statistics)


class GroupedMoves(Moves):
    """For the HDP, given the top-level weights. A split cuts its component's weight at a uniform point."""

    def __init__(self, chain: Any, index: int, generator: Generator):
        super().__init__(chain, index, generator)
        tables = torch.nn.functional.pad(self.posterior.tables, (0, 1), value=self.posterior.process.alpha)
        self._weights = chain.agreed(lambda: {"all": draws.log_dirichlet(tables, generator).exp()})["all"][:-1]
        self._halves = self._weights[:0]  # (2,) the sides' weights in the move at hand

    def log_prior_ratio(self, first: int, second: int, members: Tensor, sides: Tensor, counts: list[float]) -> float:
        process, self._halves = self.posterior.process, self._weights[[first, second]]
        if first == second:
            share = self.shared.uniform(1e-12, 1)
            self._halves = self._halves * self._halves.new_tensor([share, 1 - share])
        cells = 2 * self.chain.restaurant[members] + sides
        own = torch.bincount(cells, minlength=2 * len(self.chain.sizes)).view(-1, 2)
        prior = process.within * self._halves
        apart = ((own + prior).lgamma() - prior.lgamma()).sum()
        groups = self.group.reduce(apart - ((own.sum(1) + prior.sum()).lgamma() - prior.sum().lgamma()).sum())
        # The weights of the components in use have a density of gamma / weight each, and the cut has a Jacobian.
        return float(groups - (prior / prior.sum()).log().sum()) + math.log(process.alpha)

    def store(self, statistics: Tensor, keeper: int, other: int, side: int) -> None:
        weights, chain = torch.nn.functional.pad(self._weights, (0, len(statistics) - len(self._weights))), self.chain
        if other == len(self._weights):
            weights[keeper], weights[other] = self._halves[side], self._halves[1 - side]
        else:
            weights[keeper] = self._halves.sum()
        # Given the dishes, each customer opens a table as in a Chinese restaurant (Antoniak 1974).
        cells = (chain.restaurant * len(weights) + chain.labels).sort().values
        earlier = torch.arange(len(cells), device=cells.device) - torch.searchsorted(cells, cells)
        prior = self.posterior.process.within * weights[cells % len(weights)]
        opens = draws.uniform(prior.shape, prior, self.generator) * (earlier + prior) <= prior
        chain.settle(torch.bincount(cells[opens] % len(weights), minlength=len(weights)).double())
        self._weights = weights[statistics[:, 0] > 0.5]
