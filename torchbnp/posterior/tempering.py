"""From a row's scores under components to probabilities of clusters that mean what they say.

The model takes D columns for D independent witnesses, so its responsibilities are all but certain. Real
embeddings vary in far fewer ways, and a refit draws other borders. Where rows show that, the few best
components vote in place of the one best, as nearest neighbours would.
"""

from typing import NamedTuple

import torch
from torch import Tensor

VOTERS = 8
# These hold at full strength, and fade to no effect with it.
_COLUMNS_PER_DEGREE = 8.0  # of the temperature
_SHARPENING = 0.7  # is added to the power of the votes, which a high temperature leaves too even
_FLATTENING = 0.95  # of what a score has above the cap
_LEAD = 1.001


class Tempering(NamedTuple):
    """The default leaves the model's own probabilities as they are."""

    temperature: float = 1.0
    power: float = 1.0
    cap: float = 0.0  # nats above a new component's score. A fitted row would far exceed it in its own component
    flattening: float = 0.0

    @classmethod
    def of(cls, dispersion: float, width: int, cap: float) -> "Tempering":
        """For rows whose distances from their components vary ``dispersion`` times as much as the model expects."""
        hottest = width / _COLUMNS_PER_DEGREE
        temperature = min(hottest, 3 * (dispersion - 1.25))
        if temperature <= 1:
            return cls()
        strength = (temperature - 1) / (hottest - 1)
        return cls(temperature, 1 + _SHARPENING * strength, cap, _FLATTENING * strength)

    @property
    def listed(self) -> int:
        """How many components a shortlist, whose order is rough, must offer for the voters to be among them."""
        return 0 if self.temperature == 1 else 2 * VOTERS

    def votes(self, joint: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
        """Shares that add up to each group's probability, and their groups.

        ``joint`` is (..., n + 1) scores, the last of a new component, and ``groups`` (..., n) the others' groups.
        """
        if self.temperature == 1:
            return joint[..., :-1].softmax(-1), groups
        best, places = joint[..., :-1].topk(min(VOTERS, groups.shape[-1]))
        groups = groups.gather(-1, places)
        excess = (best - joint[..., -1:] - self.cap).clamp_min(0)
        shares = ((best - self.flattening * excess) / self.temperature).softmax(-1)
        together = groups[..., None] == groups[..., None, :]
        totals = (together * shares[..., None, :]).sum(-1).clamp_min(torch.finfo(shares.dtype).tiny)
        # The votes say how sure a label is, but do not choose it: a large cluster would outvote a small one.
        winner = (together * best.softmax(-1)[..., None, :]).sum(-1).argmax(-1, keepdim=True)
        raised = torch.where(groups == groups.gather(-1, winner), _LEAD * totals.amax(-1, keepdim=True), totals)
        shares = shares / totals * raised**self.power
        return shares / shares.sum(-1, keepdim=True), groups


UNTEMPERED = Tempering()
