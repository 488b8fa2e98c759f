"""All that one scoring of some rows tells about them."""

from typing import NamedTuple

from torch import Tensor


class Assignment(NamedTuple):
    """What ``assign`` returns for N rows. A field that a model does not have is None."""

    cluster: Tensor  # (N,) the cluster, the main topic, or the strongest feature and -1 for none
    cluster_id: Tensor | None = None  # (N,) its lasting id
    probability: Tensor | None = None  # (N,) of that cluster, or that topic's share
    log_density: Tensor | None = None  # (N,)
    outlier: Tensor | None = None  # (N,) booleans
    component: Tensor | None = None  # (N,) the likeliest of that cluster's components
    amounts: Tensor | None = None  # (N, K) each topic's share, or how often each feature is used
