"""The hierarchical Dirichlet process (Teh et al. 2006)."""

import torch
from torch import Tensor

from torchbnp._checks import positive
from torchbnp.priors.pitman_yor import PitmanYor


class Hierarchical(PitmanYor):
    """A Dirichlet process over tables, with concentration gamma, whose weights each group varies.

    What it inherits is about that top level, so the inherited ``alpha`` is gamma. ``within`` is the groups' own
    concentration, which users call alpha.
    """

    within: Tensor  # ()

    def __init__(self, alpha: float = 1.0, gamma: float = 1.0):
        super().__init__(positive("gamma", gamma))
        self.register_buffer("within", torch.tensor(positive("alpha", alpha), dtype=torch.float64))

    def extra_repr(self) -> str:
        return f"alpha={float(self.within):g}, gamma={self.alpha:g}"

    def pseudo_counts(self, tables: Tensor) -> Tensor:
        """Each group's Dirichlet prior on the K components, from their (K,) numbers of tables."""
        return (self.within * tables / (tables.sum() + self.alpha)).clamp_min(1e-12)

    def log_groups(self, counts: Tensor, pseudo_counts: Tensor) -> Tensor:
        """The log probability of each group's labels, from its counts by component: (G, K) to (G,)."""
        each = (counts + pseudo_counts).lgamma() - pseudo_counts.lgamma()
        return each.sum(1) + self.within.lgamma() - (self.within + counts.sum(1)).lgamma()
