"""Choosing merges, for every model and method."""

from typing import NamedTuple

import torch
from torch import Tensor


class Merges(NamedTuple):
    """M merges. No component is in two."""

    chosen: Tensor  # (M,) positions among the candidates
    keeper: Tensor  # (M,) the larger component, which keeps its id
    leaver: Tensor  # (M,)


def distinct_pairs(partners: Tensor) -> tuple[Tensor, Tensor]:
    """Each pair a < b that a (K, any) table of every component's ``partners`` names, once."""
    size = len(partners)
    own = torch.arange(size, device=partners.device)[:, None]
    cells = (torch.minimum(own, partners) * size + torch.maximum(own, partners)).unique()
    return cells // size, cells % size


def best_merges(first: Tensor, second: Tensor, gains: Tensor, sizes: Tensor) -> Merges:
    """The paying candidates that are the best of one of their components, whose (K,) ``sizes`` are given."""
    best = gains.new_full(sizes.shape, -torch.inf).scatter_reduce(
        0, torch.cat([first, second]), gains.repeat(2), "amax"
    )
    eligible = ((gains > 0) & ((gains == best[first]) | (gains == best[second]))).nonzero()[:, 0]
    eligible = eligible[gains[eligible].argsort(descending=True, stable=True)]
    swap = sizes[second[eligible]] > sizes[first[eligible]]
    keeper, leaver = second[eligible].where(swap, first[eligible]), first[eligible].where(swap, second[eligible])
    listed, taken = [], set[int]()
    for at, pair in enumerate(zip(keeper.tolist(), leaver.tolist(), strict=True)):
        if taken.isdisjoint(pair):
            taken.update(pair)
            listed.append(at)
    made = first.new_tensor(listed)
    return Merges(eligible[made], keeper[made], leaver[made])
