"""A fitted mixture for serving."""

import torch
from torch import Tensor

from torchbnp.families.freezing import AtLeastSingle, FrozenDensity
from torchbnp.models.unit_rows import unit_rows
from torchbnp.posterior.mixture import Mixture
from torchbnp.posterior.tempering import Tempering


class FrozenMixture(AtLeastSingle):
    """What ``DPMixture.freeze`` returns. It takes dense tensors of any leading shape, and checks no values."""

    seating: Tensor  # (K + 1,) the log weight of each component, and last of a new one
    labels: Tensor  # (K,) each component's cluster
    cluster_ids: Tensor  # (n_clusters,)
    cluster_names: list[str | None]  # set by ``freeze``

    def __init__(self, posterior: Mixture, labels: Tensor, cluster_ids: Tensor, tempering: Tempering, metric: str):
        super().__init__()
        self._tempering = tempering
        self._metric = metric
        self.register_buffer("seating", posterior.seating().clone())
        self.register_buffer("labels", labels.clone())
        self.register_buffer("cluster_ids", cluster_ids.clone())
        self.components = FrozenDensity(posterior.family, posterior.with_prior())

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For (..., D) rows: the (...) clusters, the (..., n_clusters) probabilities and the (...) log densities."""
        rows = unit_rows(x) if self._metric == "cosine" else x
        joint = self.components(rows.to(self.seating.dtype)) + self.seating
        shares, groups = self._tempering.votes(joint, self.labels.expand(*joint.shape[:-1], -1))
        probabilities = shares.new_zeros(*shares.shape[:-1], len(self.cluster_ids))
        probabilities = probabilities.scatter_add(-1, groups, shares)
        dtype = torch.float64 if x.dtype == torch.float64 else torch.float32
        return probabilities.argmax(-1), probabilities.to(dtype), joint.logsumexp(-1).to(dtype)
