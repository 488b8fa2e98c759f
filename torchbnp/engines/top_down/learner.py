"""Streaming inference for mixtures whose components are found by seeds and splits."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.engines.learner import MixtureLearner, encode
from torchbnp.engines.top_down import merges, trials
from torchbnp.engines.top_down.discovery import discover
from torchbnp.engines.top_down.sweep import Sweep, Swept
from torchbnp.inference.variational.learner import Update
from torchbnp.inference.variational.messages import select
from torchbnp.kernels import neighbors, sparse
from torchbnp.posterior.mixture import OWN, PARTS, Mixture

# The first minibatch is as many batches as cost no more than one of rows with so many features.
_FIRST_FEATURES = 512
_MOST_FIRST_BATCHES = 16
_YOUNG_SHARE = 0.5  # a minibatch of this share of the rows so far can move the posterior that it started from
_LOCAL_STEPS = 2
_PASSES_PER_OVERLAPS = 4
_OVERLAP_ROWS = 2**14  # overlaps cost several passes, so they are measured on no more rows than this


class TopDownLearner(MixtureLearner):
    grows = True

    def prepare(self, posterior: Mixture) -> None:
        if posterior.parts.shape[1] != PARTS:  # new, or left by another algorithm or release
            trials.restart_all(posterior, torch.Generator())
        # Only clusters that have several rows in the first minibatch can show how small the components are.
        batches = _FIRST_FEATURES // posterior.statistics.shape[1]
        self.first_size = self.batch_size * min(max(batches, 1), _MOST_FIRST_BATCHES)

    def infer(self, posterior: Mixture, batch: Batch, generator: Generator) -> Update:
        """The top-down fit of one minibatch."""
        rows, weights, constant = encode(posterior, batch)
        if not len(weights):
            return Update({}, {}, constant)
        if not posterior.size:
            return Update({}, discover(posterior, rows, weights, generator), constant)

        # 1. The rows are shared among the components that are there.
        sweep = self._sweep(posterior)
        with torch.inference_mode():  # which is faster, and none of these tensors becomes a buffer
            swept = self._sweep_minibatch(sweep, rows, weights)
            splitting = _better_apart(posterior, swept.sums, sweep)
        is_young = float(weights.sum()) > _YOUNG_SHARE * float(posterior.counts.sum())
        if not is_young and splitting is None and swept.set_aside is None:
            return Update(_with_proposals(swept.sums), {}, constant)

        # 2. Rows that those explain poorly get components of their own.
        set_aside = swept.set_aside
        if set_aside is None:
            set_aside = torch.zeros_like(weights, dtype=torch.bool)
        novel = _confirmed(posterior, rows, set_aside)
        if splitting is not None:
            novel |= swept.mostly_in(splitting)
        joint = posterior.fork()
        if novel.any():
            indices = novel.nonzero()[:, 0]
            found = discover(posterior, sparse.take(rows, indices), weights[indices], generator)
            joint.start_trials(joint.append(found), generator)

        # 3. Old and new components compete for the rows that may have changed sides.
        size = posterior.size
        if is_young or splitting is not None:
            sums = _iterate(posterior, joint, rows, weights)
        else:
            indices = set_aside.nonzero()[:, 0]
            rest = Sweep(joint)(sparse.take(rows, indices), weights[indices]).sums
            sums = {name: torch.cat([value[:size] + swept.sums[name], value[size:]]) for name, value in rest.items()}
        used = size + (sums["statistics"][size:, 0] > 0).nonzero()[:, 0]
        new = {name: sums[name][used] for name in OWN} if len(used) else {}
        return Update(_with_proposals(select(sums, slice(size))), new, constant)

    def _sweep(self, posterior: Mixture) -> Sweep:
        """Factorising costs more than sweeping a small batch, so partial_fit reuses the last one while it is close."""
        if self.memo is None:
            return Sweep(posterior)
        if "sweep" not in self.memo or not self.memo["sweep"].is_close_to(posterior):
            self.memo["sweep"] = Sweep(posterior)
        return self.memo["sweep"]

    def _sweep_minibatch(self, sweep: Sweep, rows: Tensor, weights: Tensor) -> Swept:
        if self.memo is not None:  # only a stream of small updates repays the loading of compiled code
            swept = sweep.compiled(rows, weights)
            if swept is not None:
                return swept
        return sweep(rows, weights, test_novelty=True)

    def initialize(self, posterior: Mixture, positions: Tensor, generator: Generator) -> None:
        if len(positions) == posterior.size:
            posterior.fit_prior()
        posterior.start_trials(positions, generator)
        merges.keep_to_budget(posterior, self.moves.most)

    def place_stale(self, posterior: Mixture, stale: Tensors) -> tuple[Tensor, Tensors]:
        # The parts go their own ways, since a component that has split did so along them.
        parts = stale["parts"]
        shares = parts[..., 0] / parts[..., 0].sum(1, keepdim=True)
        values = {
            "statistics": parts.flatten(0, 1),
            "entropy": (shares * (stale["entropy"] + stale["part_entropy"])[:, None]).flatten(),
            "log_empty": (shares * stale["log_empty"][:, None]).flatten(),
        }
        return super().place_stale(posterior, select(values, shares.flatten() > 0))

    def revise(self, posterior: Mixture, generator: Generator) -> None:
        posterior.dissolve_empty()
        posterior.adapt_prior()
        if self.moves.merges:
            merges.merge(posterior)
        if self.moves.splits:
            trials.split(posterior, generator, whole=False)
        merges.keep_to_budget(posterior, self.moves.most)

    def sweeper(self, posterior: Mixture, round_: int, generator: Generator) -> Callable[[Batch], Tensors]:
        overlaps = 0.0
        if self.moves.merges and posterior.size <= neighbors.SCANNED:
            share = min(1.0, _OVERLAP_ROWS / int(posterior.n_seen))
            # Large data gets few passes, and its sample costs little in each.
            if (round_ + 1) % math.ceil(share * _PASSES_PER_OVERLAPS) == 0:
                overlaps = share
        sweep = Sweep(posterior, trials=self.moves.splits, overlaps=overlaps)

        def sweep_batch(batch: Batch) -> Tensors:
            rows, weights, constant = encode(posterior, batch)
            return {**sweep(rows, weights).sums, "constant": constant}

        return sweep_batch

    def _move(self, posterior: Mixture, totals: Tensors, generator: Generator) -> None:
        # With too many components for a table of overlaps, their entropies bound the losses.
        if "merge_losses" in totals or (self.moves.merges and posterior.size > neighbors.SCANNED):
            merges.merge(posterior, totals.get("merge_losses"))
        if self.moves.splits:
            trials.split(posterior, generator, whole=True)
        posterior.dissolve_empty()
        merges.keep_to_budget(posterior, self.moves.most)


def _with_proposals(sums: Tensors) -> Tensors:
    """The rows that each part takes also refine its proposal."""
    return {**sums, "proposals": sums["parts"]}


def _confirmed(posterior: Mixture, rows: Tensor, suspects: Tensor) -> Tensor:
    """Those of an (N,) mask of rows that a new component would explain better than all the present ones.

    This asks the predictive density, whose tails are far wider than the variational score's for small counts.
    """
    if not suspects.any():
        return suspects.clone()
    joint = posterior.log_joint(sparse.take(rows, suspects.nonzero()[:, 0]))
    return suspects.masked_scatter(suspects, joint[:, -1] > joint[:, :-1].logsumexp(1))


def _better_apart(posterior: Mixture, sums: Tensors, sweep: Sweep) -> Tensor | None:
    """A (K,) mask of the components whose share of this minibatch would do better as a component of its own.

    A new cluster that arrives beside an old one has no single row that looks novel.
    """
    counts = sums["statistics"][:, 0]
    # The exact test is kept for shares that are large, far above the usual, or poorly scored.
    many = sums["statistics"].shape[1] ** 0.5
    twice_usual = posterior.counts * (2 * float(counts.sum()) / float(posterior.counts.sum()))
    suspects = counts > (twice_usual + 3).clamp_max_(2 * many)
    suspects |= sweep.shortfall(sums["statistics"]) > counts + 2 * many
    suspects &= counts > 1
    if not suspects.any():
        return None

    def old_taken_and_both(old: Tensor, taken: Tensor) -> Tensor:
        return torch.stack([old[suspects], taken[suspects], old[suspects] + taken[suspects]])

    old, taken, both = posterior.matching_scores(
        old_taken_and_both(posterior.statistics, sums["statistics"]),
        old_taken_and_both(posterior.log_empty, sums["log_empty"]),
    )
    splitting = suspects.masked_scatter(suspects, old + taken > both + 1)
    return splitting if splitting.any() else None


def _iterate(prior: Mixture, joint: Mixture, rows: Tensor, weights: Tensor) -> Tensors:
    """Coordinate ascent on a minibatch that is large enough to move the posterior that it started from."""
    earlier = torch.cat([prior.statistics, torch.zeros_like(joint.statistics[prior.size :])])
    proposals = joint.proposals
    for _ in range(_LOCAL_STEPS):
        sums = Sweep(joint)(rows, weights).sums
        joint.statistics = earlier + sums["statistics"]
        joint.proposals = proposals + sums["parts"]
    return sums
