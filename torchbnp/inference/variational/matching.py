"""Solvers of the assignment problem, and component identification among too many components to score every pair."""

import importlib.util

import numpy as np
import torch
from torch import Tensor

from torchbnp.posterior.components import Components

CANDIDATES = 4  # central components that a new one may be paired with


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


def in_order(recent: Tensor, columns: Tensor) -> Tensor:
    """``recent[columns]``, with -1 for a column past its end."""
    return torch.cat([recent, recent.new_full((1,), -1)])[columns.clamp(max=len(recent))]


def joining_gains(central: Components, homes: Tensor, statistics: Tensor, log_empty: Tensor) -> Tensor:
    """What equation 12 gains if each of M components joins the central one at each of its (M, n) ``homes``."""
    blank = central.matching_scores(torch.zeros_like(statistics[:1]), log_empty.new_zeros(1))
    used, places = homes.unique(return_inverse=True)
    homes_alone = central.matching_scores(central.statistics[used], central.log_empty[used])[places]
    new_alone = central.matching_scores(statistics, log_empty)[:, None]
    together = [
        central.matching_scores(statistics + central.statistics[home], log_empty + central.log_empty[home])
        for home in homes.T
    ]
    return torch.stack(together, 1) + blank - homes_alone - new_alone


def identify_sparsely(
    central: Components, recent: Tensor, candidates: Tensor, statistics: Tensor, log_empty: Tensor
) -> Tensor:
    """``campbell.identify``, where each new component may pair only with its (M, n) ``candidates`` in ``recent``."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    gains = joining_gains(central, recent[candidates], statistics, log_empty).cpu().numpy()
    rows, places = np.nonzero(gains > 0)
    paying = gains[rows, places]
    columns = candidates.cpu().numpy()[rows, places]

    # Each row has a blank column of its own. The solver takes a zero for no edge, so all costs are made positive.
    each = np.arange(len(gains))
    costs = 1 + paying.max(initial=0) - np.r_[paying, np.zeros(len(each))]
    rows = np.r_[rows, each].astype(np.int32)
    columns = np.r_[columns, len(recent) + each].astype(np.int32)
    graph = csr_array((costs, (rows, columns)), (len(each), len(recent) + len(each)))
    rows, columns = min_weight_full_bipartite_matching(graph)
    return in_order(recent, torch.as_tensor(columns[np.argsort(rows)], dtype=torch.int64, device=recent.device))
