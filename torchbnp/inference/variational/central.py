"""The central posterior, which takes minibatch updates in any order: section 2.3 of Campbell et al. (2015)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.inference.variational import matching
from torchbnp.inference.variational.learner import Learner, Update
from torchbnp.kernels import draws
from torchbnp.posterior.components import Components

# Central moves are made when the data has grown by a tenth, but after no more than 4,096 rows while it is small, 3% of
# it later on, and 65,536 rows at most. They cost far more than an update, and a mature posterior seldom needs one.
_EARLY_SHARE, _EARLY_ROWS, _LATE_SHARE, _LATE_ROWS = 0.1, 4096, 0.03, 65536
# With forgetting, a component is retired at this share of the count that its last row left: six half-lives later.
_RETIREMENT = 1 / 64


def address(update: Update, posterior: Components, batches: Sequence[Batch]) -> Tensors:
    """An update as a message, which names components by id and says which posterior it was inferred against."""
    return {
        **{f"known.{name}": value for name, value in update.known.items()},
        **{f"new.{name}": value for name, value in update.new.items()},
        **{f"shared.{name}": value for name, value in (update.shared or {}).items()},
        "constant": update.constant,
        "ids": posterior.ids if update.at is None else posterior.ids[update.at],
        "clock": posterior.clock,
        "keys": torch.tensor([batch.key for batch in batches]),
        "rows": torch.tensor(sum(batch.x.shape[0] for batch in batches)),
    }


def _section(message: Tensors, prefix: str) -> Tensors:
    return {name.removeprefix(prefix): value for name, value in message.items() if name.startswith(prefix)}


def _select(values: Tensors, index: Tensor) -> Tensors:
    return {name: value[index] for name, value in values.items()}


class Central:
    """Applies updates to ``posterior``. ``solver`` None pairs new components by their order, with no matching."""

    def __init__(self, posterior: Components, learner: Learner[Any], solver: str | None, half_life: float | None):
        self.posterior, self._learner, self._solver, self._half_life = posterior, learner, solver, half_life
        self.matchings = 0

    def absorb(self, message: Tensors) -> None:
        """Equations 7 and 11. A minibatch sends its own statistics, so no posterior is ever subtracted."""
        posterior, rows = self.posterior, int(message["rows"])
        undisturbed = bool(message["clock"] == posterior.clock) and len(message["ids"]) == posterior.size
        posterior.clock, posterior.n_seen = posterior.clock + 1, posterior.n_seen + rows
        generator = draws.generator(int(posterior.seed), int(posterior.clock))
        if self._half_life is not None:
            posterior.fade(0.5 ** (rows / self._half_life))
        before = posterior.counts
        posterior.constant = posterior.constant + message["constant"]
        for name, value in _section(message, "shared.").items():
            setattr(posterior, name, getattr(posterior, name) + value)
        known, new = _section(message, "known."), _section(message, "new.")
        recent = (posterior.born > message["clock"]).nonzero()[:, 0] if new else posterior.ids
        if known and undisturbed:
            for name, value in known.items():
                setattr(posterior, name, getattr(posterior, name) + value)
        elif known:
            self._absorb_known(known, message["ids"], message["clock"], generator)
        if new:
            self._place(self._identify(recent, new), new, generator)
        if self._half_life is not None:
            self._retire(before, rows)
        seen = min(int(posterior.n_seen), self._half_life or math.inf)
        due = min(_EARLY_SHARE * seen, max(_EARLY_ROWS, _LATE_SHARE * seen), _LATE_ROWS)
        if int(posterior.n_seen - posterior.revised_at) >= due:
            self.revise(generator)

    def revise(self, generator: Generator) -> None:
        if self._learner.mass(self.posterior):
            self._learner.revise(self.posterior, generator)
        self.posterior.revised_at = self.posterior.n_seen

    def _absorb_known(self, known: Tensors, ids: Tensor, clock: Tensor, generator: Generator) -> None:
        posterior = self.posterior
        at = posterior.locate(ids)
        intact = (at >= 0) & (posterior.born[at] <= clock)
        posterior.add(at[intact], _select(known, intact))
        stray = ~intact & (known["statistics"][:, 0] > 0)
        if stray.any():
            self._place(*self._learner.place_strays(posterior, _select(known, stray)), generator)

    def _identify(self, recent: Tensor, new: Tensors) -> Tensor:
        if self._solver is None or not len(recent):
            return matching.in_order(recent, torch.arange(len(new["statistics"]), device=recent.device))
        self.matchings += 1
        return matching.identify(self.posterior, recent, new["statistics"], new["log_empty"], self._solver)

    def _place(self, homes: Tensor, values: Tensors, generator: Generator) -> None:
        housed = homes >= 0
        self.posterior.add(homes[housed], _select(values, housed))
        if not housed.all():
            self._learner.welcome(self.posterior, self.posterior.append(_select(values, ~housed)), generator)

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
