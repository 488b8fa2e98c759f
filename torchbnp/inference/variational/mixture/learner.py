"""Inference for mixtures whose components are found by seeds and splits."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.inference.variational.learner import Update
from torchbnp.inference.variational.mixture import moves
from torchbnp.inference.variational.mixture.base import BaseLearner, encode
from torchbnp.inference.variational.mixture.discovery import discover
from torchbnp.inference.variational.mixture.sweep import Sweep
from torchbnp.kernels import neighbors, sparse
from torchbnp.posterior.mixture import OWN, Mixture

_FIRST_BATCHES, _FIRST_FEATURES = 16, 512  # as many batches as cost no more than one of rows with so many features


class MixtureLearner(BaseLearner):
    grows = True

    def prepare(self, posterior: Mixture) -> None:
        super().prepare(posterior)
        # Only clusters that have several rows in the first minibatch can show how small the components are.
        # With one batch, a grid of 2,500 has 0, not 1, and one pass over mnist_pca20 a density of -19.67, not -19.42.
        batches = _FIRST_FEATURES // posterior.statistics.shape[1]
        self.first_size = self.batch_size * min(max(batches, 1), _FIRST_BATCHES)

    def infer(self, posterior: Mixture, batch: Batch, generator: Generator) -> Update:
        rows, weights, constant = encode(posterior, batch)
        if not len(weights):
            return Update({}, {}, constant)
        if not posterior.size:
            return Update({}, discover(posterior, rows, weights, generator), constant)
        size, sweep = posterior.size, self._sweep(posterior)
        # A tenth faster on a small batch. None of these tensors becomes a buffer; they are only added to them.
        with torch.inference_mode():
            # Only a stream of small updates repays the loading of compiled code.
            swept = (self.memo is not None and sweep.compiled(rows, weights)) or sweep(rows, weights, test_novelty=True)
            sums, outlying = swept.sums, swept.set_aside
            splitting = self._better_apart(posterior, sums, sweep)
        young = float(weights.sum()) > 0.5 * float(posterior.counts.sum())
        if not young and splitting is None and outlying is None:
            return Update(self._with_proposals(sums), {}, constant)

        # A row is novel if a new component would explain it better than all the present ones together.
        outlying = torch.zeros_like(weights, dtype=torch.bool) if outlying is None else outlying
        novel, joint = self._confirmed(posterior, rows, outlying), posterior.fork()
        if splitting is not None:
            novel |= swept.mostly_in(splitting)
        if novel.any():
            index = novel.nonzero()[:, 0]
            found = discover(posterior, sparse.take(rows, index), weights[index], generator)
            joint.start_trials(joint.append(found), generator)
        if young or splitting is not None:
            sums = self._iterate(posterior, joint, rows, weights)
        else:
            index = outlying.nonzero()[:, 0]
            rest = Sweep(joint)(sparse.take(rows, index), weights[index]).sums
            sums = {name: torch.cat([value[:size] + sums[name], value[size:]]) for name, value in rest.items()}
        used = size + (sums["statistics"][size:, 0] > 0).nonzero()[:, 0]
        new = {name: sums[name][used] for name in OWN} if len(used) else {}
        return Update(self._with_proposals({name: value[:size] for name, value in sums.items()}), new, constant)

    def _sweep(self, posterior: Mixture) -> Sweep:
        """Factorising costs more than sweeping a small batch, so partial_fit reuses the last one while it is close."""
        if self.memo is None:
            return Sweep(posterior)
        if "sweep" not in self.memo or not self.memo["sweep"].is_close_to(posterior):
            self.memo["sweep"] = Sweep(posterior)
        return self.memo["sweep"]

    @staticmethod
    def _with_proposals(sums: Tensors) -> Tensors:
        return {**sums, "proposals": sums["parts"]}

    @staticmethod
    def _confirmed(posterior: Mixture, rows: Tensor, outlying: Tensor) -> Tensor:
        """Ask the predictive density too, whose tails are far wider than the variational score's for small counts.

        Without it, mnist_pca20 in minibatches of 200 has a density of -20.91, not -20.83.
        """
        if not outlying.any():
            return outlying.clone()
        joint = posterior.log_joint(sparse.take(rows, outlying.nonzero()[:, 0]))
        return outlying.masked_scatter(outlying, joint[:, -1] > joint[:, :-1].logsumexp(1))

    @staticmethod
    def _better_apart(posterior: Mixture, sums: Tensors, sweep: Sweep) -> Tensor | None:
        """A (K,) mask of the components whose share of this minibatch would do better as a component of its own.

        Without this test, mnist_embed streamed in the order of its labels has 0.54, not 0.92.
        """
        counts = sums["statistics"][:, 0]
        # The exact test is kept for shares that are large, far above the usual, or poorly scored.
        many, own = sums["statistics"].shape[1] ** 0.5, posterior.counts
        most = (own * (2 * float(counts.sum()) / float(own.sum())) + 3).clamp_max_(2 * many)
        suspects = (counts > most) | (sweep.shortfall(sums["statistics"]) > counts + 2 * many)
        suspects &= counts > 1
        if not suspects.any():
            return None
        old, taken = (
            (s[suspects], e[suspects])
            for s, e in ((posterior.statistics, posterior.log_empty), (sums["statistics"], sums["log_empty"]))
        )
        scores = posterior.matching_scores(*(torch.stack([a, b, a + b]) for a, b in zip(old, taken, strict=True)))
        splitting = suspects.masked_scatter(suspects, scores[0] + scores[1] > scores[2] + 1)
        return splitting if splitting.any() else None

    @staticmethod
    def _iterate(prior: Mixture, joint: Mixture, rows: Tensor, weights: Tensor) -> Tensors:
        """Coordinate ascent on a minibatch that is large enough to move the posterior it started from.

        Without it in a young posterior, close blobs in minibatches of 50 have 0.77, not 0.93.
        """
        old = torch.cat([prior.statistics, torch.zeros_like(joint.statistics[prior.size :])])
        proposals = joint.proposals
        for _ in range(2):
            sums = Sweep(joint)(rows, weights).sums
            joint.statistics, joint.proposals = old + sums["statistics"], proposals + sums["parts"]
        return sums

    def initialize(self, posterior: Mixture, positions: Tensor, generator: Generator) -> None:
        if len(positions) == posterior.size:
            posterior.fit_prior()
        posterior.start_trials(positions, generator)
        moves.keep_to_budget(posterior, self.moves.most)

    def place_stale(self, posterior: Mixture, stale: Tensors) -> tuple[Tensor, Tensors]:
        # The parts go their own ways, since a component that has split did so along them.
        parts = stale["parts"]
        shares = parts[..., 0] / parts[..., 0].sum(1, keepdim=True)
        values = {
            "statistics": parts.flatten(0, 1),
            "entropy": (shares * (stale["entropy"] + stale["part_entropy"])[:, None]).flatten(),
            "log_empty": (shares * stale["log_empty"][:, None]).flatten(),
        }
        return super().place_stale(posterior, {name: value[shares.flatten() > 0] for name, value in values.items()})

    def revise(self, posterior: Mixture, generator: Generator) -> None:
        moves.dissolve_empty(posterior)
        posterior.adapt_prior()
        if self.moves.merges:
            moves.merge(posterior)
        if self.moves.splits:
            moves.split(posterior, generator, whole=False)
        moves.keep_to_budget(posterior, self.moves.most)

    def sweeper(self, posterior: Mixture, round_: int, generator: Generator) -> Callable[[Batch], Tensors]:
        overlaps = self.moves.merges and round_ % 4 == 3 and posterior.size <= neighbors.SCANNED
        sweep = Sweep(posterior, trials=self.moves.splits, overlaps=overlaps)

        def sweep_batch(batch: Batch) -> Tensors:
            rows, weights, constant = encode(posterior, batch)
            return {**sweep(rows, weights).sums, "constant": constant}

        return sweep_batch

    def _move(self, posterior: Mixture, totals: Tensors, generator: Generator) -> None:
        # With too many components for a table of overlaps, their entropies bound the losses.
        if "merge_losses" in totals or (self.moves.merges and posterior.size > neighbors.SCANNED):
            moves.merge(posterior, totals.get("merge_losses"))
        if self.moves.splits:
            moves.split(posterior, generator, whole=True)
        moves.dissolve_empty(posterior)
        moves.keep_to_budget(posterior, self.moves.most)
