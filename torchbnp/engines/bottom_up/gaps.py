"""Settling the gaps of rows, so that they can be grouped and summed like whole ones.

Were gaps filled with the columns' means, rows that lack the same cells would be alike for that alone.
Any Gaussian over a row's gaps gives a valid bound, and the closer to the truth, the tighter.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchbnp.engines.bottom_up import geometry
from torchbnp.kernels import blocks
from torchbnp.posterior.mixture import Mixture

_MOST_DONOR_ROWS = 4096
_DONORS = 32  # for each row
_WEIGHT_OF_MEAN = 0.01  # beside 1 for the best donor; it fills a cell that no good donor has


def from_components(posterior: Mixture, rows: Tensor, labels: Tensor) -> Tensor:
    """N encoded rows, with their gaps settled at the means of the components that (N,) ``labels`` name."""
    view = posterior.family.geometry()
    hidden = view.gaps(rows)
    if hidden is None or not hidden.any():
        return rows
    sphere = geometry.sphere_of(posterior)
    means = geometry.as_items(posterior, sphere, posterior.statistics).means + sphere.mean
    return view.settled(rows, means[labels], rows.new_tensor(sphere.spread / len(sphere.mean)))


def from_neighbors(posterior: Mixture, rows: Tensor) -> Tensor:
    """N encoded rows, with their gaps settled by the rows and components that match their observed cells."""
    view = posterior.family.geometry()
    hidden = view.gaps(rows)
    if hidden is None or not hidden.any():
        return rows
    sphere = geometry.sphere_of(posterior)
    seen = (~hidden).float()
    points = (geometry.coordinates(posterior, sphere, rows) - sphere.mean).clamp_(-1e15, 1e15).float() * seen
    known = geometry.as_items(posterior, sphere, posterior.statistics)
    step = math.ceil(len(rows) / _MOST_DONOR_ROWS)
    donors = _Donors(
        values=torch.cat([points[::step], known.means]),
        seen=torch.cat([seen[::step], torch.ones_like(known.means)]),
        counts=torch.cat([torch.ones_like(points[::step, 0]), known.counts.float()]),
    )
    positions = torch.arange(len(rows), device=rows.device)
    own_places = (positions // step).where(positions % step == 0, -1)

    # Two rows with many gaps have few cells in common. Once the donors are filled, all of a row's cells count.
    variance = _usual_square(points, seen)
    guesses = donors.guess(donors.matcher(variance), points[::step], seen[::step], own_places[::step])
    values = torch.cat([torch.where(hidden[::step], guesses, points[::step]), known.means])
    filled = donors._replace(values=values, seen=torch.ones_like(values))
    guesses = donors.guess(filled.matcher(variance), points, seen, own_places)

    # The same guesses at the observed cells show how far off they are.
    return view.settled(rows, guesses + sphere.mean, _usual_square(points - guesses, seen).double())


def _usual_square(values: Tensor, seen: Tensor) -> Tensor:
    """The median, over the rows of (N, d) ``values``, of the mean square of their ``seen`` cells."""
    squares = (values.square() * seen).sum(1) / seen.sum(1)
    return squares.nanmedian().nan_to_num(1.0).clamp_min(1e-6)


class _Donors(NamedTuple):
    """M rows or components, measured from the prior's mean."""

    values: Tensor  # (M, d) 0 in the gaps
    seen: Tensor  # (M, d)
    counts: Tensor  # (M,)

    def matcher(self, variance: Tensor) -> Tensor:
        """(M, 3 d) coefficients of a row's values, mask and squares, in the log odds that it is of a donor's group.

        Only the cells that both have count. Half of a cell's ``variance`` is taken to lie within groups.
        """
        counts = self.counts[:, None]
        means = self.values * counts / (counts + 1)
        within = variance / 2 * (1 + 1 / (counts + 1))
        constants = -(means.square() / within + (within / variance).log()) / 2
        curvatures = (1 / variance - 1 / within) / 2
        return torch.cat([means / within, self.seen * constants, self.seen * curvatures], 1)

    def guess(self, matcher: Tensor, points: Tensor, seen: Tensor, own_places: Tensor) -> Tensor:
        """Every cell of (N, d) ``points``, as the mean of the best donors that have it, other than the row itself."""
        places = torch.arange(len(matcher), device=points.device)
        guesses = []
        for block in blocks.slices(len(points), len(matcher)):
            scores = torch.cat([points[block], seen[block], points[block].square()], 1) @ matcher.T
            is_own = own_places[block, None] == places
            best, chosen = scores.masked_fill_(is_own, -torch.inf).topk(min(_DONORS, len(matcher)))
            # Donors whose scores differ by no more than their noise count alike.
            noise = seen[block].sum(1, keepdim=True).clamp_min(1).sqrt() / 2
            weights = ((best - best[:, :1]) / noise).exp().nan_to_num(0.0)
            sums = embedding_bag(chosen, self.values, per_sample_weights=weights, mode="sum")
            totals = embedding_bag(chosen, self.seen, per_sample_weights=weights, mode="sum")
            guesses.append(sums / (totals + _WEIGHT_OF_MEAN))
        return torch.cat(guesses)
