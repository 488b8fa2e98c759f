"""The HDP's minibatch inference, central moves and full passes, for documents."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.inference.variational.learner import Learner, Update
from torchbnp.inference.variational.topics import sweep
from torchbnp.kernels import draws, seeding, sparse
from torchbnp.posterior.hierarchical import Topics

_MOST_SEEDS, _DOCUMENTS_PER_SEED = 128, 8
_LATER_SEEDS = 8  # for the tenth of a later minibatch that the topics explain worst
_ROUNDS = 12
_DELETIONS = 3  # that may fail before a minibatch stops trying
_DEAD = 1.0  # a topic with fewer tokens is gone


class _Minibatch:
    """The posterior of one minibatch, whose prior is ``central``. Only its new topics may merge or go."""

    def __init__(self, central: Topics, x: Tensor, weights: Tensor):
        self.central, self.local, self._x, self._weights = central, central.fork(), x, weights
        self.sums: Tensors = {}

    def step(self, *, merging: bool = False) -> int:
        """One round of coordinate ascent. Returns how many new topics merged or died after it."""
        local, central = self.local, self.central
        sharing = sweep.share(local, self._x)
        pairs = sweep.candidates(local, sharing.counts) if merging else None
        pairs = pairs and (pairs[0][pairs[1] >= central.size], pairs[1][pairs[1] >= central.size])
        self.sums, self.counts = sweep.sums_of(local, self._x, self._weights, sharing, pairs), sharing.counts
        local.statistics = self.sums["statistics"] + torch.nn.functional.pad(
            central.statistics, (0, 0, 0, local.size - central.size)
        )
        local.constant, size = central.constant + self.sums["constant"], local.size
        if not central.size:
            local.adapt_prior()
        if pairs:
            _, keeper, leaver = sweep.paying_merges(local, pairs, self.sums["merge_gains"])
            local.fold(torch.minimum(keeper, leaver), torch.maximum(keeper, leaver))
            local.keep((local.tokens >= min(_DEAD, float(local.tokens.max()))) | (local.ids < central.next_id))
        return size - local.size

    def seed(self, documents: Tensor, count: int, generator: Generator) -> None:
        local, x, weights = self.local, sparse.take(self._x, documents).double(), self._weights[documents]
        labels = seeding.partition(local.family.embed(x), weights, count, generator)
        local.append({"statistics": local.statistics_of(x, weights, labels, int(labels.max()) + 1)})
        if not self.central.size:
            for _ in range(8):
                local.adapt_prior()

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
            state, sums, bound = local.snapshot(), self.sums, local.elbo()
            smallest = self.central.size + local.tokens[self.central.size :].argsort()[failures]
            local.keep(torch.arange(local.size, device=local.device) != smallest)
            self.step()
            self.step()
            if local.elbo() < bound:
                local.restore(state)
                self.sums, failures = sums, failures + 1

    def run(self, generator: Generator) -> None:
        local, x = self.local, self._x
        everyone = torch.arange(x.shape[0], device=x.device)
        if not local.size:
            self.seed(everyone, min(_MOST_SEEDS, 1 + len(everyone) // _DOCUMENTS_PER_SEED), generator)
            self.settle()
            return
        self.step()
        self.step()
        state, sums, bound = local.snapshot(), self.sums, local.elbo()
        # How much better a document's own words would explain it than the topics as they were.
        lengths = sparse.row_sums(x)
        own = sparse.row_sums(
            sparse.with_values(x, torch.xlogy(x.values(), x.values() / lengths[sparse.row_of_values(x)]))
        )
        worst = ((own - self.central.log_completion(x, x)) / lengths).topk(1 + len(everyone) // 10).indices
        self.seed(worst, min(_LATER_SEEDS, 1 + len(worst) // _DOCUMENTS_PER_SEED), generator)
        self.settle()
        if local.elbo() <= bound:
            local.restore(state)
            self.sums = sums


class TopicLearner(Learner[Topics]):
    window, tolerance = 2, 2e-3  # nats a token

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

    def welcome(self, posterior: Topics, positions: Tensor, generator: Generator) -> None:
        for _ in range(10 * (len(positions) == posterior.size)):
            posterior.adapt_prior()

    def _drop_dead(self, posterior: Topics) -> None:
        dead = posterior.tokens < min(_DEAD, float(posterior.tokens.max()))
        if dead.any():
            posterior.fold(posterior.tokens.argmax().expand(int(dead.sum())), dead.nonzero()[:, 0])

    def revise(self, posterior: Topics, generator: Generator) -> None:
        self._drop_dead(posterior)
        posterior.adapt_prior()
        if self.moves.merges:
            # With no documents at hand, the words alone must show that two topics are one.
            _, keeper, leaver = sweep.paying_merges(posterior, sweep.candidates(posterior), 0.0)
            posterior.fold(keeper, leaver)

    def sweeper(self, posterior: Topics, round_: int, generator: Generator) -> Callable[[Batch], Tensors]:
        pairs = sweep.candidates(posterior) if self.moves.merges and round_ % 2 else None

        def sweep_batch(batch: Batch) -> Tensors:
            x = sweep.documents_of(batch.x.to(posterior.device))
            return sweep.sums_of(posterior, x, batch.weights.to(x.device), sweep.share(posterior, x), pairs)

        return sweep_batch

    def replace(self, posterior: Topics, totals: Tensors, floor: float, generator: Generator) -> None:
        pairs, before = sweep.candidates(posterior), posterior.snapshot()
        posterior.restore({**posterior.snapshot(), **totals})
        posterior.adapt_prior()
        if "merge_gains" in totals:
            chosen, keeper, leaver = sweep.paying_merges(posterior, pairs, totals["merge_gains"])
            posterior.constant = posterior.constant + totals["merge_gains"][chosen].sum()
            posterior.fold(keeper, leaver)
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
