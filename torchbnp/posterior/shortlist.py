"""Scoring a row against the few components that matter to it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.families.sphere import Groups, Sphere
from torchbnp.kernels import blocks, sparse
from torchbnp.kernels.neighbors import Index
from torchbnp.posterior.mixture import Mixture

CANDIDATES = 8
_LONGER = 8  # times as many are tried for a row whose list was too short
_NEGLIGIBLE = 7.0  # nats below a row's total, at which its list may end
_ROUND_IN_FULL, _SHAPED_IN_FULL = 256, 512  # components; up to here a shortlist saves nothing
_CONTENT = 1.6  # times the usual squared distance from its component, within which a row searches no further


class RoundShortlist:
    """Ranks round components for a row, by the predictive density or else by the variational score."""

    def __init__(self, posterior: Mixture, sphere: Sphere, *, predictive: bool):
        self._family, self._sphere, counts = posterior.family, sphere, posterior.counts
        centers, scatters = self._family.centers(posterior.statistics)
        groups, kappas = Groups(counts, centers.sub_(sphere.mean).norm(dim=1).square(), scatters), counts + sphere.kappa
        spreads = groups.residuals(sphere.kappa) + counts * sphere.blur + sphere.strength * sphere.spread
        spreads = spreads / (sphere.strength + counts) * (1 + predictive / kappas) / sphere.spread
        # The log score over D / 2, in units of the usual spread.
        bonuses = 2 * posterior.seating()[:-1].clamp_min(-100.0) / len(sphere.mean) - spreads.log()
        bonuses = bonuses - (not predictive) / kappas
        means = centers.mul_((counts / kappas)[:, None]).float()
        self._index = Index(means, _CONTENT * sphere.spread, 1 / spreads.float(), (sphere.spread * bonuses).float())

    def __call__(self, rows: Tensor, count: int) -> tuple[Tensor, Tensor | None]:
        """The positions of the best ``count`` components for each of N encoded rows, (N, count), and None."""
        mean = self._sphere.mean
        points = (self._family.embed(rows.detach())[:, : len(mean)] - mean).clamp_(-1e15, 1e15).float()
        return self._index.nearest(points, count), None


class ShapedShortlist:
    """Ranks components of any shape for a row, by a ceiling on the variational score."""

    def __init__(self, posterior: Mixture, means: Tensor, variances: Tensor):
        family, counts = posterior.family, posterior.counts
        peaks = torch.linalg.vecdot(family.features(means), family.expected(posterior.statistics))
        self._means, self._variances = means, variances
        self._peaks = peaks + posterior.process.expected_log_weights(counts)[0]
        usual = float(variances.median())
        bonuses = 2 * usual * (self._peaks - self._peaks.median())
        radius = usual * _CONTENT * (means.shape[1] + _NEGLIGIBLE)
        self._index = Index(means.float(), radius, (usual / variances).float(), bonuses.clamp_min(-1e30).float())

    @classmethod
    def of(cls, posterior: Mixture) -> "ShapedShortlist | None":
        """None if the family has no such ceiling, or the components are few."""
        envelopes = posterior.family.envelopes(posterior.statistics) if posterior.size > _SHAPED_IN_FULL else None
        return None if envelopes is None else cls(posterior, *envelopes)

    def __call__(self, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The (N, count) positions with the highest ceilings, and the (N,) score that no other component exceeds."""
        listed = self._index.nearest(rows.detach().clamp(-1e15, 1e15).float(), count)
        last = listed[:, -1]
        return listed, self._peaks[last] - (rows.detach() - self._means[last]).square().sum(1) / self._variances[
            last
        ] / 2


class Scores(NamedTuple):
    """log p(row, component) under the posterior predictive, for N rows."""

    joint: Tensor  # (N, n + 1) the last column is a new component
    components: Tensor  # (N, n) the positions that the other columns stand for

    def by_group(self, labels: Tensor, size: int) -> Tensor:
        """The probability of each of ``size`` groups, into which (K,) ``labels`` put the components: (N, size)."""
        shares = self.joint[:, :-1].softmax(1)
        return shares.new_zeros(len(shares), size).scatter_add(1, labels[self.components], shares)

    def best_group(self, labels: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """The (N,) greatest of those probabilities and their groups, without a table of them all."""
        if self.components.shape[1] ** 2 > size:
            return self.by_group(labels, size).max(1)
        own = labels[self.components]
        best, at = ((own[:, None] == own[:, :, None]) * self.joint[:, None, :-1].softmax(2)).sum(2).max(1)
        return best, own.gather(1, at[:, None])[:, 0]


class Scorer:
    """Among many components, scores a row against a shortlist, which grows until its last entry is negligible."""

    def __init__(self, posterior: Mixture, *, exact: bool = False):
        self._posterior, sphere = posterior.fork(), posterior.family.sphere()
        self._shortlist: RoundShortlist | ShapedShortlist | None = None
        if posterior.size > _ROUND_IN_FULL and not exact:
            self._shortlist = (
                ShapedShortlist.of(posterior) if sphere is None else RoundShortlist(posterior, sphere, predictive=True)
            )
        self.width = posterior.size if self._shortlist is None else CANDIDATES
        self._seating, self._in_full = posterior.seating(), posterior.family.predictor(posterior.with_prior())
        if self._shortlist is not None:
            self._among = posterior.family.predictor_among(posterior.with_prior())

    def __call__(self, x: Tensor, reduce: Callable[[Scores], Tensor]) -> Tensor:
        """What ``reduce`` makes of the scores of each of (N, D) rows of data. They are differentiable."""
        return self._reduced(self._posterior.family.encode(x), reduce, self.width)

    def _reduced(self, rows: Tensor, reduce: Callable[[Scores], Tensor], count: int) -> Tensor:
        size, base = self._posterior.size, self._posterior.family.log_base(rows)[:, None]
        if self._shortlist is None or count == size:
            every = torch.arange(size, device=rows.device).expand(rows.shape[0], -1)
            return reduce(Scores(self._in_full(rows) + self._seating + base, every))
        found, ceilings = self._shortlist(rows, count)
        listed = torch.nn.functional.pad(found, (0, 1), value=size)
        joint = self._among(rows, listed) + self._seating[listed]
        result, last = reduce(Scores(joint + base, found)), joint[:, :-1].amin(1)
        short = (last if ceilings is None else last.maximum(ceilings)) > joint.logsumexp(1) - _NEGLIGIBLE
        if not short.any():
            return result
        at, longer = short.nonzero()[:, 0], count * _LONGER if count * _LONGER**3 < size else size
        parts = (at[block] for block in blocks.slices(len(at), longer * _LONGER + rows.shape[1]))
        return result.index_put(
            (at,), torch.cat([self._reduced(sparse.take(rows, own), reduce, longer) for own in parts])
        )
