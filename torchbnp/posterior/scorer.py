"""Scoring a row against the few components that matter to it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchbnp.kernels import blocks, sparse
from torchbnp.posterior.mixture import Mixture
from torchbnp.posterior.tempering import UNTEMPERED, Tempering

CANDIDATES = 8
NEGLIGIBLE = 7.0  # nats below a row's total, at which its list may end
NEAR_ENOUGH = 1.6  # times the usual squared distance from a component, within which a row searches no further
_LONGER = 8  # times as many are tried for a row whose list was too short


class Candidates(NamedTuple):
    """The n components that seem best for each of N rows."""

    positions: Tensor  # (N, n)
    ceilings: Tensor | None = None  # (N,) a score that no other component exceeds, if one is known


class Shortlist(Protocol):
    def __call__(self, rows: Tensor, count: int) -> Candidates:
        """The ``count`` best components for each of N encoded rows."""


class Scores(NamedTuple):
    """log p(row, component) under the posterior predictive, for N rows."""

    joint: Tensor  # (N, n + 1) the last column is a new component
    components: Tensor  # (N, n) the positions that the other columns stand for
    rows: Tensor  # (N, any) encoded
    indices: Tensor  # (N,) their places among the rows that the scorer was given

    def by_group(self, labels: Tensor, size: int, tempering: Tempering = UNTEMPERED) -> Tensor:
        """The probability of each of ``size`` groups, into which (K,) ``labels`` put the components: (N, size)."""
        shares, groups = tempering.votes(self.joint, labels[self.components])
        return shares.new_zeros(len(shares), size).scatter_add(1, groups, shares)

    def best_group(self, labels: Tensor, size: int, tempering: Tempering = UNTEMPERED) -> tuple[Tensor, Tensor]:
        """The (N,) greatest of those probabilities and their groups, without a table of them all."""
        shares, groups = tempering.votes(self.joint, labels[self.components])
        if groups.shape[1] ** 2 > size:
            return shares.new_zeros(len(shares), size).scatter_add(1, groups, shares).max(1)
        same_group = groups[:, None] == groups[:, :, None]
        probabilities, places = (same_group * shares[:, None]).sum(2).max(1)
        return probabilities, groups.gather(1, places[:, None])[:, 0]


class Scorer:
    """Scores a row against all components, or against a shortlist that grows until its last entry is negligible."""

    def __init__(self, posterior: Mixture, shortlist: Shortlist | None = None):
        self._posterior = posterior.fork()
        self._shortlist = shortlist
        self._seating = posterior.seating()
        density = posterior.family.density(posterior.with_prior())
        self._in_full = density.scores
        self.width = posterior.size
        if shortlist is not None:
            self._among = density.shortlisted()
            self.width = CANDIDATES

    def __call__(self, x: Tensor, reduce: Callable[[Scores], Tensor], listed: int = 0) -> Tensor:
        """What ``reduce`` makes of at least ``listed`` scores of each of (N, D) rows. They are differentiable."""
        rows = self._posterior.family.encode(x)
        return self._reduced(rows, torch.arange(rows.shape[0], device=rows.device), reduce, max(self.width, listed))

    def _reduced(self, rows: Tensor, indices: Tensor, reduce: Callable[[Scores], Tensor], count: int) -> Tensor:
        size = self._posterior.size
        log_base = self._posterior.family.log_base(rows)[:, None]
        if self._shortlist is None or count == size:
            every = torch.arange(size, device=rows.device).expand(rows.shape[0], -1)
            return reduce(Scores(self._in_full(rows) + self._seating + log_base, every, rows, indices))

        positions, ceilings = self._shortlist(rows, count)
        with_new = torch.nn.functional.pad(positions, (0, 1), value=size)
        joint = self._among(rows, with_new) + self._seating[with_new]
        result = reduce(Scores(joint + log_base, positions, rows, indices))

        best_left_out = joint[:, :-1].amin(1)
        if ceilings is not None:
            best_left_out = best_left_out.maximum(ceilings)
        too_short = (best_left_out > joint.logsumexp(1) - NEGLIGIBLE).nonzero()[:, 0]
        if not len(too_short):
            return result
        longer = count * _LONGER if count * _LONGER**3 < size else size
        chunks = (too_short[block] for block in blocks.slices(len(too_short), longer * _LONGER + rows.shape[1]))
        again = [self._reduced(sparse.take(rows, some), indices[some], reduce, longer) for some in chunks]
        return result.index_put((too_short,), torch.cat(again))
