"""What we add to the central update of ``campbell.py``: moves, updates that a move has overtaken, and forgetting."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.inference.variational import matching
from torchbnp.inference.variational.campbell import Central
from torchbnp.inference.variational.learner import Learner
from torchbnp.inference.variational.messages import Message, select
from torchbnp.kernels import draws
from torchbnp.kernels.devices import on_host
from torchbnp.posterior.components import Components

# Central moves cost far more than an update, and a mature posterior seldom needs one. They are made when
# the data has grown by a share of itself, or by a number of rows if that is less.
_EARLY_SHARE = 0.2
_EARLY_ROWS = 8192
_LATE_SHARE = 0.03
_LATE_ROWS = 65536
# With forgetting, a component is retired at this share of the count that its last row left: six half-lives later.
_RETIREMENT = 1 / 64
_MATCHED_IN_FULL = 256  # components on both sides together, up to which every pair is scored


class RevisingCentral(Central):
    """A central posterior whose components also split, merge and fade. At least ``rest`` rows lie between its moves."""

    def __init__(
        self,
        posterior: Components,
        learner: Learner[Any],
        solver: str | None,
        half_life: float | None,
        rest: int = 0,
    ):
        super().__init__(posterior, solver)
        self._learner = learner
        self._half_life = half_life
        self._rest = rest

    def absorb(self, message: Message) -> None:
        posterior = self.posterior
        self._generator = draws.generator(int(on_host(posterior.seed)), int(on_host(posterior.clock)) + 1)
        if self._half_life is None:
            super().absorb(message)
        else:
            posterior.fade(0.5 ** (message.rows / self._half_life))
            before = posterior.counts
            super().absorb(message)
            self._retire(before, message.rows)
        if self._moves_are_due():
            if self._learner.mass(posterior):
                self._learner.revise(posterior, self._generator)
            posterior.revised_at = posterior.n_seen

    def _moves_are_due(self) -> bool:
        posterior = self.posterior
        n_seen = int(on_host(posterior.n_seen))
        seen = min(n_seen, self._half_life or math.inf)
        interval = min(_EARLY_SHARE * seen, max(_EARLY_ROWS, _LATE_SHARE * seen), _LATE_ROWS)
        return n_seen - int(on_host(posterior.revised_at)) >= max(interval, min(self._rest, seen))

    def _add_known(self, message: Message) -> None:
        posterior = self.posterior
        known = message.known
        names_all = len(message.ids) == posterior.size
        if names_all and torch.equal(message.ids, posterior.ids) and torch.equal(message.born, posterior.born):
            for name, value in known.items():
                setattr(posterior, name, getattr(posterior, name) + value)
            return
        positions = posterior.locate(message.ids)
        intact = (positions >= 0) & (posterior.born[positions] == message.born)
        entries = intact.nonzero()[:, 0]
        posterior.add(positions[entries], select(known, entries))
        if len(entries) == len(intact):
            return
        stale = ~intact & (known["statistics"][:, 0] > 0)
        if stale.any():
            self._place(*self._learner.place_stale(posterior, select(known, stale)))

    def _identify(self, recent: Tensor, new: Tensors, solver: str) -> Tensor:
        statistics = new["statistics"]
        if len(recent) + len(statistics) <= _MATCHED_IN_FULL:
            return super()._identify(recent, new, solver)
        candidates = self._learner.candidates(self.posterior, recent, statistics)
        return matching.identify_sparsely(self.posterior, recent, candidates, statistics, new["log_empty"])

    def _place(self, homes: Tensor, values: Tensors) -> Tensor:
        added = super()._place(homes, values)
        if len(added):
            self._learner.initialize(self.posterior, added, self._generator)
        return added

    def _retire(self, before: Tensor, rows: int) -> None:
        """Drop the components whose rows have stopped. ``before`` is their counts without this update's ``rows``."""
        posterior = self.posterior
        gained = posterior.counts - torch.nn.functional.pad(before, (0, posterior.size - len(before)))
        # Scraps of other components' rows are no sign of life: it takes half of a row of the usual weight.
        fed = gained * rows > gained.sum() / 2
        posterior.peak = torch.where(fed, posterior.counts, torch.maximum(posterior.peak, posterior.counts))
        alive = posterior.counts > _RETIREMENT * posterior.peak
        if alive.any() and not alive.all():
            posterior.keep(alive)
