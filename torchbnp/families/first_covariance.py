"""A first estimate of the shared covariance, from a sample and before there are any components.

Groups of rows show the covariance, and the covariance shows better groups. So the two are found in turn:
first the columns' scales from k-means, and then the directions from nearest neighbours. Cells of k-means
would not do for the directions, since each may hold several small clusters.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.families.base import Sample
from torchbnp.families.shared_covariance import Columns, Moments, Whitening, beyond_chance
from torchbnp.kernels import directions, neighbors, repeatable

_MEDIAN_ROWS = 255
_ROWS_FOR_A_VARIANCE = 4.0
_NEGLIGIBLE = 1e-6
# Cells that follow a column make it look narrower, which makes them follow it more. This floor ends that.
# It is lower for a column whose values lie in clumps, which shows in small gaps between them.
_LEAST_SHARE_WITHIN = 1 / 25
_GAUSSIAN_GAPS = 2.2
_TIGHTEST_CLUMPS = 1e-3

_ROWS = 2048
_ROWS_PER_CELL = 40
_SCALE_ROUNDS = 4
_WIDEST = 1e4
_OTHER_START = 2.0  # times the weight on some column, below which the second start would be like the first
_CLUMPIEST = 9.0
_BINS = 48
_BIN_WIDTH = 0.25  # standard deviations
_PROBES = 160
_NEIGHBOR_ROUNDS = 3
_NEIGHBORS = 2

Total = Callable[[Tensor], Tensor]


class FirstEstimate(NamedTuple):
    probes: Tensor  # (D, M)
    moments: Moments


def look_at_columns(sample: Sample, spreads: Tensor, gaps: Tensor) -> tuple[Tensor, Columns]:
    """The (D,) units in which each column has a spread of 1 where it varies, and the columns in those units.

    ``spreads`` are the plain ones. ``gaps`` is N times the usual gap among N values, in spreads.
    """
    x = sample.x
    usual_values = repeatable.medians(x[:_MEDIAN_ROWS], 0) if len(x) else x.sum(0)
    differs = (x != usual_values).double()
    shares = sample.mean(differs).clamp_min(1e-12)
    witnesses = sample.total(differs.sum(0))
    units = spreads / shares.sqrt()
    if not witnesses.any():
        return spreads, Columns(torch.ones_like(shares), torch.ones_like(shares))

    # A column that few rows have varied in may well have larger values to come. One that is far narrower
    # than the others holds only the rounding errors of whatever computed it. Both get the usual unit.
    usual = units[witnesses > 0].median()
    doubt = (-(witnesses / _ROWS_FOR_A_VARIANCE).square()).exp().masked_fill(units < _NEGLIGIBLE * usual, 1.0)
    units = torch.maximum(units, usual * doubt).where(witnesses > 0, usual)
    units = beyond_chance(units.square(), witnesses).sqrt()
    clumps = sample.mean((gaps / _GAUSSIAN_GAPS).square().expand_as(x)).clamp(_TIGHTEST_CLUMPS, 1.0)
    return units, Columns(shares, torch.maximum(_LEAST_SHARE_WITHIN * clumps, doubt))


def estimate(rows: Tensor, units: Tensor, columns: Columns, total: Total, *, rotates: bool) -> FirstEstimate:
    """From this rank's (N, D) standardised rows, whose columns were divided by (D,) ``units``.

    ``total`` sums over the ranks.
    """
    all_rows = rows.float()
    rows = all_rows[:_ROWS]
    probes = units.new_zeros(len(units), 0)
    # A column may show that it holds clusters by being wide, if the columns share a unit, or by being clumpy.
    by_width = (units / units.median()).square().clamp(1 / _WIDEST, _WIDEST)
    by_shape = _clumpiness(rows, total).square().clamp_max(_CLUMPIEST) ** columns.shares
    starts = [by_width]
    ratios = by_shape / by_width
    if ratios.max() > _OTHER_START * ratios.median() or by_width.max() > 2 * _OTHER_START:
        starts.append(by_shape)
    tries = [_scales_from_cells(rows, start, columns, total) for start in starts]
    moments = min(tries, key=lambda moments: float(columns.variances(moments).log().sum()))
    if not rotates:
        return FirstEstimate(probes, moments)

    scales = columns.variances(moments).sqrt()
    basis = directions.rough_span(all_rows / scales.float(), min(_PROBES, len(scales)), total)
    probes = basis.double() / scales[:, None]
    points = rows @ probes.float()
    for round_ in range(_NEIGHBOR_ROUNDS):
        residuals = _from_neighbors(rows, points)
        moments = _summed(Moments.of(residuals, probes, len(residuals)), probes, total)
        if round_ + 1 < _NEIGHBOR_ROUNDS:
            whitening = Whitening.fit(moments, probes, columns)
            if len(whitening.stretches):
                points = rows @ (whitening.axes / whitening.stretches / whitening.scales[:, None]).float()
    return FirstEstimate(probes, moments)


def _summed(moments: Moments, probes: Tensor, total: Total) -> Moments:
    return Moments.unpack(total(moments.pack()), probes)


def _clumpiness(rows: Tensor, total: Total) -> Tensor:
    """For each standardised column, its variance over that of a Gaussian with the same entropy: (D,), 1 or more."""
    width = rows.shape[1]
    bins = (rows / _BIN_WIDTH + _BINS / 2).clamp_(0, _BINS - 1).long()
    bins += _BINS * torch.arange(width, device=rows.device)
    counts = total(torch.bincount(bins.flatten(), minlength=_BINS * width).double()).view(width, _BINS)
    entropies = torch.special.entr(counts / counts.sum(1, keepdim=True)).sum(1) + math.log(_BIN_WIDTH)
    return 2 * math.pi * math.e * (-2 * entropies).exp()


def _scales_from_cells(rows: Tensor, precisions: Tensor, columns: Columns, total: Total) -> Moments:
    """The moments within cells of k-means, which first weighs the columns by these (D,) ``precisions``."""
    probes = precisions.new_zeros(len(precisions), 0)
    centers = rows[: max(1, len(rows) // _ROWS_PER_CELL)]
    for _ in range(_SCALE_ROUNDS):
        centers, cells = _k_means_steps(rows, centers, precisions.float())
        moments = _summed(Moments.of(rows - centers[cells], probes, len(rows) - len(centers)), probes, total)
        precisions = 1 / columns.variances(moments)
    return moments


def _k_means_steps(rows: Tensor, centers: Tensor, precisions: Tensor) -> tuple[Tensor, Tensor]:
    """Two steps with these (D,) weights on the columns. Returns the centres that have rows, and each row's."""
    cells = torch.zeros(0, dtype=torch.int64, device=rows.device)
    for _ in range(2 if len(rows) else 0):
        pulls = centers * precisions
        nearest = torch.addmm((centers * pulls).sum(1), rows, pulls.T, alpha=-2).argmin(1)
        _, cells, sizes = nearest.unique(return_inverse=True, return_counts=True)
        centers = rows.new_zeros(len(sizes), rows.shape[1]).index_add_(0, cells, rows) / sizes[:, None]
    return centers, cells


def _from_neighbors(rows: Tensor, points: Tensor) -> Tensor:
    """Each row less the mean of those whose (N, M) ``points`` are nearest, scaled to the spread of one row."""
    if len(rows) < 2:
        return rows[:0]
    nearest = neighbors.among(points, _NEIGHBORS)
    return (rows - rows[nearest].mean(1)) / (1 + 1 / nearest.shape[1]) ** 0.5
