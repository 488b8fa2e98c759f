"""The HDP's minibatch inference, central moves and full passes, for documents."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.inference.merging import best_merges
from torchbnp.inference.variational.learner import Learner, Update
from torchbnp.inference.variational.topics import moves, sweep, trials
from torchbnp.kernels import draws, sparse, topics
from torchbnp.posterior.hierarchical import Topics

_MOST_SEEDS = 128
_ROUNDS = 12
# Real documents repeat their own words, so the bound alone would give every few of them a topic.
# A topic therefore has a price: it must add this many nats for each token of the data.
_PRICE = 2e-4
# A minibatch asks more, since later passes can still split what it joins.
_MINIBATCH_PRICE = 4e-3
# Among a few hundred short texts those prices come to nothing, and each turn of phrase would get a topic.
# So a topic costs at least this many nats, though never more than this many for each token.
_LEAST_NATS = 40.0
_HIGHEST_PRICE = 0.04
_FAILED_DELETIONS = 3  # after which a minibatch stops trying
_FEWEST_TOKENS = 1.0  # a topic with fewer is dropped
_HELD_OUT_DOCUMENTS = 512


def _price(rate: float, n_tokens: float) -> float:
    """The nats that a topic must add to the bound."""
    return max(rate * n_tokens, min(_LEAST_NATS, _HIGHEST_PRICE * n_tokens))


def _is_dead(posterior: Topics) -> Tensor:
    """A (K,) mask of the topics with too few tokens. The largest is never among them."""
    return posterior.tokens < min(_FEWEST_TOKENS, float(posterior.tokens.max()))


def _drop_dead(posterior: Topics) -> None:
    """Add the dead topics to the largest, so that no token is lost."""
    dead = _is_dead(posterior).nonzero()[:, 0]
    if len(dead):
        posterior.fold(posterior.tokens.argmax().expand(len(dead)), dead)


class _Minibatch:
    """The posterior of one minibatch, whose prior is ``central``. Only its new topics may merge or go."""

    def __init__(self, central: Topics, x: Tensor, weights: Tensor):
        self.central = central
        self.local = central.fork()
        self.sums: Tensors = {}  # what the documents add to ``central``
        self._x = x
        self._weights = weights
        self._price = _price(_MINIBATCH_PRICE, float(weights @ sparse.row_sums(x).double()))

    def run(self, generator: Generator) -> None:
        """Fit the known topics, then seed new ones, which stay if they are worth their price."""
        if not self.central.size:
            everyone = torch.arange(self._x.shape[0], device=self._x.device)
            self._seed(everyone, _MOST_SEEDS, generator)
            self._settle()
            return
        self._step()
        self._step()
        state = self.local.snapshot()
        sums = self.sums
        worth = self._worth()
        worst = trials.worst_explained(self.central, self._x, self._counts)
        self._seed(worst, trials.BIRTHS, generator)
        self._settle()
        if self._worth() <= worth:
            self.local.restore(state)
            self.sums = sums

    @property
    def _n_new(self) -> int:
        return self.local.size - self.central.size

    def _worth(self) -> float:
        return self.local.elbo() - self._price * self.local.size

    def _seed(self, documents: Tensor, count: int, generator: Generator) -> None:
        x = sparse.take(self._x, documents)
        statistics = trials.seeds(self.local, x, self._weights[documents], count, generator)
        self.local.append({"statistics": statistics})
        if not self.central.size:
            self.local.adapt_prior(8)

    def _settle(self) -> None:
        """Ascend until no new topic merges or dies, and then try deletions."""
        fewest_rounds = _ROUNDS // 3 if self.central.size else _ROUNDS
        for round_ in range(3 * _ROUNDS):
            if not self._n_new:
                break
            n_before = self._n_new
            self._step(merging=round_ >= 2)
            if self._n_new == n_before and round_ >= fewest_rounds:
                break
        self._step()
        self._try_deletions()

    def _step(self, *, merging: bool = False) -> None:
        """One round of coordinate ascent, after which new topics may merge or die."""
        local = self.local
        sharing = sweep.share(local, self._x)
        if not merging:
            self._update(sharing)
            return
        first, second = moves.candidates(local, sharing.counts)
        has_new_topic = second >= self.central.size
        pairs = (first[has_new_topic], second[has_new_topic])
        changes = moves.merge_sums(local, self._weights, sharing, pairs)
        self._update(sharing)
        profits = moves.merge_gains(local, pairs, changes) + self._price
        _, keeper, leaver = best_merges(*pairs, profits, local.tokens)
        # The lower index stays, so that the known topics keep their places.
        local.fold(torch.minimum(keeper, leaver), torch.maximum(keeper, leaver))
        is_known = local.ids < self.central.next_id
        local.keep(is_known | ~_is_dead(local))

    def _update(self, sharing: topics.Sharing) -> None:
        """Make the local posterior the central one plus the documents, whose tokens are shared like this."""
        self.sums = sweep.sums_of(self.local, self._x, self._weights, sharing)
        self._counts = sharing.counts
        earlier = torch.nn.functional.pad(self.central.statistics, (0, 0, 0, self._n_new))
        self.local.statistics = self.sums["statistics"] + earlier
        self.local.constant = self.central.constant + self.sums["constant"]
        if not self.central.size:
            self.local.adapt_prior()

    def _try_deletions(self) -> None:
        """A topic that is a blend of others merges with none of them, so try doing without the small ones."""
        local = self.local
        n_known = self.central.size
        failures = 0
        while failures < min(_FAILED_DELETIONS, self._n_new) and local.size > 1:
            state = local.snapshot()
            sums = self.sums
            worth = self._worth()
            smallest_untried = n_known + local.tokens[n_known:].argsort()[failures]
            local.keep(torch.arange(local.size, device=local.device) != smallest_untried)
            self._step()
            self._step()
            if self._worth() < worth:
                local.restore(state)
                self.sums = sums
                failures += 1


class TopicLearner(Learner[Topics]):
    window = 4
    tolerance = 2e-3  # nats a token
    _trial: Topics | None = None  # with fewer or more topics, which the present pass also tries

    def infer(self, posterior: Topics, batch: Batch, generator: Generator) -> Update:
        x = sweep.documents_of(batch.x.to(posterior.device))
        weights = batch.weights.to(posterior.device)
        kept = (weights * sparse.row_sums(x)).nonzero()[:, 0]
        if not len(kept):
            return Update({}, {}, 0 * posterior.constant)
        minibatch = _Minibatch(posterior, sparse.take(x, kept), weights[kept])
        minibatch.run(generator)
        sums = minibatch.sums
        known = {}
        new = {}
        for name in posterior.additive:
            if posterior.size:
                known[name] = sums[name][: posterior.size]
            if len(sums[name]) > posterior.size:
                new[name] = sums[name][posterior.size :]
        return Update(known, new, sums["constant"])

    def held_out(self, posterior: Topics, batch: Batch, generator: Generator) -> float:
        x = sparse.take(batch.x, slice(_HELD_OUT_DOCUMENTS))
        return completion(posterior, x.to(posterior.device), generator)

    def initialize(self, posterior: Topics, positions: Tensor, generator: Generator) -> None:
        if len(positions) == posterior.size:
            posterior.adapt_prior(10)

    def revise(self, posterior: Topics, generator: Generator) -> None:
        _drop_dead(posterior)
        posterior.adapt_prior()
        if self.moves.merges:
            # With no documents at hand, the words alone must show that two topics are one.
            pairs = moves.candidates(posterior)
            no_changes = posterior.tables.new_zeros(2, len(pairs[0]))
            gains = moves.merge_gains(posterior, pairs, no_changes)
            _, keeper, leaver = best_merges(*pairs, gains, posterior.tokens)
            posterior.fold(keeper, leaver)

    def sweeper(self, posterior: Topics, round_: int, generator: Generator) -> Callable[[Batch], Tensors]:
        """Even passes measure merges and splits. Odd ones try deletes and births in turn."""
        # The same on all ranks, which must try the same moves.
        shared_generator = draws.generator(int(posterior.seed), round_, 2)
        pairs = None
        contrasts = None
        self._trial = None
        if round_ % 2 == 0 and self.moves.merges:
            pairs = moves.candidates(posterior)
        if round_ % 2 == 0 and self.moves.splits:
            contrasts = moves.first_contrasts(posterior, shared_generator)
        if round_ % 4 == 1 and self.moves.merges and posterior.size > 1:
            self._trial = trials.without(posterior, _price(_PRICE, self.mass(posterior)), shared_generator)
        tries_births = round_ % 4 == 3 and self.moves.splits
        n_births = 1 + int(trials.BIRTHS * draws.uniform((), posterior.constant, shared_generator) ** 2)

        def sweep_batch(batch: Batch) -> Tensors:
            x = sweep.documents_of(batch.x.to(posterior.device))
            weights = batch.weights.to(posterior.device)
            sharing = sweep.share(posterior, x)
            sums = sweep.sums_of(posterior, x, weights, sharing)
            if pairs is not None:
                sums["merges"] = moves.merge_sums(posterior, weights, sharing, pairs)
            if contrasts is not None:
                sums["halves"] = moves.split_sums(posterior, x, weights, sharing, contrasts)
            if tries_births and self._trial is None:
                self._trial = trials.with_births(posterior, x, weights, sharing, n_births, generator)
            if self._trial is not None:
                tried = sweep.sums_of(self._trial, x, weights, sweep.share(self._trial, x))
                sums |= {f"trial.{name}": value for name, value in tried.items()}
            return sums

        return sweep_batch

    def replace(self, posterior: Topics, totals: Tensors, floor: float, generator: Generator) -> None:
        before = posterior.snapshot()
        pairs = None
        if "merges" in totals:
            pairs = moves.candidates(posterior)  # as the pass chose them, before its totals are taken
        posterior.restore({**before, **totals})
        posterior.adapt_prior()
        price = _price(_PRICE, self.mass(posterior))
        # Topics that are not worth their price go only as fast as the bound can afford without falling.
        spare = max(0.0, posterior.elbo() - floor) / 2
        if self._trial is None:
            moves.make(posterior, pairs, totals, price, spare)
        else:
            _adopt_if_better(posterior, self._trial, totals, price, spare)
        _drop_dead(posterior)
        # Each pass fits the documents afresh, and may find them a worse optimum than the last did.
        if posterior.elbo() < floor:
            posterior.restore(before)

    def mass(self, posterior: Topics) -> float:
        return float(posterior.tokens.sum())


def _adopt_if_better(posterior: Topics, trial: Topics, totals: Tensors, price: float, spare: float) -> None:
    """Take the trial's topics if its gain covers their price, and it loses under ``spare`` nats."""
    state = dict(trial.snapshot())
    for name, value in totals.items():
        if name.startswith("trial."):
            state[name.removeprefix("trial.")] = value
    trial.restore(state)
    _drop_dead(trial)
    trial.adapt_prior()
    gain = trial.elbo() - posterior.elbo()
    cost = price * (trial.size - posterior.size)
    if gain > max(cost, -spare):
        posterior.restore(trial.snapshot())


def completion(posterior: Topics, x: Tensor, generator: Generator) -> float:
    """The mean log probability of a random half of the tokens, given the other half."""
    x = sweep.documents_of(x)
    halves = draws.numpy_generator(generator).binomial(x.values().long().cpu().numpy(), 0.5)
    observed = torch.as_tensor(halves).to(x.values())
    scored = x.values() - observed
    log_probabilities = posterior.log_completion(sparse.with_values(x, observed), sparse.with_values(x, scored))
    return float(log_probabilities.sum() / scored.sum().clamp_min(1))
