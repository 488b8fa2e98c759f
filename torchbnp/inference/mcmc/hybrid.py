"""The hybrid sampler for mixtures: algorithms 4 and 6 of Dubey et al. (2020), with anchors (see ``leaders``)."""

import math

import torch
from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.inference.mcmc import leaders, restaurant
from torchbnp.inference.mcmc.exact_moves import MixtureMoves
from torchbnp.inference.mcmc.mixture_chain import MixtureChain, with_weights
from torchbnp.kernels import draws, sparse

_LEADING_ROWS = 4096


class HybridChain(MixtureChain):
    serves_discount = True
    moves = MixtureMoves

    def sweep(self, index: int, generator: Generator) -> None:
        posterior = self.posterior
        group = self.group
        seed = int(posterior.seed)
        turn = leaders.take_turn(
            self.settings,
            index,
            self.weights,
            _LEADING_ROWS,
            seed,
            group,
            generator,
        )
        anchors = leaders.anchors(turn, self.labels, turn.priority, posterior.size, group)
        instantiated = anchors < leaders.LAST
        drawn = self.agreed(lambda: self._instantiate(instantiated, generator))
        decided = torch.where(turn.priority == anchors[self.labels], self.labels, -1)
        decided[turn.leading], size = self._lead(turn.leading, instantiated, drawn, generator)

        def choose(block: slice, scores: Tensor) -> Tensor:
            closed = anchors > turn.priority[block, None]
            free = draws.categorical(scores.masked_fill_(closed, -math.inf), generator)
            return torch.where(decided[block] >= 0, decided[block], free)

        self.settle(self.assign(drawn["coefficients"], generator, choose, size))

    def _instantiate(self, instantiated: Tensor, generator: Generator) -> Tensors:
        """Lemma 3: the instantiated components' parameters and weights, and the tail's weight."""
        posterior = self.posterior
        process = self.posterior.process
        counts = posterior.counts
        count = int(instantiated.sum())
        tail = counts[~instantiated].sum() + process.alpha + process.discount * count
        concentrations = torch.cat([counts[instantiated] - process.discount, tail[None]])
        log_weights = draws.log_dirichlet(concentrations, generator)
        by_component = torch.zeros_like(counts).masked_scatter_(instantiated, log_weights[:-1])
        coefficients = posterior.family.draw(posterior.statistics, generator)
        return {"coefficients": with_weights(coefficients, by_component), "tail": log_weights[-1]}

    def _lead(
        self,
        leading: Tensor,
        instantiated: Tensor,
        drawn: Tensors,
        generator: Generator,
    ) -> tuple[Tensor, int]:
        """Equation 7: the leading rows' labels, and the number of components with the new ones.

        Only these rows are drawn ``local_sweeps`` times. The others are independent given the
        parameters, so one draw of them is the same as many.
        """
        posterior = self.posterior
        process = self.posterior.process
        tail = (~instantiated).nonzero()[:, 0]
        heads = instantiated.nonzero()[:, 0]
        slots = labels = self.labels[leading]
        if len(leading):
            rows = sparse.take(self.rows, leading)
            outside = restaurant.nowhere(self.weights[leading])
            if len(heads):
                scores = posterior.family.features(rows) @ drawn["coefficients"][heads].T
                outside = scores.logsumexp(1) - drawn["tail"]
                labels = heads[draws.categorical(scores, generator)]
            slot_of = torch.full_like(posterior.ids, -1)
            slot_of.index_copy_(0, tail, torch.arange(len(tail), device=tail.device))
            steps = self.settings.local_sweeps * len(leading)
            slots = restaurant.scan(
                posterior.family,
                rows,
                torch.nn.functional.pad(posterior.statistics[tail], (0, 0, 0, 1)),
                slot_of[self.labels[leading]],
                outside,
                process.alpha + process.discount * len(heads),
                process.discount,
                draws.uniform((steps,), outside, generator),
            )
        positions, size = leaders.tail_positions(slots, tail, posterior.size, self.group)
        return labels.masked_scatter(slots >= 0, positions[slots[slots >= 0]]), size
