"""The side of a mixture that knows what ordinary rows score, and so how novel a row is and how sure a label."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.clusters import stability
from torchbnp.clusters.calibration import SAMPLE_ROWS, Calibration, Judged, keys_to_keep
from torchbnp.inference.callback import Listeners
from torchbnp.inference.job import Job
from torchbnp.kernels import blocks, draws, sparse
from torchbnp.kernels.devices import on_host
from torchbnp.models.clustered import ClusteredModel
from torchbnp.models.clustering import Clustering
from torchbnp.models.stored import with_prefix
from torchbnp.models.watching import Watched, row_keys
from torchbnp.posterior.scorer import Scores
from torchbnp.posterior.tempering import VOTERS, Tempering

_ROWS_WORTH_SCORING = 256  # at a time, since a scorer has to be built for them
_MOST_ROWS_SCORED = 1024
_REREAD_ROWS = 2**15
_LENGTH_SPREAD = 0.3  # the standard deviation of the rows' log lengths
_LENGTH_CORRELATION = 0.8


class CalibratedModel(ClusteredModel):
    """A model that scores a sample of the rows it learns from, each as if it were new."""

    def _forget(self) -> None:
        super()._forget()
        self._calibration = Calibration.blank()

    def _settle(self) -> None:
        is_current = self._clustering is not None and self._clustering.is_of(self.posterior)
        if self.posterior.size and not is_current:
            self._clusters()

    def _follow_device(self) -> None:
        super()._follow_device()
        if self._clustering is not None:
            self._clusters()  # made again, on this device

    def novelty(self, x: Any) -> Tensor:
        """The share of ordinary rows that are more typical than each of these: (N, D) to (N,) in [0, 1].

        It means the same for rows that the model has learned from and for others: 5% of ordinary rows exceed 0.95.
        """
        calibration = self._calibration_or_guess()
        return self._from_judged(x, lambda scores, judged: calibration.novelty(judged.score))

    def outliers(self, x: Any) -> Tensor:
        """Which rows belong to no cluster: (N, D) to (N,) booleans. ``predict`` gives those the nearest cluster."""
        return self._from_judged(x, self._are_outliers)

    def _stability(self, labels: Tensor, probabilities: Tensor) -> Tensor:
        """For ``ModelView.stability``. A refit both regroups the components and moves rows across borders."""
        placement = self._clusters().hierarchy.placement
        if placement is None:
            return probabilities
        overlaps = stability.overlaps(placement, labels.cpu().numpy())
        return torch.as_tensor(overlaps).to(probabilities) * probabilities / (2 - probabilities)

    def _are_outliers(self, scores: Scores, judged: Judged) -> Tensor:
        clustering = self._clusters()
        if not self._calibration.is_known:
            return clustering.are_outliers(scores)
        return clustering.are_noise(scores) | self._calibration.are_outliers(judged)

    @property
    def _tempering(self) -> Tempering:
        return self._calibration.tempering(int(on_host(self.posterior.width)))

    def _from_judged(self, x: Any, reduce: Callable[[Scores, Judged], Tensor]) -> Tensor:
        clustering = self._clusters()
        return self._by_block(
            x, lambda block: _judge(clustering, self._calibration, block, reduce), clustering.scorer.width
        )

    def _calibration_or_guess(self) -> Calibration:
        if self._calibration.is_known:
            return self._calibration
        warnings.warn(
            "this model does not know how its rows scored, as those of earlier releases and of unfinished runs do "
            "not; so novelty compares with rows drawn from the model, which may be far more alike than real ones. "
            "An update with a few hundred rows mends that",
            stacklevel=3,
        )
        posterior = self._fitted()
        generator = draws.generator(0)
        labels = draws.choice(posterior.counts, SAMPLE_ROWS, generator)
        drawn = posterior.family.sample(posterior.statistics, labels, generator)
        return self._calibration.with_sample(_scored(self._clusters(), self._calibration, drawn))

    def _learn(self, job: Job, listeners: Listeners | None = None) -> None:
        is_fresh = not job.continuing or not on_host(job.posterior.n_seen)
        if is_fresh:
            self._calibration = Calibration.blank()
        watched = job.source = Watched(job.source)
        super()._learn(job, listeners)
        with job.group.together():
            if not watched.is_complete and watched.repeatable:  # a resumed run has skipped rows
                for _ in watched.blocks(_REREAD_ROWS):
                    job.group.pulse.step()
        if self.posterior.size:
            self._calibrate(watched, job, is_fresh=is_fresh)

    def _calibrate(self, watched: Watched, job: Job, *, is_fresh: bool) -> None:
        """Note the rows that have just been learned from, and now and then score some of them."""
        group = job.group
        posterior = self.posterior
        most = keys_to_keep(posterior.size)
        own_keys = watched.keys
        rows = int(group.reduce(torch.tensor(len(own_keys))))
        keys = torch.cat([message["keys"].cpu() for message in group.gather({"keys": own_keys[-most:]})])
        keys = keys.sort().values  # so that all ranks have a share of those that are kept
        half_life = getattr(self._inference, "half_life", None) or math.inf
        remembered = min(int(on_host(posterior.n_seen)), 2 * half_life)
        calibration = self._calibration.with_keys(keys, most, rows, remembered)
        owed = calibration.owed if calibration.is_known else rows
        if rows and owed >= min(_ROWS_WORTH_SCORING, rows):
            judged = calibration.sample[:0]
            with group.together():
                if watched.sample is not None:
                    count = math.ceil(min(owed, _MOST_ROWS_SCORED) * len(own_keys) / rows)
                    x = sparse.take(watched.sample, slice(count)).to(posterior.device)
                    judged = _scored(Clustering(posterior, self._kept), calibration, x, learned=True)
                    if is_fresh and not job.continuing and group.rank == 0:
                        _check_lengths(x, Judged(*judged.T))
            gathered = [message["judged"].cpu() for message in group.gather({"judged": judged})]
            calibration = calibration.with_sample(torch.cat(gathered))
        self._calibration = calibration

    def _extras(self) -> Tensors:
        stored = {f"calibration.{name}": value for name, value in self._calibration.as_tensors().items()}
        return {**super()._extras(), **stored}

    def _take_extras(self, extras: Tensors) -> None:
        super()._take_extras(extras)
        self._calibration = Calibration.from_tensors(with_prefix(extras, "calibration."))


def _judge(
    clustering: Clustering,
    calibration: Calibration,
    x: Tensor,
    reduce: Callable[[Scores, Judged], Tensor],
    *,
    learned: bool = False,
) -> Tensor:
    """What ``reduce`` makes of (N, D) rows. With ``learned`` all are known to have been learned from."""
    mask = calibration.has_learned(row_keys(x)) | learned
    return clustering.scorer(x, lambda scores: reduce(scores, clustering.judge(scores, x, mask)), 2 * VOTERS)


def _scored(clustering: Clustering, calibration: Calibration, x: Tensor, *, learned: bool = False) -> Tensor:
    """The (N, 3) fields of ``Judged``, on the CPU."""

    def stacked(scores: Scores, judged: Judged) -> Tensor:
        return torch.stack(judged, 1)

    parts = [
        _judge(clustering, calibration, sparse.take(x, block), stacked, learned=learned)
        for block in blocks.of_rows(x, clustering.scorer.width, min(x.shape[1], 1024))
    ]
    return torch.cat(parts).float().cpu()


def _check_lengths(x: Tensor, judged: Judged) -> None:
    """Warn if the rows look like embeddings that were not scaled to one length: the longer, the less typical."""
    if sparse.is_sparse(x) or not judged.distance.any() or len(x) < 50:
        return
    lengths = x.float().nan_to_num().norm(dim=1).cpu()
    usable = (lengths > 0) & judged.score.isfinite()
    log_lengths = lengths[usable].log()
    low, high = log_lengths.quantile(log_lengths.new_tensor([0.16, 0.84]))
    correlation = torch.corrcoef(torch.stack([log_lengths, judged.score[usable]]))[0, 1]
    if (high - low) / 2 > _LENGTH_SPREAD and correlation < -_LENGTH_CORRELATION:
        warnings.warn(
            "the rows' lengths differ widely, and will separate the clusters; if only their directions matter, "
            "as for most embeddings, use metric='cosine' (model.metric=cosine)",
            stacklevel=2,
        )
