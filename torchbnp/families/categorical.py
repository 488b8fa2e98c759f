"""The discrete factor of ``Mixed``: independent variables that each take one of a few levels."""

import torch
from torch import Generator, Tensor

from torchbnp._state import Stateful
from torchbnp.families.aspects import add_remainder
from torchbnp.families.density import Density, ShortlistScorer
from torchbnp.families.product import Factor
from torchbnp.kernels import draws, neighbors

_STRENGTHS = (0.5, 2.0, 8.0, 32.0, 128.0)  # in rows
_FIRST_STRENGTH = 32.0  # a stronger prior would hide any split
# Under much less than this, a variational component could never take a level that it has not had yet.
_FLOOR = 0.5
_PURE = 1e-12  # pseudo-counts under which two components cost less than one that has both levels
_RELATED = 0.1  # the share of a direction's variance that a variable's levels must explain
# In standard deviations, between components that differ wholly in one variable. That is too little for a valley, so
# a flag that only marks a threshold in some column does not cut a cluster in two.
_STEP = 1.5
_MOST_DIRECTIONS = 8


class _LevelDensity(Density):
    log_chances: Tensor  # (K, L)

    def __init__(self, levels: "Levels", counts: Tensor):
        super().__init__(log_chances=levels.probabilities(counts).log())
        self.levels = levels

    def forward(self, rows: Tensor) -> Tensor:
        return self.levels.features(rows) @ self.log_chances.T

    def shortlisted(self) -> ShortlistScorer:
        def score(rows: Tensor, positions: Tensor) -> Tensor:
            return neighbors.products(self.levels.features(rows.detach()), self.log_chances, positions)

        return score


class Levels(Stateful, Factor):
    """V categorical variables with L levels in all, under Dirichlet priors.

    A row holds each variable's code, or -1 if it is unobserved. The features are the levels' indicators.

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

    @property
    def size(self) -> int:
        return len(self.owners)

    def arrange(self, sizes: Tensor, pure: Tensor) -> None:
        """Make room for variables with these (V,) numbers of levels."""
        self.owners = torch.repeat_interleave(sizes)
        self.starts = sizes.cumsum(0) - sizes
        self.pure = pure
        self.strengths = torch.full_like(sizes, _FIRST_STRENGTH, dtype=torch.float64).masked_fill(pure, 0.0)

    def lean_toward(self, counts: Tensor) -> None:
        self.shares = self._normalized(counts + _FLOOR)

    def totals(self, values: Tensor) -> Tensor:
        """Sum by variable: (..., L) to (..., V)."""
        return values.new_zeros(*values.shape[:-1], len(self.starts)).index_add(-1, self.owners, values)

    def _codes(self) -> Tensor:
        """Each level's code within its variable: (L,)."""
        return torch.arange(self.size, device=self.owners.device) - self.starts[self.owners]

    def _normalized(self, values: Tensor) -> Tensor:
        return values / self.totals(values)[..., self.owners]

    def _largest(self, values: Tensor) -> Tensor:
        """For each level, the largest of its variable's (N, L) values."""
        least = values.new_full((len(values), len(self.starts)), -torch.inf)
        return least.scatter_reduce(1, self.owners.expand_as(values), values, "amax")[:, self.owners]

    def pseudo_counts(self, counts: Tensor, strengths: Tensor | None = None) -> Tensor:
        """The Dirichlet posteriors' parameters, under the present (V,) strengths or others: (..., L)."""
        if strengths is None:
            strengths = self.strengths
        prior = strengths[self.owners] * self.shares + _FLOOR
        return prior.masked_fill(self.pure[self.owners], _PURE) + counts.clamp_min(0)

    def probabilities(self, counts: Tensor) -> Tensor:
        return self._normalized(self.pseudo_counts(counts))

    def features(self, rows: Tensor) -> Tensor:
        levels = rows.detach().long().clamp_min(0) + self.starts
        observed = (rows >= 0).to(rows.dtype)
        return rows.new_zeros(rows.shape[0], self.size).scatter(1, levels, observed)

    def _log_normalizers(self, counts: Tensor, strengths: Tensor | None = None) -> Tensor:
        """(..., L) to (..., V)."""
        posterior = self.pseudo_counts(counts, strengths)
        return self.totals(posterior.lgamma()) - self.totals(posterior).lgamma()

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        return self._log_normalizers(statistics).sum(-1)

    def expected(self, statistics: Tensor) -> Tensor:
        posterior = self.pseudo_counts(statistics)
        return posterior.digamma() - self.totals(posterior).digamma()[..., self.owners]

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        logs = draws.log_gamma(self.pseudo_counts(statistics), generator)
        logs = logs - self._largest(logs)
        return logs - self.totals(logs.exp()).log()[:, self.owners]

    def density(self, statistics: Tensor) -> Density:
        return _LevelDensity(self, statistics)

    def modes(self, scores: Tensor) -> Tensor:
        """The code of each variable's best level: (N, L) to (N, V)."""
        is_best = scores == self._largest(scores)
        return self._largest((self._codes() * is_best).to(scores))[:, self.starts]

    def sample(self, counts: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        """(N, V) codes. Each level draws an exponential time at its own rate, and the earliest wins."""
        rates = self.probabilities(counts)[labels]
        return self.modes(draws.uniform(rates.shape, rates, generator).log() / rates)

    def _evidences(self, counts: Tensor) -> Tensor:
        """Of (K, L) counts, for each variable and each of the strengths: (V, strengths)."""
        no_counts = torch.zeros_like(counts[0])
        evidences = []
        for strength in _STRENGTHS:
            strengths = torch.full_like(self.strengths, strength)
            gains = self._log_normalizers(counts, strengths) - self._log_normalizers(no_counts, strengths)
            evidences.append(gains.sum(0))
        return torch.stack(evidences, 1)

    def _choose_strengths(self, choices: Tensor) -> None:
        self.strengths = self.strengths.new_tensor(_STRENGTHS)[choices].masked_fill(self.pure, 0.0)

    def adapt(self, statistics: Tensor, counts: Tensor) -> None:
        self._choose_strengths(self._evidences(statistics).argmax(1))

    def resample_prior(self, statistics: Tensor, overall: Tensor, count: Tensor, generator: Generator) -> None:
        """The strengths are equally likely beforehand."""
        self._choose_strengths(draws.categorical(self._evidences(statistics), generator))

    def relevance(self) -> Tensor:
        """From 0 for a variable that the components share, to 1 for one that parts them: (V,)."""
        return (1 - self.strengths / _STRENGTHS[2]).clamp_min(0)

    def _related(self, counts: Tensor, means: Tensor, covariances: Tensor) -> Tensor:
        """A (V,) mask of the variables whose levels explain some of the variance of these Gaussian shapes."""
        level_counts = counts.sum(0)
        sizes = self.totals(counts).amax(1)
        shares = sizes / sizes.sum().clamp_min(1e-300)
        centered = means - shares @ means
        spread = torch.einsum("k,kij->ij", shares, covariances) + (centered.T * shares) @ centered
        level_means = counts.T @ centered / level_counts.clamp_min(1e-300)[:, None]
        distances = (level_means @ torch.linalg.pinv(spread, hermitian=True) * level_means).sum(1)
        explained = self.totals(level_counts * distances)
        by_chance = means.shape[1] * self.totals(torch.ones_like(level_counts))
        return explained > _RELATED * self.totals(level_counts) + by_chance

    def positions(self, counts: Tensor, means: Tensor, covariances: Tensor, variables: int) -> Tensor:
        """Where the first ``variables`` place K components that have these Gaussian shapes: (K, a few).

        Only a variable that goes with the Gaussians' means counts, so flags that merely echo each other part nothing.
        """
        counted = self._related(counts, means, covariances)[self.owners] & (self.owners < variables)
        points = self.probabilities(counts)[:, counted] * _STEP / 2**0.5
        directions, lengths, _ = torch.linalg.svd(points - points.mean(0), full_matrices=False)
        return (directions * lengths)[:, lengths > _STEP / 10][:, :_MOST_DIRECTIONS]

    def propose(self, statistics: Tensor, shares: Tensor, generator: Generator, head_width: int) -> Tensor:
        """The parts differ only if there is no Gaussian to part them, or if a pure variable has two levels."""
        parts = shares.shape[1]
        noise = draws.normal((len(statistics), parts, self.size), statistics, generator)
        noise_scale = 0.0 if head_width else 0.5
        random_shares = (noise_scale * noise).softmax(1)

        levels_in_use = self.totals((statistics > 0.5).double())
        must_part = (self.pure & (levels_in_use > 1))[:, self.owners]
        is_first_part = torch.arange(parts, device=statistics.device)[:, None] == 0
        apart = (is_first_part == (self._codes() == 0)).double()
        return statistics[:, None] * torch.where(must_part[:, None], apart / apart.sum(0), random_shares)

    def divide(self, statistics: Tensor, parts: Tensor, shares: Tensor) -> Tensor:
        """Each level's earlier rows go the way its later ones did, or else by the parts' ``shares``."""
        weights = parts + shares * (parts.sum(1, keepdim=True) < 1)
        return add_remainder(statistics, parts, weights / weights.sum(1, keepdim=True))
