"""The posterior of a mixture."""

from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.families.base import Family, Sample
from torchbnp.posterior.components import Components
from torchbnp.priors.pitman_yor import PitmanYor

OWN = ("statistics", "log_empty", "entropy")  # the additive buffers that are not a trial's
LOG_EMPTY_PER_ROW = -28.0  # of a row that belongs to a component for certain, as sweeps round it
PARTS = 2  # of a trial split
# Proposals begin with the weight of this many rows for each column, so that real rows soon outweigh them.
_PROPOSAL_ROWS_PER_COLUMN = 4.0
_MOST_PROPOSAL_COLUMNS = 32
# They must also outweigh a strong prior, which would give both parts the shape of the whole.
_OVER_PRIOR = 4.0
_PRIOR_ROUNDS = 16
_PRIOR_STEPS = 3
_SINCE_FORMAT_1 = ("residuals", "copies", "moments", "moments_used")


class Mixture(Components):
    """Components with a Pitman-Yor prior on their weights.

    It also holds what the engines keep between updates. A buffer that its engine has no use for is empty.
    """

    title = "DPMixture"
    additive = (*Components.additive, "entropy", "parts", "part_entropy")
    tracked = (*Components.tracked, "proposals", "trial_age")

    process: PitmanYor
    entropy: Tensor  # (K,) -sum r log r over the component's responsibilities r
    copies: Tensor  # () how often the usual row is repeated. All weights are divided by it

    # Trial splits, as the top-down engine and the split-merge sampler run them. See also bottom_up/trials.py.
    parts: Tensor  # (K, 2, S) statistics of the rows taken since the trial began
    part_entropy: Tensor  # (K,) the entropy that sharing among the parts adds
    proposals: Tensor  # (K, 2, S) the posteriors by which rows are shared among the parts
    trial_age: Tensor  # (K,) rounds of moves since the trial began

    # The bottom-up engine's sums, with random signs, of the directions in which rows lie from their means.
    residuals: Tensor  # (M, d)
    moments: Tensor  # of those residuals, from which it learns the shared covariance
    moments_used: Tensor  # () how many of their degrees of freedom it has learned from

    def __init__(self, family: Family, process: PitmanYor):
        super().__init__(family, process)
        self.declare("proposals", "trial_age", "residuals", "moments")
        self.register_buffer("moments_used", torch.zeros_like(self.constant))
        self.register_buffer("copies", torch.ones_like(self.constant))

    def calibrate(self, sample: Sample) -> None:
        super().calibrate(sample)
        self.clear_trials(parts=0)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        if prefix + "guides" in state_dict:  # the name in format 1
            state_dict[prefix + "proposals"] = state_dict.pop(prefix + "guides")
        if prefix + "statistics" in state_dict:
            state_dict = {**{prefix + name: getattr(self, name) for name in _SINCE_FORMAT_1}, **state_dict}
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def clear_trials(self, parts: int, *, proposals: bool = True) -> None:
        """Give every component this many empty parts, and as many empty proposals or none."""
        self.parts = self.statistics.new_zeros(self.size, parts, self.statistics.shape[1])
        self.proposals = self.parts if proposals else self.parts[:, :0]

    def start_trials(self, positions: Tensor, generator: Generator) -> None:
        """Begin new trials for the components at these positions."""
        if not len(positions):
            return
        statistics = self.statistics[positions]
        columns = min(int(self.width) + 2, _MOST_PROPOSAL_COLUMNS)
        rows = max(_PROPOSAL_ROWS_PER_COLUMN * columns, _OVER_PRIOR * self.family.splitter().prior_rows())
        weight = (rows / statistics[:, :1, None].clamp_min(1e-12)).clamp(max=1.0)
        self.restart_from(positions, self.family.splitter().propose(statistics, PARTS, generator) * weight)

    def restart_from(self, positions: Tensor, proposals: Tensor) -> None:
        """Begin new trials from these (len(positions), 2, S) proposals."""
        self.put(positions, proposals=proposals, parts=0.0, part_entropy=0.0, trial_age=0.0)

    def take_sums(self, sums: Tensors) -> None:
        """The global step after a sweep of all rows."""
        self.restore({**self.snapshot(), **sums, "proposals": sums.get("parts", self.proposals)})

    def dissolve_empty(self) -> None:
        """Give what a component holds to its nearest neighbour, if that is only scraps of other components' rows.

        A component that owns a row outright has a far lower ``log_empty``, and stays, however light that row is.
        """
        empty = (self.counts < 1) & (self.log_empty >= -2 * self.counts)
        if empty.any() and not empty.all():
            remains = {name: getattr(self, name)[empty] for name in OWN}
            self.keep(~empty)
            self.add(self.best_homes(remains["statistics"]), remains)

    def fade(self, factor: float) -> None:
        super().fade(factor)
        self.proposals = self.proposals * factor
        self.residuals = self.residuals * factor**0.5
        self.moments = self.moments * factor
        self.moments_used = self.moments_used * factor

    def fit_prior(self) -> None:
        """Adapt the prior until that gains under a nat a component. One that is far too wide needs dozens of steps."""
        before = self.family.log_evidence(self.statistics).sum()
        for _ in range(_PRIOR_ROUNDS):
            self.adapt_prior(_PRIOR_STEPS)
            after = self.family.log_evidence(self.statistics).sum()
            if after < before + self.size:
                break
            before = after

    def certain_scores(self, statistics: Tensor) -> Tensor:
        """A component's share of the bound, apart from its entropy, if it surely exists: (..., S) to (...)."""
        return self.matching_scores(statistics, torch.full_like(statistics[..., 0], -torch.inf))

    def seating(self) -> Tensor:
        """The log probability that the next row joins each component, or last a new one: (K + 1,)."""
        return self.process.log_seating(self.counts)

    def log_joint(self, rows: Tensor) -> Tensor:
        """log p(row, component) under the posterior predictive; the last column is a new component: (N, K + 1)."""
        scores = self.family.density(self.with_prior()).scores(rows) + self.seating()
        return scores + self.family.log_base(rows)[:, None]

    def elbo(self) -> float:
        evidence = self.family.log_evidence(self.statistics).sum()
        return float(evidence + self.process.bound(self.counts) + self.entropy.sum() + self.constant)
