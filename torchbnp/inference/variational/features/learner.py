"""The Indian buffet's minibatch inference, central moves and full passes.

The posterior is mean-field over features. Their means are solved jointly from the rows' Gram matrices,
and each is then stored as the statistics that give it, so that the central update stays a sum.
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

_BIRTH_ROUNDS = 4
_ITERATIONS = 6
# A pass has this many slots for new features. Each rank takes some at random, so ranks seldom share one.
_SLOTS = 256
_MOST_BIRTHS = 32  # on one rank, in one pass
_MOST_OVERLAP = 0.2  # features that share more of the smaller one's rows are not merged


def _padded(values: Tensor, count: int) -> Tensor:
    """With ``count`` more entries, of zeros."""
    return torch.cat([values, values.new_zeros(count, *values.shape[1:])])


def _append_blank(posterior: BinaryFeatures, count: int) -> None:
    statistics = posterior.statistics
    posterior.append({"statistics": statistics.new_zeros(count, statistics.shape[1])})


def _sums(x: Tensor, weights: Tensor, uses: Tensor) -> Tensors:
    """All that the posterior needs of (N, D) rows that use the features with these (N, K) probabilities."""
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
    """Make ``posterior`` that of ``sums`` on top of the additive buffers ``before``.

    Returns the (K, K) precision of the means.
    """
    before = before or {name: 0 * getattr(posterior, name) for name in (*posterior.additive, "constant")}
    family = posterior.family
    earlier = before["statistics"]
    earlier_counts = earlier[:, 0]
    gram = sums["gram"]
    cross = sums["cross"]
    rows, row_squares = sums["constant"]

    precision = gram + (earlier_counts + family.ridge).diag()
    means = torch.linalg.solve(precision, cross + earlier[:, 1:])
    posterior.statistics = family.statistics_for(earlier_counts + gram.diagonal(), means)
    posterior.entropy = before["entropy"] + sums["entropy"]
    posterior.log_empty = before["log_empty"] + sums["log_empty"]

    residual_squares = (row_squares + (means * (gram @ means - 2 * cross)).sum()).clamp_min(0)
    # The earlier rows' residuals grow as the means move away from them.
    drift = earlier_counts @ (means - family.means(earlier)).square().sum(1)
    posterior.constant = before["constant"] + torch.stack([rows, residual_squares + drift])
    return precision


def _worth(posterior: BinaryFeatures, precision: Tensor) -> Tensor:
    """What each feature adds to the bound, when the others may move to take its place: (K,)."""
    family = posterior.family
    counts = posterior.counts
    fit = posterior.means.square().sum(1) / torch.linalg.inv(precision).diagonal() / (2 * family.noise)
    cost = int(posterior.width) / 2 * (counts / family.ridge).log1p()
    log_prior = posterior.process.log_columns(counts.clamp_min(1.0), posterior.rows)
    worth = fit - cost + log_prior + posterior.entropy
    return worth.masked_fill(counts < 0.5, -torch.inf)


class _Minibatch:
    """The posterior of one minibatch, whose prior is ``central``."""

    def __init__(self, central: BinaryFeatures, x: Tensor, weights: Tensor, *, learns_variances: bool):
        self.central = central
        self.local = central.fork()
        self._x = x
        self._weights = weights
        self._learns_variances = learns_variances

    def run(self, generator: Generator) -> None:
        """Fit the known features, and then add new ones for as long as the residuals show any."""
        local = self.local
        x = self._x
        uses = self._fit(local.uses(x), iterations=2 if local.size else 1)
        for _ in range(_BIRTH_ROUNDS):
            residuals = x - uses @ local.means
            noise = local.family.noise
            if self._learns_variances and local.family.noise_std is None:
                noise = torch.minimum(noise, proposals.noise_guess(residuals))
            n_before = local.size
            uses = self._try_births(uses, proposals.independent(residuals, noise, generator))
            uses = self._try_births(uses, [proposals.outstanding(x - uses @ local.means)])
            if local.size == n_before:
                break

    def before(self) -> Tensors:
        """The central posterior's additive buffers, with zeros for the new features."""
        n_new = self.local.size - self.central.size
        buffers = {name: _padded(getattr(self.central, name), n_new) for name in self.central.additive}
        return {**buffers, "constant": self.central.constant}

    def _fit(self, uses: Tensor, iterations: int) -> Tensor:
        """Coordinate ascent from these (N, K) uses, dropping new features that lower the bound.

        Returns the last uses.
        """
        local = self.local
        n_known = self.central.size
        while True:
            precision = _solve(local, _sums(self._x, self._weights, uses), self.before())
            if self._learns_variances:
                local.adapt_prior()
            iterations -= 1
            worth = _worth(local, precision)[n_known:]
            may_drop = iterations < _ITERATIONS - 2  # new features get two rounds to settle
            if may_drop and len(worth) and worth.min() < 0:
                kept = torch.arange(local.size, device=worth.device) != n_known + worth.argmin()
                local.keep(kept)
                uses = uses[:, kept]
                iterations = max(iterations, 2)
            elif iterations <= 0:
                return uses
            else:
                uses = local.uses(self._x)

    def _try_births(self, uses: Tensor, guesses: list[Tensor]) -> Tensor:
        """Add features with the (N, any) guessed uses that raise the bound most, if any do. Returns the uses of all."""
        local = self.local
        start = local.snapshot()
        best_state = start
        best_bound = local.elbo()
        best_uses = uses
        for guess in guesses:
            local.restore(start)
            _append_blank(local, guess.shape[1])
            grown_uses = self._fit(torch.cat([uses, guess], 1), _ITERATIONS)
            if local.elbo() > best_bound:
                best_state = local.snapshot()
                best_bound = local.elbo()
                best_uses = grown_uses
        local.restore(best_state)
        return best_uses


def _with_births(
    posterior: BinaryFeatures,
    residuals: Tensor,
    weights: Tensor,
    generator: Generator,
) -> BinaryFeatures:
    """``posterior`` and the features that these (N, D) residuals show, as if all rows used them as often."""
    trial = posterior.fork()
    has_weight = weights > 0
    if not has_weight.any():
        return trial
    blank = posterior.fork()
    blank.keep(blank.ids[:0])
    blank.constant = 0 * blank.constant
    minibatch = _Minibatch(blank, residuals[has_weight], weights[has_weight], learns_variances=False)
    minibatch.run(generator)
    born = minibatch.local.statistics[:_MOST_BIRTHS]
    trial.append({"statistics": born * (posterior.rows / weights.sum())})
    return trial


def _select(sums: Tensors, kept: Tensor) -> Tensors:
    """The ``_sums`` of some of the features."""
    selected = {name: sums[name][kept] for name in ("gram", "cross", "entropy", "log_empty")}
    selected["gram"] = selected["gram"][:, kept]
    selected["constant"] = sums["constant"]
    return selected


def _scatter(sums: Tensors, slots: Tensor, size: int) -> Tensors:
    """The inverse of ``_select``, with zeros for the others of ``size`` features."""
    padded = {name: _padded(sums[name], 1) for name in ("cross", "entropy", "log_empty")}
    padded["gram"] = torch.nn.functional.pad(sums["gram"], (0, 1, 0, 1))
    padded["constant"] = sums["constant"]
    sources = slots.new_full((size,), len(slots))  # the entry of zeros
    sources.index_copy_(0, slots, torch.arange(len(slots)).to(slots))
    return _select(padded, sources)


class FeatureLearner(Learner[BinaryFeatures]):
    def infer(self, posterior: BinaryFeatures, batch: Batch, generator: Generator) -> Update:
        batch = batch.rows(batch.weights.nonzero()[:, 0]).to(posterior.device)
        if not len(batch.weights):
            return Update({}, {}, 0 * posterior.constant)
        minibatch = _Minibatch(posterior, batch.x.double(), batch.weights, learns_variances=not posterior.rows)
        minibatch.run(generator)
        local = minibatch.local
        before = minibatch.before()
        known = {}
        new = {}
        for name in local.additive:
            added = getattr(local, name) - before[name]
            if posterior.size:
                known[name] = added[: posterior.size]
            if local.size > posterior.size:
                new[name] = added[posterior.size :]
        return Update(known, new, local.constant - posterior.constant)

    def held_out(self, posterior: BinaryFeatures, batch: Batch, generator: Generator) -> float:
        batch = batch.to(posterior.device)
        _, _, log_densities = posterior.explain(batch.x.double())
        return float(log_densities @ batch.weights / batch.weights.sum())

    def revise(self, posterior: BinaryFeatures, generator: Generator) -> None:
        posterior.adapt_prior()
        self._merge(posterior)

    def _merge(self, posterior: BinaryFeatures, shared_rows: Tensor | None = None) -> bool:
        """Merge features that are one feature used by different rows. Returns whether there were any.

        ``shared_rows`` (K, K) counts the rows that use both of two features.
        """
        if posterior.size < 2 or not self.moves.merges:
            return False
        means = posterior.means
        counts = posterior.counts
        statistics = posterior.statistics
        log_empty = posterior.log_empty
        first = torch.arange(posterior.size, device=counts.device)
        second = torch.cdist(means, means).fill_diagonal_(torch.inf).argmin(1)
        apart = posterior.matching_scores(statistics, log_empty)
        together = posterior.matching_scores(statistics + statistics[second], log_empty + log_empty[second])
        gains = together - apart - apart[second]
        possible = counts + counts[second] <= posterior.rows + 1e-6
        if shared_rows is not None:
            possible &= shared_rows[first, second] < _MOST_OVERLAP * torch.minimum(counts, counts[second])
        _, keeper, leaver = best_merges(first, second, gains.masked_fill(~possible, -torch.inf), counts)
        posterior.fold(keeper, leaver, ("statistics", "log_empty"))
        return bool(len(keeper))

    def sweeper(self, posterior: BinaryFeatures, round_: int, generator: Generator) -> Callable[[Batch], Tensors]:
        """Odd passes also sum the rows' uses of a trial with more features, which their first batch proposes."""
        n_known = posterior.size
        free_slots = n_known + torch.randperm(_SLOTS, generator=generator).to(posterior.device)
        trial: BinaryFeatures | None = None

        def sweep_batch(batch: Batch) -> Tensors:
            nonlocal trial
            x = batch.x.to(posterior.device).double()
            weights = batch.weights.to(posterior.device)
            uses = posterior.uses(x)
            sums = _sums(x, weights, uses)
            if round_ % 2 == 0:
                return sums
            if trial is None:
                trial = _with_births(posterior, x - uses @ posterior.means, weights, generator)
            n_born = trial.size - n_known
            trial_sums = sums
            if n_born:
                trial_sums = _sums(x, weights, trial.uses(x))
            slots = torch.cat([torch.arange(n_known, device=x.device), free_slots[:n_born]])
            trial_sums = _scatter(trial_sums, slots, n_known + _SLOTS)
            return sums | {f"trial.{name}": value for name, value in trial_sums.items()}

        return sweep_batch

    def replace(self, posterior: BinaryFeatures, totals: Tensors, floor: float, generator: Generator) -> None:
        trial = posterior.fork()
        n_known = posterior.size
        self._take(posterior, totals)
        trial_totals = {}
        for name, value in totals.items():
            if name.startswith("trial."):
                trial_totals[name.removeprefix("trial.")] = value
        if not trial_totals:
            return
        born = n_known + trial_totals["gram"].diagonal()[n_known:].nonzero()[:, 0]
        if not len(born):
            return
        _append_blank(trial, len(born))
        used_slots = torch.cat([torch.arange(n_known, device=born.device), born])
        self._take(trial, _select(trial_totals, used_slots))
        if trial.elbo() > posterior.elbo():
            posterior.restore(trial.snapshot())

    def _take(self, posterior: BinaryFeatures, totals: Tensors) -> None:
        """Make ``posterior`` that of a pass. Then merge features, or else drop those that lower the bound."""
        precision = _solve(posterior, totals)
        has_merged = self._merge(posterior, totals["gram"])
        while posterior.size and not has_merged:
            worth = _worth(posterior, precision)
            if not worth.min() < 0:
                break
            kept = torch.arange(posterior.size, device=worth.device) != worth.argmin()
            posterior.keep(kept)
            totals = _select(totals, kept)
            precision = _solve(posterior, totals)
        posterior.adapt_prior()

    def mass(self, posterior: BinaryFeatures) -> float:
        return posterior.rows
