"""What the two ways of learning a mixture share: by splits in ``learner.py``, and from the bottom up in ``fine.py``."""

from abc import abstractmethod

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.inference.variational.learner import Learner
from torchbnp.inference.variational.mixture import moves
from torchbnp.kernels import sparse
from torchbnp.posterior.mixture import Mixture

_HELD_OUT_ROWS, _HELD_OUT_SCORES = 512, 2**20


def encode(posterior: Mixture, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """The rows that have weight, their weights, and their share of the bound's constant."""
    x, weights = batch.x, batch.weights
    if not weights.all():
        kept = weights.nonzero()[:, 0]
        x, weights = sparse.take(x, kept), weights[kept]
    rows = posterior.family.encode(x.to(posterior.device))
    weights = weights.to(posterior.device) / posterior.copies
    return rows, weights, posterior.family.log_base(rows) @ weights


class BaseLearner(Learner[Mixture]):
    def prepare(self, posterior: Mixture) -> None:
        if posterior.parts.shape[1] != posterior.n_parts:  # left by another algorithm, or by an earlier release
            posterior.restart_trials(torch.Generator())

    def held_out(self, posterior: Mixture, batch: Batch, generator: Generator) -> float:
        some = batch.rows(slice(min(_HELD_OUT_ROWS, max(64, _HELD_OUT_SCORES // posterior.size))))
        rows, weights, _ = encode(posterior, some)
        return float(posterior.log_joint(rows).logsumexp(1) @ weights / weights.sum())

    def replace(self, posterior: Mixture, totals: Tensors, floor: float, generator: Generator) -> None:
        before = posterior.snapshot()
        moves.take_sums(posterior, totals)
        posterior.adapt_prior()
        unmoved = posterior.snapshot()
        self._move(posterior, totals, generator)
        # Moves are judged one by one and scores are rounded, so the whole is checked: the bound must not fall.
        if posterior.elbo() < floor:
            posterior.restore(unmoved)
            if posterior.elbo() < floor:
                posterior.restore({**before, "proposals": unmoved["proposals"]})

    @abstractmethod
    def _move(self, posterior: Mixture, totals: Tensors, generator: Generator) -> None:
        """Make the moves that a sweep of all rows supports."""
