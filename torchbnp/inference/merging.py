"""Choosing merges, for every model and method."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.kernels import neighbors
from torchbnp.posterior.components import Components

_PARTNERS = 3  # candidates for a merge with each component
_NEAREST = 24  # among thousands of components, the nearest that those are chosen from


class Merges(NamedTuple):
    """M merges. No component is in two."""

    chosen: Tensor  # (M,) positions among the candidates
    keeper: Tensor  # (M,) the larger component, which keeps its id
    leaver: Tensor  # (M,)


def distinct_pairs(partners: Tensor) -> tuple[Tensor, Tensor]:
    """Each pair a < b that a (K, any) table of every component's ``partners`` names, once."""
    size = len(partners)
    each = torch.arange(size, device=partners.device)[:, None]
    codes = (torch.minimum(each, partners) * size + torch.maximum(each, partners)).unique()
    return codes // size, codes % size


def neighbor_pairs(posterior: Components) -> tuple[Tensor, Tensor]:
    """Candidates for merges, each once: every component with the few that would score its rows best."""
    statistics = posterior.statistics
    counts = posterior.counts
    coefficients = posterior.family.expected(statistics)
    if posterior.size > neighbors.SCANNED:
        nearest = neighbors.among(posterior.family.geometry().places(statistics).float(), _NEAREST)
        fits = neighbors.products(statistics, coefficients, nearest) + counts[:, None] * counts.log()[nearest]
        return distinct_pairs(nearest.gather(1, fits.topk(_PARTNERS).indices))
    fits = statistics @ coefficients.T + counts[:, None] * counts.clamp_min(1e-12).log()
    fits.fill_diagonal_(-torch.inf)
    return distinct_pairs(fits.topk(min(_PARTNERS, posterior.size - 1), dim=1).indices)


def best_merges(first: Tensor, second: Tensor, gains: Tensor, sizes: Tensor) -> Merges:
    """The paying candidates that are the best of one of their components, whose (K,) ``sizes`` are given."""
    best = gains.new_full(sizes.shape, -torch.inf)
    best = best.scatter_reduce(0, torch.cat([first, second]), gains.repeat(2), "amax")
    is_best = (gains == best[first]) | (gains == best[second])
    eligible = ((gains > 0) & is_best).nonzero()[:, 0]
    eligible = eligible[gains[eligible].argsort(descending=True, stable=True)]
    second_is_larger = sizes[second[eligible]] > sizes[first[eligible]]
    keeper = second[eligible].where(second_is_larger, first[eligible])
    leaver = first[eligible].where(second_is_larger, second[eligible])

    accepted = []
    taken: set[int] = set()
    for place, pair in enumerate(zip(keeper.tolist(), leaver.tolist(), strict=True)):
        if taken.isdisjoint(pair):
            taken.update(pair)
            accepted.append(place)
    made = first.new_tensor(accepted)
    return Merges(eligible[made], keeper[made], leaver[made])
