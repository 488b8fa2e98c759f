"""What a sample of the rows learned from says about ordinary rows, for novelty and for probabilities."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.posterior.tempering import UNTEMPERED, Tempering

SAMPLE_ROWS = 2048
_FEWEST_ROWS = 16
_KEYS_PER_COMPONENT = 256  # a component of more rows owes next to nothing to any one of them
MOST_KEYS = 2**18
_FENCE = 4.0  # times the distance from the median score to the lowest tenth
_OUTLYING = 0.994  # novelty
_LITTLE = 0.25  # of the usual advantage
_CAP_QUANTILE = 0.25


def keys_to_keep(components: int) -> int:
    return min(MOST_KEYS, max(SAMPLE_ROWS, _KEYS_PER_COMPONENT * components))


class Judged(NamedTuple):
    """N rows, each scored as if it had not been learned from."""

    score: Tensor  # (N,) how typical it is, in nats
    advantage: Tensor  # (N,) the nats by which the present components explain it better than a new one
    distance: Tensor  # (N,) the log of its squared distance from its component over the usual one, or 0 if unknown


class Calibration:
    """It is replaced and never changed, and its tensors are on the CPU.

    Args:
        keys: (M,) 32-bit hashes of the latest rows learned from.
        sample: (N, 3) the fields of ``Judged`` for a sample of those, oldest first.
        owed: how many rows should have joined the sample since it last grew.
    """

    def __init__(self, keys: Tensor, sample: Tensor, owed: float):
        self.keys = keys
        self.sample = sample
        self.owed = owed

    @classmethod
    def blank(cls) -> "Calibration":
        return cls(torch.zeros(0, dtype=torch.int32), torch.zeros(0, len(Judged._fields), dtype=torch.float32), 0.0)

    def as_tensors(self) -> Tensors:
        return {"keys": self.keys, "sample": self.sample, "owed": torch.tensor(self.owed, dtype=torch.float64)}

    @classmethod
    def from_tensors(cls, tensors: Tensors) -> "Calibration":
        if not tensors:  # formats 1 and 2
            return cls.blank()
        return cls(tensors["keys"], tensors["sample"], float(tensors["owed"]))

    def with_keys(self, keys: Tensor, most: int, rows: int, remembered_rows: float) -> "Calibration":
        """After learning from ``rows`` more rows. The sample is to span the latest half of the ``remembered_rows``."""
        owed = self.owed + rows * min(1.0, 2 * SAMPLE_ROWS / max(remembered_rows, 1.0))
        return Calibration(torch.cat([self.keys, keys])[-most:].clone(), self.sample, owed)

    def with_sample(self, judged: Tensor) -> "Calibration":
        """With these (N, 3) rows added to the sample."""
        sample = torch.cat([self.sample, judged[judged[:, 0].isfinite()].float()])
        return Calibration(self.keys, sample[-SAMPLE_ROWS:].clone(), 0.0)

    @property
    def is_known(self) -> bool:
        return len(self.sample) > 0

    def has_learned(self, keys: Tensor) -> Tensor:
        """An (N,) mask of the rows with these keys that are known to have been learned from."""
        if not len(self.keys):
            return torch.zeros_like(keys, dtype=torch.bool)
        known = self._sorted_keys
        places = torch.searchsorted(known, keys.cpu()).clamp_(max=len(known) - 1)
        return known[places].to(keys.device) == keys

    def novelty(self, scores: Tensor) -> Tensor:
        """The share of ordinary rows that score higher than each of the (N,) ``scores``."""
        ordinary = self._sorted_scores.to(scores.device)
        lower = torch.searchsorted(ordinary, scores.detach().float().contiguous(), right=True)
        return 1 - lower.to(scores.dtype) / len(ordinary)

    def are_outliers(self, judged: Judged) -> Tensor:
        """An (N,) mask of the very novel rows that the components explain little better than a new one would."""
        is_apart = judged.advantage < _LITTLE * float(self._ordinary.advantage.median().clamp_min(0))
        return is_apart & (self.novelty(judged.score) > _OUTLYING)

    def tempering(self, width: int) -> Tempering:
        """For components in ``width`` columns."""
        ordinary = self._ordinary
        if len(ordinary.score) < _FEWEST_ROWS:
            return UNTEMPERED
        low, high = ordinary.distance.quantile(ordinary.distance.new_tensor([0.16, 0.84])).tolist()
        # The log of a Gaussian row's squared distance has a variance of 2 / D.
        dispersion = ((high - low) / 2) ** 2 * width / 2
        cap = float(ordinary.advantage.clamp_min(0).quantile(_CAP_QUANTILE))
        return Tempering.of(dispersion, width, cap)

    @functools.cached_property
    def _sorted_keys(self) -> Tensor:
        return self.keys.sort().values

    @functools.cached_property
    def _sorted_scores(self) -> Tensor:
        return self._ordinary.score.sort().values

    @functools.cached_property
    def _fence(self) -> float:
        """A score far below those of the rows that some component explains."""
        sample = Judged(*self.sample.T)
        explained = sample.score[sample.advantage > 0]
        if len(explained) < _FEWEST_ROWS:
            return -math.inf
        low, middle = explained.quantile(explained.new_tensor([0.1, 0.5])).tolist()
        return middle - _FENCE * (middle - low)

    @functools.cached_property
    def _ordinary(self) -> Judged:
        """The sample without the rows that no component explains and that lie beyond the fence."""
        sample = Judged(*self.sample.T)
        return Judged(*self.sample[(sample.advantage > 0) | (sample.score > self._fence)].T)
