"""Who may open new components in a sweep of a hybrid sampler, and the anchors that keep it exact.

As printed, the distributed samplers of Dubey et al. (2020) let components die on every worker but
be born on one, and so lose them. Here every unit (a row, or a group of the HDP) gets a fresh random
priority, with the leading worker's units last. A component that has a unit outside the leading
worker is instantiated, and the first such unit is its anchor, which stays. Other outside units may
use only components whose anchor comes before them. Those rules hold the set of anchors fixed, so
each step is an exact conditional draw.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp.distributed.group import Group
from torchbnp.kernels import draws

LAST = 2.0  # the priority of the leading units; the others' are in [0, 1)


class Turn(NamedTuple):
    leading: Tensor  # (n,) this rank's leading units, which may be none
    priority: Tensor  # (N,)
    # Every rank leads at once, with no anchors: the paper's warm start, which is not exact.
    hot: bool


def take_turn(
    settings: Any,
    index: int,
    units: Tensor,
    most: int,
    seed: int,
    group: Group,
    generator: Generator,
) -> Turn:
    """Choose the leading worker of sweep ``index``.

    ``units`` is any (N,) float64 tensor with an entry for each unit.

    A worker is a random share of one rank's units: by default at most about ``most``, since its
    scan is sequential.
    """
    warming = settings.start == "warm" and index < min(settings.sweeps // 8, settings.discarded)
    hot = settings.start == "hot" or warming
    leader = 0
    if group.size > 1:
        leader = int(torch.randint(group.size, (), generator=draws.generator(seed, index, 5)))
    priority = draws.uniform(units.shape, units, generator)
    fewest_workers = 2 if group.size == 1 else 1
    workers = settings.workers or max(math.ceil(len(units) / most), fewest_workers)
    leading = torch.zeros_like(units, dtype=torch.bool)
    if hot or leader == group.rank:
        leading = draws.uniform(units.shape, units, generator) * workers < 1
    return Turn(leading.nonzero()[:, 0], priority.masked_fill_(leading, LAST), hot)


def anchors(turn: Turn, components: Tensor, priorities: Tensor, size: int, group: Group) -> Tensor:
    """The priority of each component's anchor, or LAST for one in the leading worker's tail: (K,).

    ``components`` and ``priorities`` list this rank's uses of a component by a unit.
    """
    if turn.hot:
        return priorities.new_full((size,), -1.0)
    first = priorities.new_full((size,), LAST).scatter_reduce_(0, components, priorities, "amin")
    return group.reduce(first, "MIN")


def place_births(births: int, group: Group) -> tuple[int, int]:
    """Where this rank's new components start among all ranks' new ones, and their total number."""
    counts = torch.zeros(group.size, dtype=torch.int64)
    counts[group.rank] = births
    counts = group.reduce(counts)
    return int(counts[: group.rank].sum()), int(counts.sum())


def tail_positions(slots: Tensor, tail: Tensor, size: int, group: Group) -> tuple[Tensor, int]:
    """Positions in the posterior for the ``slots`` of a scan of the components at ``tail``.

    Also returns the posterior's size once all ranks' new components are added.
    """
    if slots.numel():
        births = max(0, int(slots.max()) + 1 - len(tail))
    else:
        births = 0
    start, total = place_births(births, group)
    return torch.cat([tail, size + start + torch.arange(births, device=tail.device)]), size + total
