"""What the learners of both engines share."""

from abc import abstractmethod
from typing import NamedTuple

from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.inference.variational.learner import Learner
from torchbnp.kernels import sparse, threads
from torchbnp.posterior.mixture import Mixture

_FEWEST_HELD_OUT_ROWS = 64
_MOST_HELD_OUT_ROWS = 512
_HELD_OUT_SCORES = 2**20


class Encoded(NamedTuple):
    """The N rows of a batch that have weight."""

    rows: Tensor  # (N, any) as the family encodes them
    weights: Tensor  # (N,)
    constant: Tensor  # () their share of the bound that no component touches


def encode(posterior: Mixture, batch: Batch) -> Encoded:
    x = batch.x
    weights = batch.weights
    if not weights.all():
        kept = weights.nonzero()[:, 0]
        x = sparse.take(x, kept)
        weights = weights[kept]
    x = x.to(posterior.device)
    rows = threads.by_rows(posterior.family.encode, x)
    weights = weights.to(posterior.device) / posterior.copies
    return Encoded(rows, weights, posterior.family.log_base(rows) @ weights)


class MixtureLearner(Learner[Mixture]):
    def held_out(self, posterior: Mixture, batch: Batch, generator: Generator) -> float:
        count = max(_FEWEST_HELD_OUT_ROWS, _HELD_OUT_SCORES // posterior.size)
        count = min(_MOST_HELD_OUT_ROWS, count)
        rows, weights, _ = encode(posterior, batch.rows(slice(count)))
        return float(posterior.log_joint(rows).logsumexp(1) @ weights / weights.sum())

    def replace(self, posterior: Mixture, totals: Tensors, floor: float, generator: Generator) -> None:
        before = posterior.snapshot()
        posterior.take_sums(totals)
        posterior.adapt_prior()
        unmoved = posterior.snapshot()
        self._move(posterior, totals, generator)
        # Moves are judged one by one and scores are rounded, so the whole is checked too.
        if posterior.elbo() < floor:
            posterior.restore(unmoved)
            if posterior.elbo() < floor:
                posterior.restore({**before, "proposals": unmoved["proposals"]})

    @abstractmethod
    def _move(self, posterior: Mixture, totals: Tensors, generator: Generator) -> None:
        """Make the moves that a sweep of all rows supports."""
