"""A contrastive loss whose positives come from a mixture of the codes that it has seen."""

from typing import Any, NamedTuple, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchbnp._checks import positive, whole
from torchbnp.distributed.batches import whole_batch
from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.models.clustering import Clustering
from torchbnp.models.fitting import without_autocast
from torchbnp.models.mixture import DPMixture
from torchbnp.models.refitting import directions_of, nearest, refit
from torchbnp.models.stored import eager

_FINER = 4  # times as many groups as there are clusters
_FIRST_WINDOW = 256  # rows


class _Partitions(NamedTuple):
    """The K components as the loss uses them, at L levels of their tree."""

    source: Clustering  # which the mixture replaces whenever it is fitted, cut, edited or loaded
    directions: Tensor  # (K, D) of unit length
    groups: Tensor  # (L, K)


class ClusteringLoss(nn.Module):
    """Trains an encoder to give codes that cluster, with no labels and no number of clusters.

    The loss is InfoNCE (van den Oord, Li and Vinyals 2018) on the codes' directions, averaged over three sets of
    positives as in Khosla et al. (2020): a row's other view, the rows of its cluster, and those of its group at a finer
    cut. The first set makes rows repel each other, so the codes cannot collapse and no other loss is needed.

    In training mode the module remembers the codes, and fits ``mixture`` afresh to each ``window`` of them. The
    clusters keep their ids from one fit to the next.

    Args:
        temperature: divides the cosine similarities. Lower values give more and smaller clusters.
        window: the rows, over all ranks, from one fit to the next. It should hold dozens of rows of every cluster.
            The first windows are shorter.
        seed: of the fits.
        process_group: the ranks whose batches count as one. The default is all, once ``torch.distributed`` is set up.

    Attributes:
        mixture: the ``DPMixture`` of the last window. Its ``cut`` and its names hold through later fits.
    """

    def __init__(
        self,
        temperature: float = 0.2,
        window: int = 6000,
        *,
        seed: int = 0,
        process_group: "dist.ProcessGroup | None" = None,
    ):
        super().__init__()
        self.temperature = positive("temperature", temperature)
        self.window = whole("window", window, 2)
        self.seed = whole("seed", seed, 0)
        self.process_group = process_group
        self.mixture = DPMixture(metric="cosine")
        # No buffers, since DistributedDataParallel and AveragedModel copy those in place, whatever their shapes.
        self._recent: list[Tensor] = []  # the batches since the last fit
        self._n_fitted = 0  # the rows before those
        self._partitions: _Partitions | None = None

    @eager
    def forward(self, codes_a: Tensor, codes_b: Tensor) -> Tensor:
        """The scalar loss of (N, D) codes of two views of the same N rows.

        In training mode every rank must call this, and gets the loss of all ranks' rows. Codes that are not finite
        give a loss that is not, as a ``GradScaler`` expects, and the mixture never learns them.
        """
        _check_views(codes_a, codes_b)
        with without_autocast(codes_a.device):
            views = torch.stack([codes_a, codes_b], 1)
            views = nn.functional.normalize(views.to(torch.promote_types(views.dtype, torch.float32)), dim=2)
            ranks = self._ranks()
            if ranks is not None:
                views = whole_batch(views, ranks)
            self._check_batch(views)
            # Both views get one label, from the point between them, which is nearer than either to the row's own code.
            centers = nn.functional.normalize(views.detach().sum(1).float(), dim=1)
            loss = contrast(views, self._labels(centers), self.temperature)
            if self.training:
                self._learn(centers, Group(ranks))
        return loss

    def predict(self, codes: Any) -> Tensor:
        """The lasting id of each row's cluster: (N, D) to (N,). ``mixture.predict`` gives labels from 0 instead."""
        labels = self.mixture.predict(codes)
        return self.mixture.cluster_ids.to(labels.device)[labels]

    def refit(self, codes: Tensor) -> Self:
        """Fit the mixture to these (N, D) codes now, and keep the clusters' ids.

        After training, give it the finished encoder's codes of the rows themselves: until then the mixture has seen
        only their views. It involves no other rank: if training goes on, call it on all with the same codes.
        """
        _check_views(codes, codes)
        self._check_batch(codes)
        with without_autocast(codes.device):
            refit(self.mixture, codes.detach().float(), self.seed)
        return self

    def _ranks(self) -> "dist.ProcessGroup | None":
        """The ranks to exchange with, if any. One rank may evaluate without the others."""
        if not (self.training and dist.is_available() and dist.is_initialized()):
            return None
        if dist.get_world_size(self.process_group) == 1:
            return None
        return self.process_group or dist.group.WORLD

    def _check_batch(self, codes: Tensor) -> None:
        if not len(codes):
            raise DataError("the batch has no rows")
        width = codes.shape[-1]
        if self.mixture.n_seen:
            width = int(self.mixture.posterior.width)
        elif self._recent:
            width = self._recent[0].shape[1]
        if codes.shape[-1] != width:
            raise DataError(f"the codes have {codes.shape[-1]} columns, but earlier ones had {width}")

    def _labels(self, centers: Tensor) -> Tensor:
        """The (L, N) groups of (N, D) unit rows, at each level that gives positives."""
        rows = torch.arange(len(centers), device=centers.device)[None]
        if not self.mixture.n_seen:
            return rows
        if self._partitions is None or self._partitions.source is not self.mixture._clusters():
            self._partitions = self._partition()
        # One product in place of ``predict``, which checks its rows and waits for the device.
        components = nearest(centers, self._partitions.directions)
        return torch.cat([rows, self._partitions.groups.to(centers.device)[:, components]])

    def _partition(self) -> _Partitions:
        mixture = self.mixture
        finer = min(_FINER * mixture.n_clusters, mixture.n_components)
        groups = torch.stack([mixture.component_clusters, mixture.component_clusters_at(finer)])
        # A level of one group tells no rows apart, and would only draw them all together.
        return _Partitions(mixture._clusters(), directions_of(mixture), groups[groups.amax(1) > 0])

    def _learn(self, centers: Tensor, group: Group) -> None:
        self._recent.append(centers)
        n_recent = sum(map(len, self._recent))
        # Windows double at first, so that a short run has clusters too.
        if n_recent < min(self.window, max(self._n_fitted, _FIRST_WINDOW)):
            return
        rows = torch.cat([batch.to(centers.device) for batch in self._recent])
        rows = rows[rows.isfinite().all(1)]
        if len(rows):
            self._refit_on_all(rows, group)
        self._recent = []
        self._n_fitted += n_recent

    def _refit_on_all(self, rows: Tensor, group: Group) -> None:
        """One rank fits for all, since their processors may round differently."""
        with group.together():
            if group.rank == 0:
                refit(self.mixture, rows, self.seed + self._n_fitted)
        if group.size > 1:
            state = group.broadcast(self.mixture.state_dict() if group.rank == 0 else None)
            self.mixture.load_state_dict(state)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        recent = [batch.cpu() for batch in self._recent]
        destination[prefix + "recent"] = torch.cat(recent or [torch.zeros(0, 0)])
        destination[prefix + "n_fitted"] = torch.tensor(self._n_fitted)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, metadata: Any, strict: bool, missing_keys: list[str], *args: Any
    ) -> None:
        own = [prefix + "recent", prefix + "n_fitted"]
        missing = [key for key in own if key not in state_dict]
        missing_keys.extend(missing)
        if not missing:
            recent, n_fitted = (state_dict[key] for key in own)
            self._recent = [recent.to(torch.float32, copy=True)] if len(recent) else []
            self._n_fitted = int(n_fitted)
        rest = {key: value for key, value in state_dict.items() if key not in own}
        super()._load_from_state_dict(rest, prefix, metadata, strict, missing_keys, *args)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_partitions": None}  # so that a pickle names none of the internals

    def extra_repr(self) -> str:
        return f"temperature={self.temperature}, window={self.window}"


def contrast(views: Tensor, labels: Tensor, temperature: float) -> Tensor:
    """InfoNCE of (N, 2, D) unit codes, averaged over (L, N) labellings. Codes with the same label are positives."""
    codes = views.flatten(0, 1)
    logits = (codes / temperature) @ codes.T
    log_totals = logits.fill_diagonal_(-torch.inf).logsumexp(1)

    # Each row's share in the mean of another's positives, of which a code is not one itself.
    same = (labels[:, :, None] == labels[:, None, :]).to(views.dtype)
    shares = (same / (2 * same.sum(2, keepdim=True) - 1)).mean(0)
    positives = (shares @ views.sum(1))[:, None] - shares.diagonal()[:, None, None] * views
    return log_totals.mean() - (views * positives).sum(2).mean() / temperature


def _check_views(codes_a: Tensor, codes_b: Tensor) -> None:
    for codes in (codes_a, codes_b):
        if not isinstance(codes, Tensor) or not codes.is_floating_point():
            raise DataError(f"codes must be tensors of real numbers; got {getattr(codes, 'dtype', type(codes))}")
    if codes_a.ndim != 2 or codes_a.shape != codes_b.shape or codes_a.shape[1] < 2:
        raise DataError(
            "codes must be (N, D) with D at least 2, and two views must have the same rows in the same order; "
            f"got {tuple(codes_a.shape)} and {tuple(codes_b.shape)}"
        )
