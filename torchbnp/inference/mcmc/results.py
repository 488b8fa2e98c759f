"""What a sampler leaves behind."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbnp._state import Tensors
from torchbnp.posterior.components import Components

TRACED = ("log_joint", "n_components", "alpha")
NO_POSTERIOR = (
    "this chain gives no posterior: among the many small components of wide data, most rows never moved from where "
    "they started, so its draws repeat one answer and more sweeps will not help. For embeddings use the default "
    "fit, with its levels and predict_proba; to sample, reduce the data to a few columns"
)
_CANDIDATES = 200  # draws, evenly spaced, that a point estimate compares


@dataclass(frozen=True)
class Trace:
    """One value for each sweep, burn-in included: (sweeps,).

    ``stuck`` says that the chain did not mix, and that its draws are not from the posterior.
    """

    log_joint: Tensor
    n_components: Tensor
    alpha: Tensor
    burn_in: int
    thin: int
    stuck: bool = False

    def kept(self, name: str) -> Tensor:
        """The trace "log_joint", "n_components" or "alpha" at the kept sweeps: (draws,)."""
        return getattr(self, name)[self.burn_in :: self.thin]

    def n_components_posterior(self) -> dict[int, float]:
        """The share of the kept sweeps that had each number of components."""
        if self.stuck:
            warnings.warn(NO_POSTERIOR, stacklevel=2)
        sizes, counts = self.kept("n_components").unique(return_counts=True)
        return dict(zip(sizes.tolist(), (counts.double() / counts.sum()).tolist(), strict=True))


class Draws:
    """The kept sweeps.

    Attributes:
        assignments: component ids that agree across ranks, (draws, this rank's rows). For the HDP's
            documents there is a column for each word token. For features it is (draws, rows, most
            uses): each use, padded with -1.
    """

    # A posterior's log density at some data; the model sets it.
    density: Callable[[Any, Any], Tensor]

    def __init__(self, posterior: Components, kept: list[Tensors]):
        self._posterior = posterior
        self._states = [dict(draw) for draw in kept]
        assignments = [state.pop("assignments") for state in self._states]
        most = max(draw.shape[-1] for draw in assignments)
        padded = [pad(draw, (0, most - draw.shape[-1]), value=-1) for draw in assignments]
        self.assignments = torch.stack(padded)

    def __len__(self) -> int:
        return len(self.assignments)

    def to(self, device: torch.device | str) -> "Draws":
        """The same draws on ``device``. Those of a model follow its own ``to``."""
        moved = copy.copy(self)
        moved._posterior = self._posterior.fork().to(device)
        moved._states = [{name: value.to(device) for name, value in state.items()} for state in self._states]
        moved.assignments = self.assignments.to(device)
        return moved

    def log_prob(self, x: Any) -> Tensor:
        """The log of the predictive density averaged over the draws: (N, D) to (N,)."""
        posterior = self._posterior.fork()
        total = None
        for state in self._states:
            posterior.restore({**posterior.snapshot(), **state})
            density = self.density(posterior, x)
            if total is None:
                total = density
            else:
                total = torch.logaddexp(total, density)
        assert total is not None
        return total - total.new_tensor(len(self)).log()

    def _partitions(self) -> Tensor:
        if self.assignments.ndim != 2:
            raise ValueError("features do not partition the rows")
        return self.assignments

    def co_clustering(self, rows: Sequence[int] | Tensor) -> Tensor:
        """The probability that each two of these M rows of this rank share a component: (M, M)."""
        chosen = self._partitions()[:, torch.as_tensor(rows)]
        together = chosen.new_zeros(chosen.shape[1], chosen.shape[1], dtype=torch.float64)
        for draw in chosen:
            together += draw[:, None] == draw
        return together / len(self)

    def point_estimate(self) -> Tensor:
        """Labels 0..k-1 of this rank's rows.

        They are the draw that differs from the rest on the fewest pairs (Dahl 2006).
        """
        step = math.ceil(len(self) / _CANDIDATES)
        candidates = self._partitions()[::step]
        labels = torch.stack([draw.unique(return_inverse=True)[1] for draw in candidates])
        if not labels.numel():
            return labels[0]
        size = int(labels.max()) + 1
        # Pairs that are together in both of two draws, from their contingency table; no N x N
        # matrix is made.
        losses = []
        for draw in labels:
            shared = sum(torch.bincount(draw * size + other).square().sum() for other in labels)
            losses.append(len(labels) * torch.bincount(draw).square().sum() - 2 * shared)
        return labels[int(torch.stack(losses).argmin())]
