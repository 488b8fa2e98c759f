"""What the count and binary families share: sparse rows, and a prior of pseudo-counts whose strength is learned."""

import math
from typing import ClassVar

import torch
from torch import Generator, Tensor

from torchbnp.families.base import Family
from torchbnp.kernels import sparse
from torchbnp.kernels.concentration import resample_concentration

_FACTORS = (0.5, 0.8, 1.0, 1.25, 2.0)
_STRONGEST = 1e7


def not_counts(values: Tensor) -> tuple[Tensor, str]:
    """``Family.invalid`` for counts."""
    negative = values < 0
    if negative.any() or not values.is_floating_point():
        return negative, "counts that are not negative"
    return values != values.round(), "whole-number counts, not fractional ones"


class Discrete(Family):
    """The features are 1 and the row itself, which stays sparse if it came so."""

    accepts_sparse: ClassVar[bool] = True
    prior: Tensor  # pseudo-counts
    weakest: Tensor  # () the least total that learning may leave them

    def __init__(self) -> None:
        super().__init__()
        self.declare("prior")
        self.register_buffer("weakest", torch.tensor(0.01, dtype=torch.float64))

    @property
    def adapts(self) -> bool:
        return self.learns_scale

    def encode(self, x: Tensor) -> Tensor:
        return x.to(self.prior.dtype)

    def features(self, rows: Tensor) -> Tensor:
        return sparse.prepend_ones(rows)

    def adapt(self, statistics: Tensor) -> None:
        if not self.learns_scale or len(statistics) < 2:
            return
        before = self.prior
        strength = float(before.sum(-1).mean())
        least = float(self.weakest) / strength
        most = _STRONGEST / strength
        candidates = [before * min(max(factor, least), most) for factor in _FACTORS]
        evidences = []
        for candidate in candidates:
            self.prior = candidate
            evidences.append(self.log_evidence(statistics).sum())
        self.prior = candidates[int(torch.stack(evidences).argmax())]

    def resample_prior(self, statistics: Tensor, overall: Tensor, generator: Generator) -> None:
        """The strength is ``weakest`` plus an exponential amount whose mean is 2 more than that."""
        strength = float(self.prior.sum(-1).mean())
        weakest = float(self.weakest)
        shares = self.prior / strength

        def log_likelihood(value: float) -> float:
            if value < weakest:
                return -math.inf
            self.prior = shares * value
            return float(self.log_evidence(statistics).sum())

        self.prior = shares * resample_concentration(strength, log_likelihood, 1.0, 1 / (weakest + 2), generator)
