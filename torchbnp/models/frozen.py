"""A fitted mixture for serving."""

import torch
from torch import Tensor

from torchbnp.families.freezing import AtLeastSingle, FrozenDensity
from torchbnp.posterior.mixture import Mixture


class FrozenMixture(AtLeastSingle):
    """What ``DPMixture.freeze`` returns. It takes dense tensors of any leading shape, and checks no values."""

    seating: Tensor  # (K + 1,) the log weight of each component, and last of a new one
    labels: Tensor  # (K,) each component's cluster
    cluster_ids: Tensor  # (n_clusters,)

    def __init__(self, posterior: Mixture, labels: Tensor, cluster_ids: Tensor):
        super().__init__()
        self.register_buffer("seating", posterior.seating().clone())
        self.register_buffer("labels", labels.clone())
        self.register_buffer("cluster_ids", cluster_ids.clone())
        self.components = FrozenDensity(posterior.family, posterior.with_prior())

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For (..., D) rows: the (...) clusters, the (..., n_clusters) probabilities and the (...) log densities."""
        joint = self.components(x.to(self.seating.dtype)) + self.seating
        shares = joint[..., :-1].softmax(-1)
        probabilities = shares.new_zeros(*shares.shape[:-1], len(self.cluster_ids))
        probabilities = probabilities.index_add(-1, self.labels, shares)
        dtype = torch.float64 if x.dtype == torch.float64 else torch.float32
        return probabilities.argmax(-1), probabilities.to(dtype), joint.logsumexp(-1).to(dtype)
