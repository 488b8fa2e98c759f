"""What a worker sends to the centre, and how messages and replies are kept small."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.kernels.devices import on_host

_SECTIONS = ("known", "new", "shared", "notes")


def select(values: Tensors, index: Tensor | slice) -> Tensors:
    """The same entries of each tensor."""
    return {name: value[index] for name, value in values.items()}


class Message(NamedTuple):
    """The updates of B minibatches, addressed to the centre. They changed M components that the worker knew."""

    ids: Tensor  # (M,)
    born: Tensor  # (M,) the clock when each last split, which shows whether it still is what it was
    known: Tensors  # what to add to those components' buffers
    new: Tensors  # the buffers of the components that were found, in the minibatches' order
    shared: Tensors  # what to add to the buffers that belong to no component
    minibatches: Tensor  # (B, 3) each one's rows, the clock of its prior, and how many components it found
    notes: Tensors  # lists for rank 0's records, which the posterior does not need

    @property
    def rows(self) -> int:
        return sum(rows for rows, _, _ in on_host(self.minibatches).tolist())

    def pack(self) -> Tensors:
        """As named tensors, which is all that ranks exchange."""
        tensors = {"ids": self.ids, "born": self.born, "minibatches": self.minibatches}
        for section in _SECTIONS:
            tensors.update({f"{section}.{name}": value for name, value in getattr(self, section).items()})
        return tensors

    @classmethod
    def unpack(cls, tensors: Tensors) -> "Message":
        known, new, shared, notes = (_section(tensors, section) for section in _SECTIONS)
        return cls(tensors["ids"], tensors["born"], known, new, shared, tensors["minibatches"], notes)

    def trimmed(self) -> "Message":
        """Without the entries of components to which it adds nothing."""
        touched = torch.zeros_like(self.ids, dtype=torch.bool)
        for value in self.known.values():
            touched = touched | _any_by_row(value)
            if touched.all():
                return self
        return self._replace(ids=self.ids[touched], born=self.born[touched], known=select(self.known, touched))

    def then(self, later: "Message") -> "Message":
        """One message that does what these two do. Their new components stay apart, for the centre to match."""
        if torch.equal(self.ids, later.ids) and torch.equal(self.born, later.born):
            ids = self.ids
            born = self.born
            known = _added(self.known, later.known)
        else:
            ids, born, known = _known_in_either(self, later)
        return Message(
            ids,
            born,
            known,
            _concatenated(self.new, later.new),
            _added(self.shared, later.shared),
            torch.cat([self.minibatches, later.minibatches]),
            _concatenated(self.notes, later.notes),
        )


def _section(tensors: Tensors, section: str) -> Tensors:
    prefix = f"{section}."
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}


def _any_by_row(values: Tensor) -> Tensor:
    return values.any(tuple(range(1, values.ndim))) if values.ndim > 1 else values.bool()


def _added(first: Tensors, second: Tensors) -> Tensors:
    in_both = {name: first[name] + second[name] for name in first.keys() & second.keys()}
    return {**first, **second, **in_both}


def _concatenated(first: Tensors, second: Tensors) -> Tensors:
    in_both = {name: torch.cat([first[name], second[name]]) for name in first.keys() & second.keys()}
    return {**first, **second, **in_both}


def _known_in_either(first: Message, second: Message) -> tuple[Tensor, Tensor, Tensors]:
    """The ids, births and sums of two messages. A component has an entry from before a split, and one from after."""
    born = torch.cat([first.born, second.born])
    span = int(born.max()) + 1
    versions, places = (torch.cat([first.ids, second.ids]) * span + born).unique(return_inverse=True)
    known: Tensors = {}
    for message, positions in zip((first, second), places.split([len(first.ids), len(second.ids)]), strict=True):
        for name, value in message.known.items():
            if name not in known:
                known[name] = value.new_zeros(len(versions), *value.shape[1:])
            known[name].index_add_(0, positions, value)
    return versions // span, versions % span, known


def changes(old: Tensors, new: Tensors, tables: Sequence[str]) -> Tensors:
    """What turns one snapshot of a posterior into a later one. ``tables`` have an entry for each component."""
    # Buffers are never written in place, so one that is the same object has not changed.
    reply = {name: value for name, value in new.items() if value is not old[name]}
    if not len(old["ids"]) or not any(name in reply for name in tables):
        return reply
    ordered, order = old["ids"].sort()
    sources = order[torch.searchsorted(ordered, new["ids"]).clamp_(max=len(order) - 1)]
    unmoved = torch.equal(old["ids"], new["ids"])
    changed = torch.zeros_like(sources, dtype=torch.bool)
    comparable = [name for name in tables if name in reply and new[name].shape[1:] == old[name].shape[1:]]
    for name in comparable:
        before = old[name] if unmoved else old[name][sources]
        changed = changed | _any_by_row(new[name] != before)
        if changed.all():
            return reply
    for name in comparable:
        reply[f"changed.{name}"] = reply.pop(name)[changed]
    return {**reply, "sources": sources.masked_fill(changed, -1)}


def with_changes(old: Tensors, reply: Tensors) -> Tensors:
    """The inverse of ``changes``."""
    new = {name: reply.get(name, value) for name, value in old.items()}
    for name, value in _section(reply, "changed").items():
        new[name] = old[name][reply["sources"]].index_put_((reply["sources"] < 0,), value)
    return new
