"""Flags, categories and amounts as coordinates beside those of round components.

Rows are grouped by distance there, and not by their likelihood, so a column without coordinates would
shape nothing. The Gaussian's columns have a standard deviation of about 1 within a component.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.families.amounts import Amounts, split_marks
from torchbnp.families.base import Sample
from torchbnp.families.categorical import Levels

# Standard deviations between two levels of a variable. No valley lies between Gaussians so close, so a
# variable parts nothing by itself. It is also the curvature of the log likelihood of a fair coin.
STEP = 2.0
_LEAST_UNEXPLAINED = 1 / 9  # of a variable's variance, which bounds its step
_RELATED = 0.1  # the share of it that the measured columns must explain, before the step grows
_MOST_PREDICTORS = 2048
_FEWEST_VALUES = 32  # of an amount, that can show clumps
_MOST_CLUMPS = 6
_CLUMP_STEPS = 8
_CLUMP_GAIN = 0.1  # nats a value. Slices of an even density gain nothing
_LEAST_WITHIN_CLUMPS = 1 / 25


class FactorCoordinates(NamedTuple):
    """One for each flag, one for each level of a larger variable, and one for each amount.

    Each is 0 on average, and where its cell is missing, unless that has been settled.
    """

    levels: Levels
    amounts: Amounts
    steps: Tensor  # (V,) the distance between two levels of each variable
    amount_scales: Tensor  # (H,)

    def _level_scales(self) -> tuple[Tensor, Tensor]:
        """The levels that have a coordinate, and what multiplies their indicators."""
        owners = self.levels.owners
        is_flag = (self.levels.totals(torch.ones_like(self.levels.shares)) == 2)[owners]
        positions = torch.arange(len(owners), device=owners.device)
        used = positions[~is_flag | (positions > self.levels.starts[owners])]
        scales = self.steps[owners].where(is_flag, self.steps[owners] / 2**0.5)
        return used, scales[used]

    def owners(self) -> Tensor:
        """The variable of each coordinate that is no amount's."""
        return self.levels.owners[self._level_scales()[0]]

    def of_rows(self, codes: Tensor, amount_rows: Tensor) -> Tensor:
        """From the factors' columns of N encoded rows: (N, E)."""
        used, scales = self._level_scales()
        seen = codes[:, self.owners()] >= 0
        centered = self.levels.features(codes)[:, used] - seen * self.levels.shares[used]
        _, values = split_marks(amount_rows)
        return torch.cat([centered * scales, values * self.amount_scales], 1)

    def gaps(self, codes: Tensor, amount_rows: Tensor) -> Tensor:
        """An (N, E) mask of those whose cells are missing. A zero has no amount, so that is one too."""
        marks, _ = split_marks(amount_rows)
        return torch.cat([codes[:, self.owners()] < 0, marks <= 0], 1)

    def centers(self, rows: Tensor, counts: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
        """The (K, E) means and (K,) scatters of components with (K, 1) ``rows`` and these factors' statistics."""
        used, scales = self._level_scales()
        shares = self.levels.shares[used]
        seen = self.levels.totals(counts)[:, self.owners()]
        counts = counts[:, used]
        level_sums = (counts - seen * shares) * scales
        level_means = level_sums / rows.clamp_min(1e-300)
        level_squares = (counts * (1 - 2 * shares) + seen * shares.square()) @ scales.square()
        scatters = level_squares - (level_means * level_sums).sum(1)

        present, sums, squares = self.amounts.by_column(amounts).unbind(2)
        means = sums / present.clamp_min(1e-300)
        scatters += (squares - present * self.amounts.jitter - means * sums) @ self.amount_scales.square()
        return torch.cat([level_means, means * self.amount_scales], 1), scatters.clamp_min(0)

    def fitted_steps(self, sample: Sample, head_points: Tensor, codes: Tensor, amount_rows: Tensor) -> Tensor:
        """The (V,) steps that suit the sample, which has these points and encoded columns.

        A variable that the other columns predict varies little within a cluster, and is stretched by that much.
        Its spread within components would not do as a measure, since it can make components by itself. It must
        go with the measured columns, or a town and its region would stretch each other.
        """
        owners = self.owners()
        own, amounts = self.of_rows(codes, amount_rows).tensor_split([len(owners)], 1)
        points = torch.cat([own, amounts, head_points[:, :_MOST_PREDICTORS]], 1)
        rows = float(sample.total(sample.weights.new_tensor(len(points))))
        if points.shape[1] > min(rows / 2, 2 * _MOST_PREDICTORS):
            return self.steps
        points = points - sample.mean(points)
        covariance = sample.total((points.T * sample.weights) @ points) / sample.total(sample.weights.sum())
        covariance = covariance + torch.diag(1e-6 * covariance.diagonal() + 1e-12)
        count = len(owners)

        def share(remaining: Tensor, predictors: int) -> Tensor:
            """Of each variable's variance, allowing for what so many predictors explain by chance."""
            zeros = torch.zeros_like(self.steps)
            totals = zeros.index_add(0, owners, covariance.diagonal()[:count])
            return zeros.index_add(0, owners, remaining.diagonal()) / totals / (1 - predictors / rows)

        cross = covariance[count:, :count]
        explained = cross.T @ torch.linalg.solve(covariance[count:, count:], cross)
        given_measured = share(covariance[:count, :count] - explained, len(cross))
        # The inverse of a block of the precision is that block's covariance, given all else.
        precision = torch.linalg.inv(covariance)[:count, :count]
        given_all = share(torch.linalg.inv(precision * (owners[:, None] == owners)), len(covariance))
        stretches = given_all.clamp(_LEAST_UNEXPLAINED, 1.0).rsqrt()
        return self.steps * stretches.where(given_measured < 1 - _RELATED, 1.0)


def amount_scales(sample: Sample, amount_rows: Tensor) -> Tensor:
    """What brings each standardised amount to a spread of 1 within the clumps that its values form: (H,)."""
    marks, values = split_marks(amount_rows)
    present = (marks > 0).sum(0)
    shares = values.new_ones(values.shape[1])
    for column in (present >= _FEWEST_VALUES).nonzero()[:, 0].tolist():
        shares[column] = _share_within_clumps(values[marks[:, column] > 0, column])
    shares = (sample.total(shares * present) + 1e-9) / (sample.total(present.double()) + 1e-9)
    return shares.clamp_min(_LEAST_WITHIN_CLUMPS).rsqrt()


def _share_within_clumps(values: Tensor) -> Tensor:
    """Of the variance of (n,) values, under the k-means partition that describes them in the fewest nats."""
    values = values.sort().values
    total = values.var(correction=0).clamp_min(1e-300)
    best_share = torch.ones_like(total)
    best_cost = -_CLUMP_GAIN
    for count in range(2, _MOST_CLUMPS + 1):
        tail = len(values) // 50
        means = torch.linspace(float(values[tail]), float(values[-1 - tail]), count).to(values)
        for _ in range(_CLUMP_STEPS):
            _, labels, sizes = torch.bucketize(values, (means[1:] + means[:-1]) / 2).unique(True, True, True)
            means = values.new_zeros(len(sizes)).index_add_(0, labels, values) / sizes
        share = (values - means[labels]).square().mean() / total
        cost = float(share.log() / 2 + torch.special.entr(sizes / len(values)).sum())
        if cost < best_cost:
            best_cost = cost
            best_share = share
    return best_share
