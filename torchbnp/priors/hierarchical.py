"""The hierarchical Dirichlet process (Teh et al. 2006)."""

import math

import torch
from torch import Tensor

from torchbnp._checks import positive
from torchbnp.priors.pitman_yor import PitmanYor

# A learned concentration takes its value from a grid between these powers of two.
_LEAST_POWER = -10
_MOST_POWER = 9
_VALUES_PER_DOUBLING = 32


class Hierarchical(PitmanYor):
    """A Dirichlet process over tables, with concentration gamma, whose weights each group varies.

    In the paper's metaphor a group seats its tokens at *tables*, and each table takes a *dish*, which is
    one of the shared components. What this class inherits is about the tables, so the inherited ``alpha``
    is gamma. ``within`` is the groups' own concentration, which users call alpha. A concentration that is
    given as None starts at 1, and is learned.
    """

    within: Tensor  # ()

    def __init__(self, alpha: float | None = 1.0, gamma: float | None = 1.0):
        super().__init__(1.0 if gamma is None else positive("gamma", gamma))
        self.learns_within = alpha is None
        self.learns_gamma = gamma is None
        within = 1.0 if alpha is None else positive("alpha", alpha)
        self.register_buffer("within", torch.tensor(within, dtype=torch.float64))

    def extra_repr(self) -> str:
        return f"alpha={float(self.within):g}, gamma={self.alpha:g}"

    def pseudo_counts(self, tables: Tensor) -> Tensor:
        """Each group's Dirichlet prior on the K components, from their (K,) numbers of tables."""
        return (self.within * tables / (tables.sum() + self.alpha)).clamp_min(1e-12)

    def log_groups(self, counts: Tensor, pseudo_counts: Tensor) -> Tensor:
        """The log probability of each group's labels, from its counts by component: (G, K) to (G,)."""
        by_component = (counts + pseudo_counts).lgamma() - pseudo_counts.lgamma()
        return by_component.sum(1) + self.within.lgamma() - (self.within + counts.sum(1)).lgamma()

    def _grid(self) -> Tensor:
        steps = torch.arange(_LEAST_POWER * _VALUES_PER_DOUBLING, _MOST_POWER * _VALUES_PER_DOUBLING + 1)
        return (steps.to(self.within) / _VALUES_PER_DOUBLING).exp2()

    def choices(self) -> Tensor:
        """The (C,) values that ``within`` may take."""
        return self._grid() if self.learns_within else self.within[None]

    def log_sizes(self, sizes: Tensor, weights: Tensor) -> Tensor:
        """The sum of log Γ(alpha) / Γ(alpha + size) over (G,) weighted groups, for each of the ``choices``: (C,)."""
        distinct, inverse = sizes.unique(return_inverse=True)
        totals = weights.new_zeros(len(distinct)).index_add_(0, inverse, weights)
        alphas = self.choices()[:, None]
        return (alphas.lgamma() - (alphas + distinct).lgamma()) @ totals

    def log_dishes(self, tables: Tensor) -> Tensor:
        """Each component's factor in the probability of the tables' dishes."""
        return tables.clamp_min(1.0).lgamma() + math.log(self.alpha)

    def log_tables(self, total: Tensor) -> Tensor:
        """The other terms that depend on the ``total`` number of tables."""
        return total * self.within.log() + math.lgamma(self.alpha) - (total + self.alpha).lgamma()

    def learn(self, tables: Tensor, log_sizes: Tensor) -> None:
        """Give the concentrations that are learned their likeliest values, given the (K,) tables."""
        grid = self._grid()
        total = tables.sum()
        if self.learns_within:
            log_likelihoods = total * grid.log() + log_sizes
            self.within = grid[log_likelihoods.argmax()]
        if self.learns_gamma:
            log_likelihoods = len(tables) * grid.log() + grid.lgamma() - (grid + total).lgamma()
            self.set_alpha(float(grid[log_likelihoods.argmax()]))
