"""Streaming, distributed variational inference as Campbell, Straub, Fisher and How (2015) give it.

``work`` is a worker's loop, and ``Central.absorb`` is the centre's answer to it.

What we add is elsewhere: moves and forgetting in ``central.py``, matching among thousands in ``matching.py``,
the sizes of minibatches in ``minibatches.py``, and smaller messages in ``messages.py``. ``first_pass.py``
joins these to the ranks and the data.
"""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.inference.variational.learner import Update
from torchbnp.inference.variational.matching import best_assignment, in_order
from torchbnp.inference.variational.messages import Message, select
from torchbnp.kernels.devices import on_host, placed
from torchbnp.posterior.components import Components

_CHUNK_ELEMENTS = 2**22
M = TypeVar("M")


class Link(Protocol):
    """A worker's line to the centre."""

    def latest(self) -> Components:
        """The central posterior, as this worker last heard of it."""

    def send(self, message: Message) -> None:
        """Start a message on its way to ``Central.absorb``."""


def work(minibatches: Iterable[M], infer: Callable[[Components, M], Update], centre: Link) -> None:
    """Figure 1. Workers never wait for each other, so the centre may have moved on when an update arrives."""
    for minibatch in minibatches:
        prior = centre.latest()
        update = infer(prior, minibatch)
        centre.send(address(update, prior))


def address(update: Update, prior: Components) -> Message:
    """An update as a message, which names components by id and says which posterior it was inferred against."""
    positions: Tensor | slice = slice(None)
    if not update.known:
        positions = slice(0)
    elif update.positions is not None:
        positions = update.positions
    found = len(update.new["statistics"]) if update.new else 0
    return Message(
        ids=prior.ids[positions],
        born=prior.born[positions],
        known=update.known,
        new=update.new,
        shared={**(update.shared or {}), "constant": update.constant},
        minibatches=placed(torch.tensor([[update.rows, int(on_host(prior.clock)), found]]), prior.device),
        notes=update.notes or {},
    )


class Central:
    """Applies updates to ``posterior``. ``solver`` None pairs new components by their order, with no matching."""

    def __init__(self, posterior: Components, solver: str | None):
        self.posterior = posterior
        self.matchings = 0
        self._solver = solver

    def absorb(self, message: Message) -> None:
        """Equations 7 and 11. A minibatch sends its own statistics, so no posterior is ever subtracted."""
        posterior = self.posterior
        posterior.clock = posterior.clock + len(message.minibatches)
        posterior.n_seen = posterior.n_seen + message.rows

        # What the worker knew of simply adds up.
        for name, value in message.shared.items():
            setattr(posterior, name, getattr(posterior, name) + value)
        if message.known:
            self._add_known(message)

        # What it found, another worker may have found meanwhile. So the two are matched first.
        start = 0
        for _, clock, found in on_host(message.minibatches).tolist():
            if not found:
                continue
            new = select(message.new, slice(start, start + found))
            start += found
            recent = (posterior.born > clock).nonzero()[:, 0]
            if self._solver is None or not len(recent):
                homes = in_order(recent, torch.arange(found, device=recent.device))
            else:
                homes = self._identify(recent, new, self._solver)
                self.matchings += 1
            self._place(homes, new)

    def _add_known(self, message: Message) -> None:
        self.posterior.add(self.posterior.locate(message.ids), message.known)

    def _identify(self, recent: Tensor, new: Tensors, solver: str) -> Tensor:
        return identify(self.posterior, recent, new["statistics"], new["log_empty"], solver)

    def _place(self, homes: Tensor, values: Tensors) -> Tensor:
        """Add each entry to its home, or at -1 make it a component. Returns the positions of those."""
        housed = (homes >= 0).nonzero()[:, 0]
        self.posterior.add(homes[housed], select(values, housed))
        if len(housed) == len(homes):
            return homes[:0]
        return self.posterior.append(select(values, (homes < 0).nonzero()[:, 0]))


def score_matrix(central: Components, recent: Tensor, statistics: Tensor, log_empty: Tensor) -> Tensor:
    """The block R' of equation 12.

    Rows are the minibatch's M new components and then blanks. Columns are the I central components at the
    positions ``recent`` and then blanks. A component that is paired with a blank stays by itself.
    """
    recent_statistics = central.statistics[recent]
    recent_log_empty = central.log_empty[recent]
    new = len(statistics)
    old = len(recent)
    blank = central.matching_scores(torch.zeros_like(recent_statistics[:1]), log_empty.new_zeros(1))
    scores = blank.repeat(new + old, new + old)
    scores[:new, old:] = central.matching_scores(statistics, log_empty)[:, None]
    scores[new:, :old] = central.matching_scores(recent_statistics, recent_log_empty)
    step = max(1, _CHUNK_ELEMENTS // recent_statistics.numel())
    for chunk in torch.arange(new, device=recent.device).split(step):
        scores[chunk, :old] = central.matching_scores(
            statistics[chunk, None] + recent_statistics,
            log_empty[chunk, None] + recent_log_empty,
        )
    return scores


def identify(central: Components, recent: Tensor, statistics: Tensor, log_empty: Tensor, solver: str) -> Tensor:
    """Equations 13 and 14: the central position of each of the minibatch's new components, or -1 for none."""
    columns = best_assignment(score_matrix(central, recent, statistics, log_empty), solver)
    return in_order(recent, columns[: len(statistics)])
