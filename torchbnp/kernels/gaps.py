"""Gaussian integrals over the unobserved cells of rows.

Each function takes (K, P, P) ``forms`` Q, (N, P) rows ``z`` with zeros in their gaps, and the (N, P) mask of the
``gaps``. Rows with equally many gaps are solved together, so the cost does not grow with the number of patterns.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchbnp.kernels import blocks


def _by_count(gaps: Tensor, copies: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The (n,) rows that have m gaps and their (n, m) columns, in groups with room for ``copies`` m x m matrices."""
    counts = gaps.sum(1)
    for count in counts[counts > 0].unique().tolist():
        for rows in (counts == count).nonzero()[:, 0].split(max(1, blocks.ELEMENTS // (4 * copies * count**2))):
            yield rows, gaps[rows].nonzero()[:, 1].view(-1, count)


def eliminate(forms: Tensor, z: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
    """How far z'Qz falls when the gaps take their best values, and log det of Q's block on the gaps: (N, K) each."""
    falls, log_dets = z.new_zeros(len(z), len(forms)), z.new_zeros(len(z), len(forms))
    if not gaps.any():
        return falls, log_dets
    # With the components last, every step is a few operations on long vectors, and not a tiny factorisation each.
    forms = forms.permute(1, 2, 0).contiguous()
    slopes = torch.cat([z[gaps[:, column]] @ forms[column] for column in gaps.any(0).nonzero()[:, 0].tolist()])
    places = (gaps.T.flatten().cumsum(0) - 1).view(-1, len(z)).T
    for rows, columns in _by_count(gaps, forms.shape[2]):
        block, slope = forms[columns[:, :, None], columns[:, None]], slopes[places[rows[:, None], columns]]
        fall = log_det = z.new_zeros(())
        for _ in range(columns.shape[1]):
            pivot = block[:, 0, 0].clamp_min(1e-300)
            fall, log_det = fall + slope[:, 0].square() / pivot, log_det + pivot.log()
            ratios = block[:, 1:, 0] / pivot[:, None]
            slope = torch.addcmul(slope[:, 1:], ratios, slope[:, :1], value=-1)
            block = torch.addcmul(block[:, 1:, 1:], ratios[:, :, None], block[:, :1, 1:], value=-1)
        falls[rows], log_dets[rows] = fall, log_det
    return falls, log_dets


def complete(forms: Tensor, z: Tensor, gaps: Tensor, labels: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """The Gaussian of each row's gaps under exp(-z'Qz / 2), for the form that its (N,) label names.

    Yields groups of (n,) rows, with their (n, m) columns, (n, m) means and (n, m, m) covariances.
    """
    for rows, columns in _by_count(gaps, 4):
        lines = forms[labels[rows, None], columns]
        covariances = torch.linalg.inv(lines.gather(2, columns[:, None].expand(-1, columns.shape[1], -1)))
        yield rows, columns, -(covariances @ (lines @ z[rows, :, None]))[..., 0], covariances
