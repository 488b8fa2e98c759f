"""The posterior of a mixture: its components, and the sub-components that test each one for a split."""

from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp.families.base import Family, Sample
from torchbnp.posterior.components import Components
from torchbnp.priors.pitman_yor import PitmanYor

OWN = ("statistics", "log_empty", "entropy")  # the additive buffers that are not a trial's
LOG_EMPTY_PER_ROW = -28.0  # of a row that belongs to a component for certain, as sweeps round it
# Proposals begin with the weight of this many rows for each column, so that real rows soon outweigh the proposal.
_PROPOSAL_ROWS_PER_COLUMN = 4.0
# They must also outweigh a strong prior, which would give both parts the shape of the whole.
# Otherwise two blobs in minibatches of 20 have an ARI of 0.32, not 0.98.
_OVER_PRIOR = 4.0
_PRIOR_ROUNDS, _PRIOR_STEPS = 16, 3  # with one round, a grid of 2,500 has an ARI of 0, not 1
_SKETCH_ROWS = 32
_SINCE_FORMAT_2 = ("residuals", "copies")


class Mixture(Components):
    """Components with a Pitman-Yor prior on their weights.

    Each component runs a *trial*: the rows that it takes are also shared between two ``parts``, by the posteriors that
    ``proposals`` name. When the parts explain those rows better than their sum does, the component can split.
    """

    title = "DPMixture"
    additive = (*Components.additive, "entropy", "parts", "part_entropy")
    tracked = (*Components.tracked, "proposals", "trial_age")

    process: PitmanYor
    entropy: Tensor  # (K,) -sum r log r over the component's responsibilities r
    parts: Tensor  # (K, 2, S) statistics of the rows taken since the trial began; (K, 0, S) if there are no trials
    part_entropy: Tensor  # (K,) the entropy that sharing among the parts adds
    proposals: Tensor  # likewise
    trial_age: Tensor  # (K,) rounds of moves since the trial began
    # (M, d) sums, with random signs, of the directions in which rows lie from their means. For round components it
    # shows how far rows spread along any line, and so whether there is a valley on it. Others leave it empty.
    residuals: Tensor
    copies: Tensor  # () how often the usual row is repeated. All weights are divided by it

    def __init__(self, family: Family, process: PitmanYor):
        super().__init__(family, process)
        self.declare("proposals", "trial_age", "residuals")
        self.register_buffer("copies", torch.ones_like(self.constant))

    def calibrate(self, sample: Sample) -> None:
        super().calibrate(sample)
        sphere = self.family.sphere()
        self._clear_trials()
        if sphere is not None:
            self.residuals = sphere.mean.new_zeros(_SKETCH_ROWS, len(sphere.mean))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        if prefix + "guides" in state_dict:  # the name in format 1
            state_dict[prefix + "proposals"] = state_dict.pop(prefix + "guides")
        if prefix + "statistics" in state_dict:
            state_dict = {**{prefix + name: getattr(self, name) for name in _SINCE_FORMAT_2}, **state_dict}
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    @property
    def n_parts(self) -> int:
        return 2 if self.family.sphere() is None else 0  # streaming never splits small round components

    def _clear_trials(self) -> None:
        self.parts = self.proposals = self.statistics.new_zeros(self.size, self.n_parts, self.statistics.shape[1])

    def start_trials(self, index: Tensor, generator: Generator) -> None:
        """Begin new trials for the components at these positions."""
        if len(index) and self.proposals.shape[1]:
            statistics = self.statistics[index]
            rows = max(_PROPOSAL_ROWS_PER_COLUMN * min(int(self.width) + 2, 32), _OVER_PRIOR * self.family.prior_rows)
            weight = (rows / statistics[:, :1, None].clamp_min(1e-12)).clamp(max=1.0)
            self.restart_from(index, self.family.propose(statistics, 2, generator) * weight)

    def restart_from(self, index: Tensor, proposals: Tensor) -> None:
        """Begin new trials from these (len(index), 2, S) proposals."""
        self.put(index, proposals=proposals, parts=0.0, part_entropy=0.0, trial_age=0.0)

    def restart_trials(self, generator: Generator) -> None:
        """Begin new trials for all components."""
        self._clear_trials()
        self.start_trials(torch.arange(self.size, device=self.device), generator)

    def fade(self, factor: float) -> None:
        super().fade(factor)
        self.proposals, self.residuals = self.proposals * factor, self.residuals * factor**0.5

    def fit_prior(self) -> None:
        """Adapt the prior until that gains under a nat a component. One that is far too wide needs dozens of steps."""
        before = self.family.log_evidence(self.statistics).sum()
        for _ in range(_PRIOR_ROUNDS):
            self.adapt_prior(_PRIOR_STEPS)
            if (after := self.family.log_evidence(self.statistics).sum()) < before + self.size:
                break
            before = after

    def seating(self) -> Tensor:
        """The log probability that the next row joins each component, or last a new one: (K + 1,)."""
        return self.process.log_seating(self.counts)

    def log_joint(self, rows: Tensor) -> Tensor:
        """log p(row, component) under the posterior predictive; the last column is a new component: (N, K + 1)."""
        scores = self.family.predictive(rows, self.with_prior()) + self.seating()
        return scores + self.family.log_base(rows)[:, None]

    def elbo(self) -> float:
        evidence = self.family.log_evidence(self.statistics).sum()
        return float(evidence + self.process.bound(self.counts) + self.entropy.sum() + self.constant)
