"""The discrete factor of ``Mixed``: independent variables that each take one of a few levels."""

import torch
from torch import Generator, Tensor

from torchbnp._state import Stateful
from torchbnp.kernels import draws

_STRENGTHS, _FIRST_STRENGTH = (0.5, 2.0, 8.0, 32.0, 128.0), 32.0  # in rows; a stronger prior would hide any split
# Under much less than this, a variational component could never take a level that it has not had yet.
_FLOOR = 0.5
_PURE = 1e-12  # pseudo-counts under which two components cost less than one that has both levels
_RELATED = 0.1  # the share of a direction's variance that a variable's levels must explain
# In standard deviations, between components that differ wholly in one variable. That is too little for a valley, so
# a flag that only marks a threshold in some column does not cut a cluster in two.
_STEP, _MOST_DIRECTIONS = 1.5, 8


class Levels(Stateful):
    """V categorical variables with L levels in all, under Dirichlet priors. The features are the levels' indicators.

    Each prior leans toward the overall shares, with a learned strength. That of a variable which has nothing to do
    with the components grows, so that they all give it the same distribution.
    """

    owners: Tensor  # (L,) each level's variable
    starts: Tensor  # (V,) each variable's first level
    shares: Tensor  # (L,)
    strengths: Tensor  # (V,)
    pure: Tensor  # (V,) whether a component must keep to one level

    def __init__(self) -> None:
        super().__init__()
        self.declare("owners", "starts", dtype=torch.int64)
        self.declare("shares", "strengths")
        self.declare("pure", dtype=torch.bool)

    def arrange(self, sizes: Tensor, pure: Tensor) -> None:
        """Make room for variables with these (V,) numbers of levels."""
        self.owners, self.starts, self.pure = torch.repeat_interleave(sizes), sizes.cumsum(0) - sizes, pure
        self.strengths = torch.full_like(sizes, _FIRST_STRENGTH, dtype=torch.float64).masked_fill(pure, 0.0)

    def lean_toward(self, counts: Tensor) -> None:
        self.shares = self._normalized(counts + _FLOOR)

    def _totals(self, values: Tensor) -> Tensor:
        """Sum by variable: (..., L) to (..., V)."""
        return values.new_zeros(*values.shape[:-1], len(self.starts)).index_add(-1, self.owners, values)

    def _codes(self) -> Tensor:
        return torch.arange(len(self.owners), device=self.owners.device) - self.starts[self.owners]

    def _normalized(self, values: Tensor) -> Tensor:
        return values / self._totals(values)[..., self.owners]

    def _posterior(self, counts: Tensor, strengths: Tensor | None = None) -> Tensor:
        prior = (self.strengths if strengths is None else strengths)[self.owners] * self.shares + _FLOOR
        return prior.masked_fill(self.pure[self.owners], _PURE) + counts.clamp_min(0)

    def features(self, codes: Tensor) -> Tensor:
        """(N, V) codes, of which -1 is unobserved, to (N, L)."""
        places = codes.detach().long().clamp_min(0) + self.starts
        return codes.new_zeros(codes.shape[0], len(self.owners)).scatter(1, places, (codes >= 0).to(codes.dtype))

    def log_normalizers(self, counts: Tensor, strengths: Tensor | None = None) -> Tensor:
        """(..., L) to (..., V)."""
        posterior = self._posterior(counts, strengths)
        return self._totals(posterior.lgamma()) - self._totals(posterior).lgamma()

    def expected(self, counts: Tensor) -> Tensor:
        posterior = self._posterior(counts)
        return posterior.digamma() - self._totals(posterior).digamma()[..., self.owners]

    def probabilities(self, counts: Tensor) -> Tensor:
        return self._normalized(self._posterior(counts))

    def _largest(self, values: Tensor) -> Tensor:
        """For each level, the largest of its variable's (N, L) values."""
        least = values.new_full((len(values), len(self.starts)), -torch.inf)
        return least.scatter_reduce(1, self.owners.expand_as(values), values, "amax")[:, self.owners]

    def modes(self, scores: Tensor) -> Tensor:
        """The code of each variable's best level: (N, L) to (N, V)."""
        return self._largest((self._codes() * (scores == self._largest(scores))).to(scores))[:, self.starts]

    def draw(self, counts: Tensor, generator: Generator) -> Tensor:
        logs = draws.log_gamma(self._posterior(counts), generator)
        logs = logs - self._largest(logs)
        return logs - self._totals(logs.exp()).log()[:, self.owners]

    def sample(self, counts: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        """(N, V) codes, by a race of exponential clocks."""
        rates = self.probabilities(counts)[labels]
        return self.modes(draws.uniform(rates.shape, rates, generator).log() / rates)

    def _evidences(self, counts: Tensor) -> Tensor:
        """Of (K, L) counts, for each variable and each of the strengths: (V, strengths)."""
        grid = counts.new_tensor(_STRENGTHS)[:, None].expand(-1, len(self.starts))
        evidences = [(self.log_normalizers(counts, s) - self.log_normalizers(0 * counts[0], s)).sum(0) for s in grid]
        return torch.stack(evidences, 1)

    def adapt(self, counts: Tensor) -> None:
        self.strengths = counts.new_tensor(_STRENGTHS)[self._evidences(counts).argmax(1)].masked_fill(self.pure, 0.0)

    def resample_prior(self, counts: Tensor, generator: Generator) -> None:
        """The strengths are equally likely beforehand."""
        drawn = draws.categorical(self._evidences(counts), generator)
        self.strengths = counts.new_tensor(_STRENGTHS)[drawn].masked_fill(self.pure, 0.0)

    def relevance(self) -> Tensor:
        """From 0 for a variable that the components share, to 1 for one that parts them: (V,)."""
        return (1 - self.strengths / _STRENGTHS[2]).clamp_min(0)

    def positions(self, counts: Tensor, means: Tensor, covariances: Tensor, variables: int) -> Tensor:
        """Where the first ``variables`` place K components that have these Gaussian shapes: (K, a few).

        Only a variable that goes with the Gaussians' means counts, so flags that merely echo each other part nothing.
        """
        totals, sizes = counts.sum(0), self._totals(counts).amax(1)
        shares = sizes / sizes.sum().clamp_min(1e-300)
        centered = means - shares @ means
        spread = torch.einsum("k,kij->ij", shares, covariances) + (centered.T * shares) @ centered
        by_level = counts.T @ centered / totals.clamp_min(1e-300)[:, None]
        explained = self._totals(totals * (by_level @ torch.linalg.pinv(spread, hermitian=True) * by_level).sum(1))
        by_chance = means.shape[1] * self._totals(torch.ones_like(totals))
        related = explained > _RELATED * self._totals(totals) + by_chance
        points = self.probabilities(counts)[:, related[self.owners] & (self.owners < variables)] * _STEP / 2**0.5
        directions, lengths, _ = torch.linalg.svd(points - points.mean(0), full_matrices=False)
        return (directions * lengths)[:, lengths > _STEP / 10][:, :_MOST_DIRECTIONS]

    def propose(self, counts: Tensor, parts: int, generator: Generator, *, alone: bool) -> Tensor:
        """(K, L) to (K, parts, L). The parts differ only if nothing else could part them, or they have to."""
        shares = (0.5 * alone * draws.normal((len(counts), parts, counts.shape[1]), counts, generator)).softmax(1)
        blended = self.pure[self.owners] & (self._totals((counts > 0.5).double()) > 1)[:, self.owners]
        first_part = torch.arange(parts, device=counts.device)[:, None] == 0
        apart = (first_part == (self._codes() == 0)).double()
        return counts[:, None] * torch.where(blended[:, None], apart / apart.sum(0), shares)

    @staticmethod
    def divide(counts: Tensor, parts: Tensor, shares: Tensor) -> Tensor:
        """Each level's earlier rows go the way its later ones did, or else by the parts' (K, M, 1) ``shares``."""
        weights = parts + shares * (parts.sum(1, keepdim=True) < 1)
        return parts + weights / weights.sum(1, keepdim=True) * (counts - parts.sum(1))[:, None]
