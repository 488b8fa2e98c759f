"""The Indian buffet's minibatch inference, central moves and full passes.

The posterior is mean-field over features. Their means are solved jointly from the rows' Gram matrices, and each is
then stored as the statistics that give it, so that the central update stays a sum.
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.inference.merging import best_merges
from torchbnp.inference.variational.features import proposals
from torchbnp.inference.variational.learner import Learner, Update
from torchbnp.kernels import features
from torchbnp.posterior.latent_features import BinaryFeatures

_BIRTH_ROUNDS, _ITERATIONS = 4, 6
# A pass has this many places for new features. Each rank takes some at random, so that ranks seldom share one.
_PLACES, _MOST_BIRTHS = 256, 32


def _sums(x: Tensor, weights: Tensor, uses: Tensor) -> Tensors:
    weighted = uses * weights[:, None]
    gram = weighted.T @ uses
    gram.diagonal().copy_(weighted.sum(0))
    return {
        "gram": gram,
        "cross": weighted.T @ x,
        "entropy": weights @ features.bernoulli_entropy(uses),
        "log_empty": weights @ (-uses.clamp(max=1 - 1e-12)).log1p(),
        "constant": torch.stack([weights.sum(), weights @ x.square().sum(1)]),
    }


def _solve(posterior: BinaryFeatures, sums: Tensors, before: Tensors | None = None) -> Tensor:
    """Make ``posterior`` that of ``sums`` on top of the additive buffers ``before``. Returns the means' precision."""
    before = before or {name: 0 * getattr(posterior, name) for name in (*posterior.additive, "constant")}
    old, gram, cross = before["statistics"], sums["gram"], sums["cross"]
    precision = gram + (old[:, 0] + posterior.family.ridge).diag()
    means = torch.linalg.solve(precision, cross + old[:, 1:])
    posterior.statistics = posterior.family.statistics_for(old[:, 0] + gram.diagonal(), means)
    posterior.entropy, posterior.log_empty = (before[name] + sums[name] for name in ("entropy", "log_empty"))
    # The earlier rows' residuals grow as the means move away from them.
    moved = old[:, 0] @ (means - posterior.family.means(old)).square().sum(1)
    squares = (sums["constant"][1] + (means * (gram @ means - 2 * cross)).sum()).clamp_min(0) + moved
    posterior.constant = before["constant"] + torch.stack([sums["constant"][0], squares])
    return precision


def _worth(posterior: BinaryFeatures, precision: Tensor) -> Tensor:
    """What each feature adds to the bound, when the others may move to take its place: (K,)."""
    family, counts = posterior.family, posterior.counts
    fit = posterior.means.square().sum(1) / torch.linalg.inv(precision).diagonal() / (2 * family.noise)
    cost = int(posterior.width) / 2 * (counts / family.ridge).log1p()
    worth = fit - cost + posterior.process.log_columns(counts.clamp_min(1.0), posterior.rows) + posterior.entropy
    return worth.masked_fill(counts < 0.5, -torch.inf)


class _Minibatch:
    """The posterior of one minibatch, whose prior is ``central``."""

    def __init__(self, central: BinaryFeatures, x: Tensor, weights: Tensor, *, first: bool):
        self.central, self.local, self._x, self._weights = central, central.fork(), x, weights
        self._first = first  # whether the variances are still to be learned

    def before(self) -> Tensors:
        new, central = self.local.size - self.central.size, self.central
        padded = {n: torch.cat([(v := getattr(central, n)), v.new_zeros(new, *v.shape[1:])]) for n in central.additive}
        return {**padded, "constant": central.constant}

    def fit(self, uses: Tensor, iterations: int) -> Tensor:
        """Coordinate ascent from these (N, K) uses, dropping new features that do not pay. Returns the last uses."""
        local, known = self.local, self.central.size
        while True:
            precision = _solve(local, _sums(self._x, self._weights, uses), self.before())
            if self._first:
                local.adapt_prior()
            iterations -= 1
            worth = _worth(local, precision)[known:]
            if iterations < _ITERATIONS - 2 and len(worth) and worth.min() < 0:
                kept = torch.arange(local.size, device=worth.device) != known + worth.argmin()
                local.keep(kept)
                uses, iterations = uses[:, kept], max(iterations, 2)
            elif iterations <= 0:
                return uses
            else:
                uses = local.uses(self._x)

    def run(self, generator: Generator) -> None:
        local, x = self.local, self._x
        uses = self.fit(local.uses(x), 2 if local.size else 1)
        for _ in range(_BIRTH_ROUNDS):
            residuals = x - uses @ local.means
            noise = local.family.noise
            if self._first and local.family.noise_std is None:
                noise = torch.minimum(noise, proposals.noise_guess(residuals))
            size = local.size
            uses = self._try(uses, proposals.independent(residuals, noise, generator))
            uses = self._try(uses, proposals.outstanding(x - uses @ local.means))
            if local.size == size:
                break

    def _try(self, uses: Tensor, guessed: Tensor) -> Tensor:
        local = self.local
        if not guessed.shape[1]:
            return uses
        state, bound = local.snapshot(), local.elbo()
        local.append({"statistics": uses.new_zeros(guessed.shape[1], local.statistics.shape[1])})
        grown = self.fit(torch.cat([uses, guessed], 1), _ITERATIONS)
        if local.elbo() > bound:
            return grown
        local.restore(state)
        return uses


def _with_births(posterior: BinaryFeatures, residuals: Tensor, weights: Tensor, generator: Generator) -> BinaryFeatures:
    """``posterior`` and the features that pay on these (N, D) residuals, as if all rows used them as often."""
    blank, more, used = posterior.fork(), posterior.fork(), weights > 0
    if used.any():
        blank.keep(blank.ids[:0])
        blank.constant = 0 * blank.constant
        minibatch = _Minibatch(blank, residuals[used], weights[used], first=False)
        minibatch.run(generator)
        more.append({"statistics": minibatch.local.statistics[:_MOST_BIRTHS] * (posterior.rows / weights.sum())})
    return more


def _select(sums: Tensors, kept: Tensor) -> Tensors:
    chosen = {name: sums[name][kept] for name in ("gram", "cross", "entropy", "log_empty")}
    return {**chosen, "gram": chosen["gram"][:, kept], "constant": sums["constant"]}


def _scatter(sums: Tensors, places: Tensor, size: int) -> Tensors:
    """The inverse of ``_select``, with zeros for the others of ``size`` features."""
    sources = places.new_full((size,), len(places)).index_copy_(0, places, torch.arange(len(places)).to(places))
    padded = {name: torch.cat([value, value.new_zeros(1, *value.shape[1:])]) for name, value in sums.items()}
    gram = torch.nn.functional.pad(sums["gram"], (0, 1, 0, 1))
    return _select({**padded, "gram": gram, "constant": sums["constant"]}, sources)


class FeatureLearner(Learner[BinaryFeatures]):
    def infer(self, posterior: BinaryFeatures, batch: Batch, generator: Generator) -> Update:
        batch = batch.rows(batch.weights.nonzero()[:, 0]).to(posterior.device)
        if not len(batch.weights):
            return Update({}, {}, 0 * posterior.constant)
        minibatch = _Minibatch(posterior, batch.x.double(), batch.weights, first=not posterior.rows)
        minibatch.run(generator)
        local, before, size = minibatch.local, minibatch.before(), posterior.size
        added = {name: getattr(local, name) - before[name] for name in local.additive}
        known, new = (
            {n: v[part] for n, v in added.items() if len(v[part])} for part in (slice(size), slice(size, None))
        )
        return Update(known, new, local.constant - posterior.constant)

    def held_out(self, posterior: BinaryFeatures, batch: Batch, generator: Generator) -> float:
        batch = batch.to(posterior.device)
        return float(posterior.explain(batch.x.double())[2] @ batch.weights / batch.weights.sum())

    def revise(self, posterior: BinaryFeatures, generator: Generator) -> None:
        posterior.adapt_prior()
        self._merge(posterior)

    def _merge(self, posterior: BinaryFeatures, together: Tensor | None = None) -> bool:
        """Merge features that are one feature used by different rows. ``together`` (K, K) counts shared rows."""
        if posterior.size < 2 or not self.moves.merges:
            return False
        means, counts, statistics, empty = posterior.means, posterior.counts, posterior.statistics, posterior.log_empty
        first = torch.arange(posterior.size, device=counts.device)
        second = torch.cdist(means, means).fill_diagonal_(torch.inf).argmin(1)
        apart = posterior.matching_scores(statistics, empty)
        gains = (
            posterior.matching_scores(statistics + statistics[second], empty + empty[second]) - apart - apart[second]
        )
        possible = counts + counts[second] <= posterior.rows + 1e-6
        if together is not None:
            possible &= together[first, second] < 0.2 * torch.minimum(counts, counts[second])
        _, keeper, leaver = best_merges(first, second, gains.masked_fill(~possible, -torch.inf), counts)
        posterior.fold(keeper, leaver, ("statistics", "log_empty"))
        return bool(len(keeper))

    def sweeper(self, posterior: BinaryFeatures, round_: int, generator: Generator) -> Callable[[Batch], Tensors]:
        """Odd passes also sum the rows' uses of a table with more features, which their first batch proposes."""
        size, tables = posterior.size, list[BinaryFeatures]()
        free = size + torch.randperm(_PLACES, generator=generator).to(posterior.device)

        def sweep(batch: Batch) -> Tensors:
            x, weights = batch.x.to(posterior.device).double(), batch.weights.to(posterior.device)
            sums = _sums(x, weights, uses := posterior.uses(x))
            if round_ % 2 == 0:
                return sums
            if not tables:
                tables.append(_with_births(posterior, x - uses @ posterior.means, weights, generator))
            more = tables[0]
            tried = _sums(x, weights, more.uses(x)) if more.size > size else sums
            places = torch.cat([torch.arange(size, device=x.device), free[: more.size - size]])
            return sums | {f"trial.{name}": value for name, value in _scatter(tried, places, size + _PLACES).items()}

        return sweep

    def replace(self, posterior: BinaryFeatures, totals: Tensors, floor: float, generator: Generator) -> None:
        more, size = posterior.fork(), posterior.size
        self._take(posterior, totals)
        tried = {name.removeprefix("trial."): value for name, value in totals.items() if name.startswith("trial.")}
        if tried and len(born := size + tried["gram"].diagonal()[size:].nonzero()[:, 0]):
            more.append({"statistics": more.statistics.new_zeros(len(born), more.statistics.shape[1])})
            self._take(more, _select(tried, torch.cat([torch.arange(size, device=born.device), born])))
            if more.elbo() > posterior.elbo():
                posterior.restore(more.snapshot())

    def _take(self, posterior: BinaryFeatures, totals: Tensors) -> None:
        precision = _solve(posterior, totals)
        if not self._merge(posterior, totals["gram"]):
            while posterior.size and (worth := _worth(posterior, precision)).min() < 0:
                kept = torch.arange(posterior.size, device=worth.device) != worth.argmin()
                posterior.keep(kept)
                totals = _select(totals, kept)
                precision = _solve(posterior, totals)
        posterior.adapt_prior()

    def mass(self, posterior: BinaryFeatures) -> float:
        return posterior.rows
