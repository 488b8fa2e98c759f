"""Gaussian integrals over the unobserved cells of rows.

Each function takes (K, P, P) ``forms`` Q, (N, P) rows ``z`` with zeros in their gaps, and the
(N, P) mask of the ``gaps``. Rows with equally many gaps are solved together, so the cost does not
grow with the number of patterns.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchbnp.kernels import blocks


def _by_count(gaps: Tensor, copies: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Groups of (n,) rows that have m gaps each, with the (n, m) columns of those gaps.

    A group is small enough to hold ``copies`` m x m matrices for each row.
    """
    counts = gaps.sum(1)
    for count in counts[counts > 0].unique().tolist():
        most_rows = max(1, blocks.ELEMENTS // (4 * copies * count**2))
        for rows in (counts == count).nonzero()[:, 0].split(most_rows):
            yield rows, gaps[rows].nonzero()[:, 1].view(-1, count)


def eliminate(forms: Tensor, z: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
    """How far z'Qz falls when the gaps take their best values, and log det of Q on the gaps.

    Both have the shape (N, K).
    """
    falls = z.new_zeros(len(z), len(forms))
    log_dets = z.new_zeros(len(z), len(forms))
    if not gaps.any():
        return falls, log_dets
    # With the components last, every step is a few operations on long vectors, and not a tiny
    # factorisation each.
    forms = forms.permute(1, 2, 0).contiguous()
    gappy_columns = gaps.any(0).nonzero()[:, 0].tolist()
    slopes = torch.cat([z[gaps[:, column]] @ forms[column] for column in gappy_columns])
    places = (gaps.T.flatten().cumsum(0) - 1).view(-1, len(z)).T
    for rows, columns in _by_count(gaps, forms.shape[2]):
        minor = forms[columns[:, :, None], columns[:, None]]
        slope = slopes[places[rows[:, None], columns]]
        fall = log_det = z.new_zeros(())
        for _ in range(columns.shape[1]):
            pivot = minor[:, 0, 0].clamp_min(1e-300)
            fall = fall + slope[:, 0].square() / pivot
            log_det = log_det + pivot.log()
            ratios = minor[:, 1:, 0] / pivot[:, None]
            slope = torch.addcmul(slope[:, 1:], ratios, slope[:, :1], value=-1)
            minor = torch.addcmul(minor[:, 1:, 1:], ratios[:, :, None], minor[:, :1, 1:], value=-1)
        falls[rows] = fall
        log_dets[rows] = log_det
    return falls, log_dets


def complete(
    forms: Tensor,
    z: Tensor,
    gaps: Tensor,
    labels: Tensor,
) -> Iterator[tuple[Tensor, ...]]:
    """The Gaussian of each row's gaps under exp(-z'Qz / 2), for the form that its (N,) label names.

    Yields groups of (n,) rows, with their (n, m) columns, (n, m) means and (n, m, m) covariances.
    """
    for rows, columns in _by_count(gaps, 4):
        lines = forms[labels[rows, None], columns]
        minors = lines.gather(2, columns[:, None].expand(-1, columns.shape[1], -1))
        covariances = torch.linalg.inv(minors)
        means = -(covariances @ (lines @ z[rows, :, None]))[..., 0]
        yield rows, columns, means, covariances
