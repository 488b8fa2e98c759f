"""Streaming, distributed variational inference as Campbell, Straub, Fisher and How (2015) give it.

Each worker repeats figure 1: it takes the central posterior, infers a minibatch's posterior with that as the prior
(``Learner.infer``), and sends the result (``address``). ``Central`` takes such updates in any order. Components that
the worker knew simply add up. Those that it found may have been found by others meanwhile, and are matched first.

What we add is elsewhere: moves and forgetting in ``central.py``, matching among thousands in ``matching.py``, the sizes
of minibatches in ``minibatches.py``, and smaller messages in ``messages.py``. ``engine.py`` runs it all.
"""

import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.inference.variational.learner import Update
from torchbnp.inference.variational.matching import best_assignment, in_order
from torchbnp.inference.variational.messages import section, select
from torchbnp.posterior.components import Components

_CHUNK_ELEMENTS = 2**22


def address(update: Update, posterior: Components, rows: int) -> Tensors:
    """An update as a message, which names components by id and says which posterior it was inferred against."""
    at = slice(0) if not update.known else slice(None) if update.at is None else update.at
    found = len(update.new["statistics"]) if update.new else 0
    return {
        **{f"known.{name}": value for name, value in update.known.items()},
        **{f"new.{name}": value for name, value in update.new.items()},
        **{f"shared.{name}": value for name, value in (update.shared or {}).items()},
        "shared.constant": update.constant,
        "ids": posterior.ids[at],
        "born": posterior.born[at],
        "minibatches": posterior.ids.new_tensor([[rows, int(posterior.clock), found]]),
    }


class Central:
    """Applies updates to ``posterior``. ``solver`` None pairs new components by their order, with no matching."""

    def __init__(self, posterior: Components, solver: str | None):
        self.posterior, self._solver = posterior, solver
        self.matchings = 0

    def absorb(self, message: Tensors) -> None:
        """Equations 7 and 11. A minibatch sends its own statistics, so no posterior is ever subtracted."""
        posterior, (rows, clocks, found) = self.posterior, message["minibatches"].T.tolist()
        posterior.clock, posterior.n_seen = posterior.clock + len(rows), posterior.n_seen + sum(rows)
        for name, value in section(message, "shared.").items():
            setattr(posterior, name, getattr(posterior, name) + value)
        if known := section(message, "known."):
            self._add_known(known, message["ids"], message["born"])
        start = 0
        for clock, count in zip(clocks, found, strict=True):
            if count:
                new, start = select(section(message, "new."), slice(start, start + count)), start + count
                recent = (posterior.born > clock).nonzero()[:, 0]  # what the worker could not know of
                if self._solver is None or not len(recent):
                    homes = in_order(recent, torch.arange(count, device=recent.device))
                else:
                    homes, self.matchings = self._identify(recent, new, self._solver), self.matchings + 1
                self._place(homes, new)

    def _add_known(self, known: Tensors, ids: Tensor, born: Tensor) -> None:
        self.posterior.add(self.posterior.locate(ids), known)

    def _identify(self, recent: Tensor, new: Tensors, solver: str) -> Tensor:
        return identify(self.posterior, recent, new["statistics"], new["log_empty"], solver)

    def _place(self, homes: Tensor, values: Tensors) -> Tensor:
        """Add each entry to its home, or at -1 make it a component. Returns the positions of those."""
        housed = homes >= 0
        self.posterior.add(homes[housed], select(values, housed))
        return homes[:0] if housed.all() else self.posterior.append(select(values, ~housed))


def score_matrix(central: Components, recent: Tensor, statistics: Tensor, log_empty: Tensor) -> Tensor:
    """The block R' of equation 12.

    Rows are the minibatch's M new components and then blanks. Columns are the I central components at the
    positions ``recent`` and then blanks. A component that is paired with a blank stays by itself.
    """
    theirs, their_empty = central.statistics[recent], central.log_empty[recent]
    new, old = len(statistics), len(theirs)
    scores = central.matching_scores(torch.zeros_like(theirs[:1]), log_empty.new_zeros(1)).repeat(new + old, new + old)
    scores[:new, old:] = central.matching_scores(statistics, log_empty)[:, None]
    scores[new:, :old] = central.matching_scores(theirs, their_empty)
    for chunk in torch.arange(new, device=recent.device).split(max(1, _CHUNK_ELEMENTS // theirs.numel())):
        joined = statistics[chunk, None] + theirs, log_empty[chunk, None] + their_empty
        scores[chunk, :old] = central.matching_scores(*joined)
    return scores


def identify(central: Components, recent: Tensor, statistics: Tensor, log_empty: Tensor, solver: str) -> Tensor:
    """Equations 13 and 14: the central position of each of the minibatch's new components, or -1 for none."""
    columns = best_assignment(score_matrix(central, recent, statistics, log_empty), solver)[: len(statistics)]
    return in_order(recent, columns)
