"""Merges, decided from statistics alone."""

import torch
from torch import Tensor

from torchbnp.inference.merging import best_merges, neighbor_pairs
from torchbnp.posterior.mixture import OWN, Mixture


def merge(posterior: Mixture, entropy_losses: Tensor | None = None, *, forced: int = 0) -> int:
    """Merge neighbours where that raises the bound. The larger keeps its id. Returns the number of merges.

    ``entropy_losses`` (K, K) is the entropy that each merge would lose, if a sweep has measured it. The
    ``forced`` best candidates count as paying whatever they cost.
    """
    size = posterior.size
    if size < 2:
        return 0
    first, second = neighbor_pairs(posterior)
    losses = _most_entropy_lost(posterior, first, second) if entropy_losses is None else entropy_losses[first, second]
    statistics = posterior.statistics
    scores = posterior.certain_scores(torch.cat([statistics, statistics[first] + statistics[second]]))
    gains = scores[size:] - scores[first] - scores[second] - losses
    if forced:
        last_forced = gains.topk(min(forced, len(gains))).values[-1]
        gains = gains - last_forced.clamp(max=0) + 1e-6
    else:
        sides = posterior.sides()
        gains = gains.masked_fill(sides[first] != sides[second], -torch.inf)

    chosen, keepers, leavers = best_merges(first, second, gains, posterior.counts)
    if not len(chosen):
        return 0
    posterior.add(keepers, {"entropy": -losses[chosen]})
    posterior.put(keepers, parts=0.0, part_entropy=0.0)
    posterior.fold(keepers, leavers, OWN)
    return len(keepers)


def keep_to_budget(posterior: Mixture, most: int) -> None:
    """Make the cheapest merges until no more than ``most`` components are left."""
    while posterior.size > most:
        if not merge(posterior, forced=posterior.size - most):
            return


def _most_entropy_lost(posterior: Mixture, first: Tensor, second: Tensor) -> Tensor:
    """A merge loses no more than both components have, nor than if they shared every row by their counts."""
    first_counts = posterior.counts[first]
    second_counts = posterior.counts[second]
    totals = first_counts + second_counts
    proportional = totals.xlogy(totals) - first_counts.xlogy(first_counts) - second_counts.xlogy(second_counts)
    return torch.minimum(proportional, posterior.entropy[first] + posterior.entropy[second])
