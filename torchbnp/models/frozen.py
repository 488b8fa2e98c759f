"""A fitted mixture for serving."""

import torch
from torch import Tensor

from torchbnp.families.fixed_densities import Fixed, frozen
from torchbnp.posterior.mixture import Mixture


class FrozenMixture(Fixed):
    """What ``DPMixture.freeze`` returns. It takes dense tensors of any leading shape, and checks no values."""

    def __init__(self, posterior: Mixture, labels: Tensor, cluster_ids: Tensor):
        super().__init__(seating=posterior.seating(), labels=labels, cluster_ids=cluster_ids)
        self.components = frozen(posterior.family, posterior.with_prior())

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For (..., D) rows: the (...) clusters, the (..., n_clusters) probabilities and the (...) log densities."""
        seating, labels, cluster_ids = self.take("seating", "labels", "cluster_ids")
        joint = self.components(x.to(seating.dtype)) + seating
        shares = joint[..., :-1].softmax(-1)
        probabilities = shares.new_zeros(*shares.shape[:-1], len(cluster_ids)).index_add(-1, labels, shares)
        dtype = torch.float64 if x.dtype == torch.float64 else torch.float32
        return probabilities.argmax(-1), probabilities.to(dtype), joint.logsumexp(-1).to(dtype)
