"""The HDP's minibatch inference, central moves and full passes, for documents."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.inference.merging import best_merges
from torchbnp.inference.variational.learner import Learner, Update
from torchbnp.inference.variational.topics import moves, sweep, trials
from torchbnp.kernels import draws, sparse
from torchbnp.posterior.hierarchical import Topics

_MOST_SEEDS = 128
_ROUNDS = 12
# Real documents repeat their own words, for which the bound alone would buy a topic for every few of them. So a topic
# must add this many nats for each token of the data. A minibatch asks more, since passes can still split what it joins.
_PRICE, _MINIBATCH_PRICE = 2e-4, 4e-3
_DELETIONS = 3  # that may fail before a minibatch stops trying
_DEAD = 1.0  # a topic with fewer tokens is gone


class _Minibatch:
    """The posterior of one minibatch, whose prior is ``central``. Only its new topics may merge or go."""

    def __init__(self, central: Topics, x: Tensor, weights: Tensor):
        self.central, self.local, self._x, self._weights = central, central.fork(), x, weights
        self.sums: Tensors = {}
        self._price = _MINIBATCH_PRICE * float(weights @ sparse.row_sums(x).double())

    def worth(self) -> float:
        return self.local.elbo() - self._price * self.local.size

    def step(self, *, merging: bool = False) -> int:
        """One round of coordinate ascent. Returns how many new topics merged or died after it."""
        local, central = self.local, self.central
        sharing = sweep.share(local, self._x)
        pairs = moves.candidates(local, sharing.counts) if merging else None
        pairs = pairs and (pairs[0][pairs[1] >= central.size], pairs[1][pairs[1] >= central.size])
        changes = moves.merge_sums(local, self._weights, sharing, pairs) if pairs else None
        self.sums, self.counts = sweep.sums_of(local, self._x, self._weights, sharing), sharing.counts
        local.statistics = self.sums["statistics"] + torch.nn.functional.pad(
            central.statistics, (0, 0, 0, local.size - central.size)
        )
        local.constant, size = central.constant + self.sums["constant"], local.size
        if not central.size:
            local.adapt_prior()
        if pairs and changes is not None:
            _, keeper, leaver = best_merges(
                *pairs, moves.merge_gains(local, pairs, changes) + self._price, local.tokens
            )
            local.fold(torch.minimum(keeper, leaver), torch.maximum(keeper, leaver))
            local.keep((local.tokens >= min(_DEAD, float(local.tokens.max()))) | (local.ids < central.next_id))
        return size - local.size

    def seed(self, documents: Tensor, count: int, generator: Generator) -> None:
        x, weights = sparse.take(self._x, documents), self._weights[documents]
        self.local.append({"statistics": trials.seeds(self.local, x, weights, count, generator)})
        if not self.central.size:
            self.local.adapt_prior(8)

    def settle(self) -> None:
        for round_ in range(3 * _ROUNDS):
            if self.local.size == self.central.size or (
                not self.step(merging=round_ >= 2) and round_ >= _ROUNDS // (3 if self.central.size else 1)
            ):
                break
        self.step()
        self._delete()

    def _delete(self) -> None:
        """A topic that is a blend of others merges with none of them, so the small ones are tried without."""
        local, failures = self.local, 0
        while failures < min(_DELETIONS, local.size - self.central.size) and local.size > 1:
            state, sums, worth = local.snapshot(), self.sums, self.worth()
            smallest = self.central.size + local.tokens[self.central.size :].argsort()[failures]
            local.keep(torch.arange(local.size, device=local.device) != smallest)
            self.step()
            self.step()
            if self.worth() < worth:
                local.restore(state)
                self.sums, failures = sums, failures + 1

    def run(self, generator: Generator) -> None:
        local, x = self.local, self._x
        everyone = torch.arange(x.shape[0], device=x.device)
        if not local.size:
            self.seed(everyone, _MOST_SEEDS, generator)
            self.settle()
            return
        self.step()
        self.step()
        state, sums, worth = local.snapshot(), self.sums, self.worth()
        self.seed(trials.worst_explained(self.central, x, self.counts), trials.BIRTHS, generator)
        self.settle()
        if self.worth() <= worth:
            local.restore(state)
            self.sums = sums


class TopicLearner(Learner[Topics]):
    window, tolerance = 4, 2e-3  # nats a token
    _trial: Topics | None = None  # the other table of topics that the present pass tries

    def infer(self, posterior: Topics, batch: Batch, generator: Generator) -> Update:
        x = sweep.documents_of(batch.x.to(posterior.device))
        weights = batch.weights.to(posterior.device)
        kept = (weights * sparse.row_sums(x)).nonzero()[:, 0]
        if not len(kept):
            return Update({}, {}, 0 * posterior.constant)
        minibatch = _Minibatch(posterior, sparse.take(x, kept), weights[kept])
        minibatch.run(generator)
        sums, size = minibatch.sums, posterior.size
        known, new = (
            {n: sums[n][part] for n in posterior.additive if len(sums[n][part])}
            for part in (slice(size), slice(size, None))
        )
        return Update(known, new, sums["constant"])

    def held_out(self, posterior: Topics, batch: Batch, generator: Generator) -> float:
        return completion(posterior, sparse.take(batch.x, slice(512)).to(posterior.device), generator)

    def initialize(self, posterior: Topics, positions: Tensor, generator: Generator) -> None:
        if len(positions) == posterior.size:
            posterior.adapt_prior(10)

    def _drop_dead(self, posterior: Topics) -> None:
        dead = posterior.tokens < min(_DEAD, float(posterior.tokens.max()))
        if dead.any():
            posterior.fold(posterior.tokens.argmax().expand(int(dead.sum())), dead.nonzero()[:, 0])

    def revise(self, posterior: Topics, generator: Generator) -> None:
        self._drop_dead(posterior)
        posterior.adapt_prior()
        if self.moves.merges:
            # With no documents at hand, the words alone must show that two topics are one.
            pairs = moves.candidates(posterior)
            gains = moves.merge_gains(posterior, pairs, posterior.tables.new_zeros(2, len(pairs[0])))
            _, keeper, leaver = best_merges(*pairs, gains, posterior.tokens)
            posterior.fold(keeper, leaver)

    def sweeper(self, posterior: Topics, round_: int, generator: Generator) -> Callable[[Batch], Tensors]:
        """Even passes measure merges and splits. Odd ones try deletes and births in turn."""
        shared, relabelling = draws.generator(int(posterior.seed), round_, 2), round_ % 2 == 0
        deleting = round_ % 4 == 1 and self.moves.merges and posterior.size > 1
        bearing = round_ % 4 == 3 and self.moves.splits
        pairs = moves.candidates(posterior) if relabelling and self.moves.merges else None
        contrasts = moves.first_contrasts(posterior, shared) if relabelling and self.moves.splits else None
        self._trial = trials.without(posterior, _PRICE * self.mass(posterior), shared) if deleting else None
        births = 1 + int(trials.BIRTHS * draws.uniform((), posterior.constant, shared) ** 2)

        def sweep_batch(batch: Batch) -> Tensors:
            x, weights = sweep.documents_of(batch.x.to(posterior.device)), batch.weights.to(posterior.device)
            sharing = sweep.share(posterior, x)
            sums = sweep.sums_of(posterior, x, weights, sharing)
            if pairs is not None:
                sums["merges"] = moves.merge_sums(posterior, weights, sharing, pairs)
            if contrasts is not None:
                sums["halves"] = moves.split_sums(posterior, x, weights, sharing, contrasts)
            if bearing and self._trial is None:
                self._trial = trials.with_births(posterior, x, weights, sharing, births, generator)
            if self._trial is not None:
                tried = sweep.sums_of(self._trial, x, weights, sweep.share(self._trial, x))
                sums |= {f"trial.{name}": value for name, value in tried.items()}
            return sums

        return sweep_batch

    def replace(self, posterior: Topics, totals: Tensors, floor: float, generator: Generator) -> None:
        before, pairs = posterior.snapshot(), moves.candidates(posterior) if "merges" in totals else None
        posterior.restore({**before, **totals})
        posterior.adapt_prior()
        # Topics that are not worth their price go only as fast as the bound can afford without falling.
        price, spare = _PRICE * self.mass(posterior), max(0.0, posterior.elbo() - floor) / 2
        if (trial := self._trial) is None:
            moves.make(posterior, pairs, totals, price, spare)
        else:
            trial.restore({**trial.snapshot(), **{n[6:]: v for n, v in totals.items() if n.startswith("trial.")}})
            self._drop_dead(trial)
            trial.adapt_prior()
            if trial.elbo() - posterior.elbo() > max(price * (trial.size - posterior.size), -spare):
                posterior.restore(trial.snapshot())
        self._drop_dead(posterior)
        # Each pass fits the documents afresh, and may find them a worse optimum than the last did.
        if posterior.elbo() < floor:
            posterior.restore(before)

    def mass(self, posterior: Topics) -> float:
        return float(posterior.tokens.sum())


def completion(posterior: Topics, x: Tensor, generator: Generator) -> float:
    """The mean log probability of a random half of the tokens, given the other half."""
    x = sweep.documents_of(x)
    halves = draws.numpy_generator(generator).binomial(x.values().long().cpu().numpy(), 0.5)
    observed = torch.as_tensor(halves).to(x.values())
    scored = x.values() - observed
    total = posterior.log_completion(sparse.with_values(x, observed), sparse.with_values(x, scored)).sum()
    return float(total / scored.sum().clamp_min(1))
