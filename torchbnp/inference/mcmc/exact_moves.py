"""Exact splits and merges, after Jain and Neal (2004), each in one parallel pass over its rows.

A move picks a row, and a second one from its component (to split) or from another (to merge). It
fits two sides to a sample of the rows of their components, without looking at how those rows are
divided now. Under that fit every row's side is independent, so one pass draws the sides, or scores
the present ones, and sums the proposal's probability. Ranks exchange only sums.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp.kernels import draws, sparse

_FITTED_ROWS = 1024
_MOST_STEPS = 4
_REFITS = 3  # steps of empirical Bayes
# Early in burn-in there are this many times the usual attempts, before the prior settles on the
# wrong shape.
_SEARCH_EFFORT = 3
_PASS_ROWS = 2**16  # copied at a time
# The share of moves whose sides are coin tosses. Only these can merge two components that lie on
# top of each other, because no fit would have divided the rows as they are.
_BLIND = 0.25


class Moves(ABC):
    """The moves of one sweep, for a chain with ``rows`` and ``labels``.

    A subclass supplies the prior on partitions.
    """

    def __init__(self, chain: Any, index: int, generator: Generator):
        self.chain = chain
        self.posterior = chain.posterior
        self.group = chain.group
        self.generator = generator
        # This gives the same numbers on all ranks.
        self.shared = draws.numpy_generator(draws.generator(int(chain.posterior.seed), index, 6))
        self._searching = index < chain.settings.discarded // 2 and self.posterior.adapts

    @abstractmethod
    def log_prior_ratio(
        self,
        first: int,
        second: int,
        members: Tensor,
        sides: Tensor,
        counts: list[float],
    ) -> float:
        """Of this rank's (n,) ``members`` apart by their boolean ``sides``, over them together.

        All ranks call it.

        ``first`` and ``second`` are their present components, and ``counts`` the two sides' rows on
        all ranks.
        """

    @abstractmethod
    def store(self, statistics: Tensor, keeper: int, other: int, side: int) -> None:
        """Take the statistics of the new labels.

        They are (K + 1, S) after a split. After a merge they are (K, S), with ``other`` empty.

        ``side`` is the one that has the component ``keeper``.
        """

    def run(self) -> None:
        attempts = self.chain.settings.split_merges
        if attempts is None:
            attempts = len(str(int(self.posterior.n_seen)))
            if self._searching:
                attempts *= _SEARCH_EFFORT
        for _ in range(attempts):
            self._attempt()

    def _pick(self, allowed: Tensor) -> tuple[Tensor, int]:
        """Pick one of all ranks' ``allowed`` rows at random.

        Returns its position, which is empty unless it is on this rank, and its label. The label is
        -1 if no row is allowed.
        """
        places = allowed.nonzero()[:, 0]
        group = self.group
        rank_share, row_share = self.shared.random(2)
        place = places[int(row_share * len(places)) :][:1]
        offers = torch.zeros(group.size, 2, dtype=torch.int64)
        offers[group.rank] = torch.tensor([len(places), int(self.chain.labels[place].sum())])
        counts, labels = group.reduce(offers).T
        rank = int((counts.cumsum(0) <= int(rank_share * int(counts.sum()))).sum())
        label = int(labels[rank]) if rank < group.size else -1
        if rank != group.rank:
            place = place[:0]
        return place, label

    def _agree(self, verdict: bool) -> bool:
        """Rank 0's verdict, on every rank, since ranks may round differently."""
        return bool(self.group.reduce(torch.tensor(int(verdict and self.group.rank == 0))))

    def _attempt(self) -> None:
        labels = self.chain.labels
        statistics = self.posterior.statistics
        splitting, blind = (self.shared.random(2) < (0.5, _BLIND)).tolist()
        one, first = self._pick(torch.ones_like(labels, dtype=torch.bool))
        two, second = self._pick(((labels == first) == splitting).index_fill_(0, one, False))
        if second < 0:
            return
        members = ((labels == first) | (labels == second)).nonzero()[:, 0]
        threshold = -self.shared.exponential()
        # The side of each of the two picked rows, and -1 for the rows that are free to choose.
        pinned = torch.full_like(labels, -1).index_fill_(0, one, 0).index_fill_(0, two, 1)[members]
        sides = labels[members] == second
        halves = statistics[[first, second]]
        merge_ratio = 0.0
        if not splitting:
            # The proposal's probability is at most 1, so most merges are refused without reading a
            # row.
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
            given = None if splitting else sides
            sides, halves, log_proposal = self._divide(members, pinned, fit, given)
        if blind:  # with the coin's uniform bias integrated out
            log_proposal = float(halves[:, 0].lgamma().sum()) - math.lgamma(size)
        if splitting:
            ratio = self._log_ratio(first, second, members, sides, halves) - log_proposal
        else:
            ratio = merge_ratio + log_proposal
        accepted = self._agree(ratio > threshold)
        if not accepted and splitting and not blind and self._searching:
            accepted = self._pays_after_refitting(first, halves, threshold - ratio)
        if accepted:
            self._apply(first, second, members, sides, halves)

    def _pays_after_refitting(self, whole: int, halves: Tensor, shortfall: float) -> bool:
        """Whether a refused split gains ``shortfall`` once each partition's prior is refitted.

        If so, the posterior keeps the split's prior.

        This is not exact, and serves only the first half of burn-in. A prior that has learned the
        shape of merged clusters would otherwise hold them together, and the chain would keep too
        few components.
        """
        positions = torch.arange(self.posterior.size, device=halves.device)
        others = self.posterior.statistics[positions != whole]
        gains = []
        for parts in (halves.sum(0)[None], halves):
            twin = self.posterior.fork()
            twin.statistics = statistics = torch.cat([others, parts])
            twin.adapt_prior(_REFITS)
            refitted = twin.family.log_evidence(statistics)
            gains.append((refitted - self.posterior.family.log_evidence(statistics)).sum())
        pays = self._agree(float(gains[1] - gains[0]) > shortfall)
        if pays:
            self.posterior.family.restore(twin.family.snapshot())
        return pays

    def _log_ratio(
        self,
        first: int,
        second: int,
        members: Tensor,
        sides: Tensor,
        halves: Tensor,
    ) -> float:
        """The log odds of (2, S) ``halves`` being apart, with those of picking the rows."""
        with_union = torch.cat([halves, halves.sum(0)[None]])
        left, right, whole = self.posterior.family.log_evidence(with_union).tolist()
        counts = halves[:, 0].round().tolist()
        picking = math.log((sum(counts) - 1) / (int(self.posterior.n_seen) - counts[0]))
        prior = self.log_prior_ratio(first, second, members, sides, counts)
        return left + right - whole + picking + prior

    def _fit(self, members: Tensor, pinned: Tensor, size: float) -> Tensor:
        """The (2, S) coefficients of two sides grown from the picked rows by k-means and EM."""
        family = self.posterior.family
        total = self.chain.total
        like = self.posterior.statistics
        sampled = draws.uniform(members.shape, like, self.generator) * size < _FITTED_ROWS
        chosen = sampled | (pinned >= 0)
        rows = sparse.take(self.chain.rows, members[chosen])
        pinned = pinned[chosen]
        points = sparse.prepend_ones(family.geometry().embed(rows))
        both = torch.arange(2, device=like.device)[:, None]
        steps = min(_MOST_STEPS, round(size).bit_length() - 2)
        sides = pinned
        for _ in range(1 + steps):
            sums = total((sides == both).double() @ points)
            centers = sums / sums[:, :1]
            nearer = (points @ centers.T - centers.square().sum(1) / 2).argmax(1)
            sides = torch.where(pinned >= 0, pinned, nearer)
        if len(pinned):
            by_block = list(family.kernels().products(rows, like[:1].expand(2, -1)))
        else:
            by_block = []
        for step in range(1 + steps):
            sums = like.new_zeros(2, like.shape[1])
            for block, products in by_block:
                sums = sums + products.label_sums(sides[block], 2)
            sums = total(sums)
            fit = family.expected(sums)
            fit[:, 0] += sums[:, 0].log()
            if step < steps and by_block:
                likelier = torch.cat([products.scores(fit).argmax(1) for _, products in by_block])
                sides = torch.where(pinned >= 0, pinned, likelier)
        return fit

    def _divide(
        self, members: Tensor, pinned: Tensor, fit: Tensor, given: Tensor | None
    ) -> tuple[Tensor, Tensor, float]:
        """Draw the (n,) sides, unless they are ``given``.

        Also returns their statistics and their log probability, both summed over all ranks.
        """
        if given is None:
            sides = torch.empty_like(members, dtype=torch.bool)
        else:
            sides = given
        sums = fit.new_zeros(3, fit.shape[1])
        for start in range(0, len(members), _PASS_ROWS):
            rows = sparse.take(self.chain.rows, members[start : start + _PASS_ROWS])
            for block, products in self.posterior.family.kernels().products(rows, fit):
                span = slice(start + block.start, start + block.stop)
                odds = products.scores(fit).diff(dim=1)[:, 0]
                free = pinned[span] < 0
                if given is None:
                    drawn = draws.uniform(odds.shape, odds, self.generator) < odds.sigmoid()
                    sides[span] = torch.where(free, drawn, pinned[span] == 1)
                sums[:2] += products.label_sums(sides[span].long(), 2)
                chosen_odds = torch.where(sides[span], odds, -odds)
                sums[2, 0] += torch.nn.functional.logsigmoid(chosen_odds)[free].sum()
        sums = self.chain.total(sums)
        return sides, sums[:2], float(sums[2, 0])

    def _apply(
        self,
        first: int,
        second: int,
        members: Tensor,
        sides: Tensor,
        halves: Tensor,
    ) -> None:
        """The larger side keeps its component, and so its id."""
        chain = self.chain
        larger = int(halves[:, 0].argmax())
        keeper = (first, second)[larger]
        other = (second, first)[larger]
        if first == second:
            other = self.posterior.size
            statistics = self.posterior.with_prior()
            statistics[keeper] = halves[larger]
            statistics[other] = halves[1 - larger]
            chain.labels = chain.labels.index_fill(0, members[sides != bool(larger)], other)
        else:
            statistics = self.posterior.statistics.clone()
            statistics[keeper] = halves.sum(0)
            statistics[other] = 0.0
            chain.labels = chain.labels.index_fill(0, members, keeper)
        self.store(statistics, keeper, other, larger)


class MixtureMoves(Moves):
    def log_prior_ratio(
        self,
        first: int,
        second: int,
        members: Tensor,
        sides: Tensor,
        counts: list[float],
    ) -> float:
        process = self.posterior.process
        discount = process.discount
        together = self.posterior.size - (first != second)
        apart = sum(math.lgamma(count - discount) for count in counts)
        sizes = apart - math.lgamma(sum(counts) - discount)
        return math.log(process.alpha + discount * together) + sizes - math.lgamma(1 - discount)

    def store(self, statistics: Tensor, keeper: int, other: int, side: int) -> None:
        self.chain.take(statistics)


class GroupedMoves(Moves):
    """For the HDP, given the top-level weights.

    A split cuts its component's weight at a uniform point.
    """

    def __init__(self, chain: Any, index: int, generator: Generator):
        super().__init__(chain, index, generator)
        alpha = self.posterior.process.alpha
        tables = torch.nn.functional.pad(self.posterior.tables, (0, 1), value=alpha)
        drawn = chain.agreed(lambda: {"all": draws.log_dirichlet(tables, generator).exp()})
        self._weights = drawn["all"][:-1]
        self._halves = self._weights[:0]  # (2,) the sides' weights in the move at hand

    def log_prior_ratio(
        self,
        first: int,
        second: int,
        members: Tensor,
        sides: Tensor,
        counts: list[float],
    ) -> float:
        process = self.posterior.process
        self._halves = self._weights[[first, second]]
        if first == second:
            share = self.shared.uniform(1e-12, 1)
            self._halves = self._halves * self._halves.new_tensor([share, 1 - share])
        cells = 2 * self.chain.restaurant[members] + sides
        by_group = torch.bincount(cells, minlength=2 * len(self.chain.sizes)).view(-1, 2)
        prior = process.within * self._halves
        apart = ((by_group + prior).lgamma() - prior.lgamma()).sum()
        together = ((by_group.sum(1) + prior.sum()).lgamma() - prior.sum().lgamma()).sum()
        groups = self.group.reduce(apart - together)
        # The weights of the components in use have a density of gamma / weight each, and the cut
        # has a Jacobian.
        return float(groups - (prior / prior.sum()).log().sum()) + math.log(process.alpha)

    def store(self, statistics: Tensor, keeper: int, other: int, side: int) -> None:
        weights = torch.nn.functional.pad(self._weights, (0, len(statistics) - len(self._weights)))
        chain = self.chain
        if other == len(self._weights):
            weights[keeper] = self._halves[side]
            weights[other] = self._halves[1 - side]
        else:
            weights[keeper] = self._halves.sum()
        # Given the dishes, each customer opens a table as in a Chinese restaurant (Antoniak 1974).
        cells = (chain.restaurant * len(weights) + chain.labels).sort().values
        earlier = torch.arange(len(cells), device=cells.device) - torch.searchsorted(cells, cells)
        prior = self.posterior.process.within * weights[cells % len(weights)]
        opens = draws.uniform(prior.shape, prior, self.generator) * (earlier + prior) <= prior
        chain.settle(torch.bincount(cells[opens] % len(weights), minlength=len(weights)).double())
        self._weights = weights[statistics[:, 0] > 0.5]
