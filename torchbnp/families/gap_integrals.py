"""Gaussian integrals over the missing cells of rows, for full covariances and for diagonal ones.

``rows`` are (N, D), with zeros in the cells where ``hidden`` is true.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbnp.families.axis_aligned import AxisAligned
from torchbnp.families.density import Density, ShortlistScorer
from torchbnp.families.exportable import inverse_forms
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.student import AlignedStudent, FullStudent, StudentT
from torchbnp.kernels import gaps, quadratic, sparse

_LOG_TWO_PI = math.log(2 * math.pi)


class Completed(NamedTuple):
    """Rows whose gaps have their conditional Gaussian, each under one component."""

    means: Tensor  # (N, D)
    variances: Tensor  # (N, D)
    features: Tensor  # (N, S + 1) the expected features, and last that Gaussian's entropy


def split_gaps(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Cut (N, 2 D) encoded rows into their values and the mask of their gaps."""
    values, hidden = rows.tensor_split(2, 1)
    return values, hidden > 0


class _FullWithGaps(Density):
    """The marginal of a Student t is one with the same degrees of freedom, in fewer dimensions."""

    def __init__(self, complete: FullStudent):
        super().__init__()
        self.complete = complete

    def _log_density(self, distances: Tensor, hidden: Tensor, gap_log_dets: Tensor) -> Tensor:
        dimensions = (~hidden).sum(1, keepdim=True, dtype=distances.dtype)
        student = StudentT.of(self.complete.dof, dimensions, self.complete.log_det + gap_log_dets)
        return student.log_density(distances.clamp_min(0))

    def scores(self, rows: Tensor) -> Tensor:
        values, hidden = split_gaps(rows)
        whiteners = self.complete.whiteners
        z = sparse.prepend_ones(values)
        falls, log_dets = gaps.eliminate(whiteners.mT @ whiteners, z, pad(hidden, (1, 0)))
        return self._log_density(quadratic.squared_norms(z, whiteners) - falls, hidden, log_dets)

    def shortlisted(self) -> ShortlistScorer:
        without_gaps = self.complete.shortlisted()
        with_gaps = super().shortlisted()

        def score(rows: Tensor, positions: Tensor) -> Tensor:
            values, hidden = split_gaps(rows)
            scores = without_gaps(values, positions)
            gapped = hidden.any(1).nonzero()[:, 0]
            if not len(gapped):
                return scores
            return scores.index_put((gapped,), with_gaps(rows[gapped], positions[gapped]))

        return score

    def forward(self, rows: Tensor) -> Tensor:
        values, hidden = split_gaps(rows)
        forms = self.complete.whiteners.mT @ self.complete.whiteners
        z = pad(values, (1, 0), value=1.0)
        mask = pad(hidden.to(z.dtype), (1, 0))[:, None]
        slopes = torch.einsum("kij,nj->nki", forms, z)
        # Each form's block on the gaps is filled out with the identity, so that all rows have one shape.
        gap_blocks = forms * mask[..., None] * mask[..., None, :] + torch.diag_embed(1 - mask)
        falls, log_dets = inverse_forms(gap_blocks, slopes * mask)
        distances = (slopes * z[:, None]).sum(2) - falls
        return self._log_density(distances, hidden, log_dets)


class _AlignedWithGaps(Density):
    def __init__(self, complete: AlignedStudent):
        super().__init__()
        self.complete = complete

    def scores(self, rows: Tensor) -> Tensor:
        values, hidden = split_gaps(rows)
        return self.complete.scores(values, (~hidden).to(values.dtype))

    def forward(self, rows: Tensor) -> Tensor:
        values, hidden = split_gaps(rows)
        return self.complete(values, (~hidden).to(values.dtype))


class FullIntegrals:
    def __init__(self, family: Gaussian):
        self._family = family

    def gains(self, rows: Tensor, hidden: Tensor, coefficients: Tensor) -> Tensor:
        """What integrating the gaps out adds to the scores of ``rows``: (N, K)."""
        forms = -2 * quadratic.forms(coefficients)
        falls, log_dets = gaps.eliminate(forms, sparse.prepend_ones(rows), pad(hidden, (1, 0)))
        return (falls - log_dets + _LOG_TWO_PI * hidden.sum(1, keepdim=True, dtype=rows.dtype)) / 2

    def complete(self, rows: Tensor, hidden: Tensor, coefficients: Tensor, labels: Tensor) -> Completed:
        """Complete each row under the component that its (N,) label names."""
        forms = -2 * quadratic.forms(coefficients)
        z = sparse.prepend_ones(rows)
        groups = list(gaps.complete(forms, z, pad(hidden, (1, 0)), labels))
        variances = torch.zeros_like(z)
        for indices, columns, means, covariances in groups:
            z[indices[:, None], columns] = means
            variances[indices[:, None], columns] = covariances.diagonal(dim1=1, dim2=2)

        features = pad(quadratic.features(z), (0, 1))
        feature_of_pair = quadratic.unpack(torch.arange(coefficients.shape[1], device=z.device))
        for indices, columns, _, covariances in groups:
            i, j = torch.triu_indices(*covariances.shape[1:], device=z.device)
            features[indices[:, None], feature_of_pair[columns[:, i], columns[:, j]]] += covariances[:, i, j]
            _, log_dets = torch.linalg.slogdet(covariances)
            features[indices, -1] = (log_dets + columns.shape[1] * (1 + _LOG_TWO_PI)) / 2
        return Completed(z[:, 1:], variances[:, 1:], features)

    def density(self, statistics: Tensor) -> Density:
        return _FullWithGaps(self._family._student(statistics))


class AlignedIntegrals:
    def __init__(self, family: AxisAligned):
        self._family = family

    @staticmethod
    def _moments(coefficients: Tensor, width: int) -> tuple[Tensor, Tensor]:
        variances = (-0.5 / coefficients[:, 1 + width :]).expand(-1, width)
        return coefficients[:, 1 : 1 + width] * variances, variances

    def gains(self, rows: Tensor, hidden: Tensor, coefficients: Tensor) -> Tensor:
        means, variances = self._moments(coefficients, rows.shape[1])
        return hidden.to(rows.dtype) @ (means.square() / variances + variances.log() + _LOG_TWO_PI).T / 2

    def complete(self, rows: Tensor, hidden: Tensor, coefficients: Tensor, labels: Tensor) -> Completed:
        means, variances = self._moments(coefficients, rows.shape[1])
        entropies = ((variances.log() + 1 + _LOG_TWO_PI)[labels] * hidden).sum(1, keepdim=True) / 2
        filled = torch.where(hidden, means[labels], rows)
        variances = variances[labels] * hidden
        squares = self._family._pool(filled.square() + variances)
        return Completed(filled, variances, torch.cat([sparse.prepend_ones(filled), squares, entropies], 1))

    def density(self, statistics: Tensor) -> Density:
        return _AlignedWithGaps(self._family._student(statistics))
