"""The start of a stream that comes in small batches.

The family, its working coordinates and its first prior are set from the first rows, and a handful cannot set them.
So ``partial_fit`` keeps its earliest rows, and starts again from them each time they have grown by half.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp._source import Batch
from torchbnp.clusters.flow import Flow
from torchbnp.clusters.ids import inherit
from torchbnp.distributed.group import Group
from torchbnp.kernels import sparse
from torchbnp.posterior.mixture import Mixture

GROWTH = 1.5
MOST_ROWS = 2048
_SCRAP = 0.01  # of a row


def rows_needed(width: int) -> int:
    return min(max(256, 32 * width), MOST_ROWS)


class EarlyRows(NamedTuple):
    """This rank's rows so far, on the CPU."""

    x: Tensor  # (N, D) float64
    weights: Tensor  # (N,)
    started_with: Tensor  # () the rows of all ranks at the last start

    @classmethod
    def blank(cls) -> "EarlyRows":
        return cls(torch.zeros(0, 0, dtype=torch.float64), torch.zeros(0, dtype=torch.float64), torch.tensor(0))

    def plus(self, batch: Batch | None) -> "EarlyRows":
        if batch is None:
            return self
        x = sparse.stack([block for block in (self.x, batch.x.cpu().double()) if len(block)]).clone()
        return self._replace(x=x, weights=torch.cat([self.weights, batch.weights.cpu()]))


def hand_on_ids(old: Mixture, new: Mixture, x: Tensor, n_old: int, group: Group) -> Flow:
    """Give the components of ``new`` the ids of those of ``old`` that had the same rows, and say where those went.

    Of this rank's (N, D) rows ``x``, ``old`` had learned from the first ``n_old``.
    """
    shared = new.statistics.new_zeros(new.size, old.size)
    if n_old:
        shared = _responsibilities(new, x[:n_old]).T @ _responsibilities(old, x[:n_old])
    shared = group.reduce(shared).cpu()
    ids, next_id = inherit(shared * (shared > 0.5), old.ids.cpu(), int(old.next_id), new.counts.cpu())
    new.ids = ids.to(new.device)
    new.next_id = new.next_id.new_tensor(next_id)

    # Rows have weights, and may have faded, so each new component's count is shared out as its rows are.
    n_rows = torch.zeros_like(new.counts)
    if len(x):
        n_rows = _responsibilities(new, x).sum(0)
    row_weights = (new.counts / group.reduce(n_rows).clamp_min(1e-12)).cpu()
    targets, sources = (shared > _SCRAP).nonzero().T
    return Flow(sources.numpy(), targets.numpy(), (shared[targets, sources] * row_weights[targets]).numpy())


def _responsibilities(posterior: Mixture, x: Tensor) -> Tensor:
    rows = posterior.family.encode(x.to(posterior.device))
    return posterior.log_joint(rows)[:, :-1].softmax(1)
