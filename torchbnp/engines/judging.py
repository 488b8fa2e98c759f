"""Scoring rows as if they had not been learned from, for either engine."""

import math

import torch
from torch import Tensor

from torchbnp.clusters.calibration import Judged
from torchbnp.clusters.outliers import DIFFUSE
from torchbnp.engines.base import Engine
from torchbnp.posterior.mixture import Mixture
from torchbnp.posterior.scorer import CANDIDATES, Scores

# So many rows may be strays that found each other, unless they are this share of all.
_HANDFUL = 25
_HANDFUL_SHARE = 0.01


class Judge:
    """A row that was learned from has pulled its component toward itself, or has one of its own."""

    def __init__(self, posterior: Mixture, engine: Engine):
        self._posterior = posterior
        self._engine = engine
        self._optimism = posterior.family.geometry().optimism()
        self._ignored = torch.zeros_like(posterior.ids, dtype=torch.bool)
        if posterior.size > 1:
            self._ignored = engine.remote(posterior)

    def __call__(self, scores: Scores, x: Tensor, learned: Tensor) -> Judged:
        """``scores`` are of some of the (N, D) rows ``x``. Those in the (N,) mask were ``learned`` from."""
        joint = scores.joint.detach()
        as_new = joint[:, -1]
        # The components that are not on a row's list score no higher than the lowest on it. If the whole
        # list is ignored, they are taken to be no better than a new component either.
        ignored = self._ignored[scores.components]
        lowest = joint[:, :-1].amin(1)
        lowest = torch.where(ignored.all(1), lowest.minimum(as_new - math.log(joint.shape[1])), lowest)
        joint = torch.where(ignored, lowest[:, None], joint[:, :-1])
        # A row whose own component is ignored has had no part in the best of the others.
        best, place = joint.max(1, keepdim=True)
        was_learned = learned[scores.indices]
        learned = was_learned & (best[:, 0] >= scores.joint[:, :-1].amax(1))
        homes = scores.components.gather(1, place)[:, 0]
        self_help, distance = self._engine.left_out(self._posterior, scores.rows.detach(), homes, learned)
        joint = joint.scatter(1, place, best - self_help[:, None])
        as_known = joint.logsumexp(1)
        distance = distance.masked_fill(self._ignored[homes], 0.0)
        advantage = (as_known - as_new).clamp(-1e30, 1e30)
        # Far outside every component, which of them has the longest tail means nothing.
        advantage = torch.where(distance > math.log(DIFFUSE), advantage.clamp_max(0), advantage)
        density = torch.logaddexp(as_known, as_new) - self._optimism * was_learned

        # A row near the middle of all the data has a fair density whatever its kind. So it also counts how
        # much better than the prior the nearest components explain it, and those a little further off.
        further = (self._beyond_handful(joint, scores.components) - as_new).nan_to_num(neginf=0.0).minimum(advantage)
        support = advantage.clamp_min(0) + further
        if x.layout == torch.strided and (missing := x[scores.indices].isnan()).any():
            observed = (1 - missing.double().mean(1)).clamp_min(1e-6)
            density = density + self._usual_densities(missing)
            advantage = advantage / observed
            support = support / observed
        return Judged(density + support, advantage, distance)

    def _beyond_handful(self, joint: Tensor, components: Tensor) -> Tensor:
        """Each row's best score once the components that hold its nearest handful of rows are passed over."""
        counts = self._posterior.counts
        best, places = joint.topk(min(CANDIDATES, joint.shape[1]))
        rows_so_far = counts[components.gather(1, places)].cumsum(1)
        passed = (rows_so_far <= min(_HANDFUL, _HANDFUL_SHARE * float(counts.sum()))).sum(1, keepdim=True)
        last = (best.isfinite().sum(1, keepdim=True) - 1).clamp_min(0)
        return best.gather(1, passed.minimum(last))[:, 0]

    def _usual_densities(self, missing: Tensor) -> Tensor:
        """What the cells of an (N, D) mask would have added to each row's log density if they were ordinary."""
        posterior = self._posterior
        variances = posterior.family.variances(posterior.statistics).clamp_min(1e-300)
        entropies = posterior.counts @ (2 * math.pi * math.e * variances).log() / (2 * posterior.counts.sum())
        return -(missing.to(entropies.dtype) @ entropies)
