"""Finding the components of any shape that matter to a row."""

import torch
from torch import Tensor

from torchbnp.families.aspects import Ceiling
from torchbnp.kernels.neighbors import Index
from torchbnp.posterior.mixture import Mixture
from torchbnp.posterior.scorer import NEAR_ENOUGH, NEGLIGIBLE, Candidates

_SCORED_IN_FULL = 512  # components, up to which a shortlist saves nothing


class ShapedShortlist:
    """Ranks components for a row by a ceiling on the variational score, which falls as a round Gaussian's does."""

    def __init__(self, posterior: Mixture, ceiling: Ceiling):
        means, variances, peaks, self._locate = ceiling
        self._peaks = peaks + posterior.process.expected_log_weights(posterior.counts)[0]
        self._means = means
        self._variances = variances
        usual = float(variances.median())
        bonuses = 2 * usual * (self._peaks - self._peaks.median())
        radius = usual * NEAR_ENOUGH * (means.shape[1] + NEGLIGIBLE)
        self._index = Index(means.float(), radius, (usual / variances).float(), bonuses.clamp_min(-1e30).float())

    @classmethod
    def of(cls, posterior: Mixture) -> "ShapedShortlist | None":
        """None if the family has no such ceiling, or the components are few."""
        if posterior.size <= _SCORED_IN_FULL:
            return None
        ceiling = posterior.family.geometry().ceiling(posterior.statistics)
        return None if ceiling is None else cls(posterior, ceiling)

    def __call__(self, rows: Tensor, count: int) -> Candidates:
        points, offsets = self._locate(rows.detach())
        positions = self._index.nearest(points.clamp(-1e15, 1e15).float(), count)
        # A row with no ceiling will be scored in full. Until then, one list for all such rows costs least.
        same_list = torch.arange(positions.shape[1], device=positions.device)
        positions = torch.where(offsets.isposinf()[:, None], same_list, positions)
        last = positions[:, -1]
        distances = (points - self._means[last]).square().sum(1)
        return Candidates(positions, self._peaks[last] - distances / self._variances[last] / 2 + offsets)
