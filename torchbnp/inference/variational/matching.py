"""Component identification: section 3.2 of Campbell et al. (2015)."""

import importlib.util

import numpy as np
import torch
from torch import Tensor

from torchbnp.posterior.components import Components

_CHUNK_ELEMENTS = 2**22


def check_solver(solver: str) -> None:
    if solver not in ("scipy", "lapsolver"):
        raise ValueError(f"solver must be 'scipy' or 'lapsolver'; got {solver!r}")
    if solver == "lapsolver" and importlib.util.find_spec("lap") is None:
        raise ValueError("solver='lapsolver' needs the lapx package, which torchbnp's 'lapsolver' extra installs")


def best_assignment(scores: Tensor, solver: str = "scipy") -> Tensor:
    """For each row of a square matrix, its column in the permutation with the highest total score."""
    costs = (scores.max() - scores).cpu().numpy()
    if solver == "lapsolver":
        # lapx ships lapsolver's algorithm; the lapsolver package itself gives wrong answers under NumPy 2.
        import lap

        rows, columns = lap.lapjvc(costs, return_cost=False)
    else:
        from scipy.optimize import linear_sum_assignment

        rows, columns = linear_sum_assignment(costs)
    if any(not np.array_equal(np.sort(side), np.arange(len(costs))) for side in (rows, columns)):
        raise RuntimeError(f"the {solver} solver returned an assignment that is not a permutation")
    return torch.as_tensor(columns[np.argsort(rows)], dtype=torch.int64, device=scores.device)


def score_matrix(central: Components, recent: Tensor, statistics: Tensor, log_empty: Tensor) -> Tensor:
    """The block R' of equation 12.

    Rows are the minibatch's M new components and then blanks. Columns are the I central components at the
    positions ``recent`` and then blanks. A component that is paired with a blank stays by itself.
    """
    theirs, their_empty = central.statistics[recent], central.log_empty[recent]
    new, old = len(statistics), len(theirs)
    scores = central.matching_scores(torch.zeros_like(theirs[:1]), log_empty.new_zeros(1)).repeat(new + old, new + old)
    scores[:new, old:] = central.matching_scores(statistics, log_empty)[:, None]
    scores[new:, :old] = central.matching_scores(theirs, their_empty)
    for chunk in torch.arange(new, device=recent.device).split(max(1, _CHUNK_ELEMENTS // theirs.numel())):
        joined = statistics[chunk, None] + theirs, log_empty[chunk, None] + their_empty
        scores[chunk, :old] = central.matching_scores(*joined)
    return scores


def identify(central: Components, recent: Tensor, statistics: Tensor, log_empty: Tensor, solver: str) -> Tensor:
    """Equations 13 and 14: the central position of each of the minibatch's new components, or -1 for none."""
    columns = best_assignment(score_matrix(central, recent, statistics, log_empty), solver)[: len(statistics)]
    return in_order(recent, columns)


def in_order(recent: Tensor, columns: Tensor) -> Tensor:
    """``recent[columns]``, with -1 for a column past its end."""
    return torch.cat([recent, recent.new_full((1,), -1)])[columns.clamp(max=len(recent))]
