"""Keeping messages small: updates that are combined, and replies that hold only what has changed.

An update, as ``campbell.address`` makes it, has

- ``ids``, ``born`` and ``known.*``: an entry for each component that took rows, as it was since the clock ``born``
- ``shared.*``: what is added to buffers that belong to no component
- ``minibatches``: the rows, the clock of the prior and the number of components found, for each minibatch in it
- ``new.*``: those components, and any other lists, in the minibatches' order
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbnp._state import Tensors


def section(message: Tensors, prefix: str) -> Tensors:
    return {name.removeprefix(prefix): value for name, value in message.items() if name.startswith(prefix)}


def select(values: Tensors, index: Tensor | slice) -> Tensors:
    return {name: value[index] for name, value in values.items()}


def rows_in(update: Tensors) -> int:
    return sum(rows for rows, _, _ in update["minibatches"].tolist())


def _by_component(name: str) -> bool:
    return name in ("ids", "born") or name.startswith("known.")


def _any_by_row(values: Tensor) -> Tensor:
    return values.any(tuple(range(1, values.ndim))) if values.ndim > 1 else values.bool()


def trimmed(update: Tensors) -> Tensors:
    """Without the entries of components to which it adds nothing."""
    touched = torch.zeros_like(update["ids"], dtype=torch.bool)
    for value in section(update, "known.").values():
        if (touched := touched | _any_by_row(value)).all():
            return update
    return {name: value[touched] if _by_component(name) else value for name, value in update.items()}


def combined(first: Tensors, second: Tensors) -> Tensors:
    """One update that does what these two do. Their new components stay apart, for the centre to match."""
    result, both = {**first, **second}, first.keys() & second.keys()
    alike = all(torch.equal(first[name], second[name]) for name in ("ids", "born"))
    for name in both:
        if name.startswith("shared.") or (alike and name.startswith("known.")):
            result[name] = first[name] + second[name]
        elif not _by_component(name):
            result[name] = torch.cat([first[name], second[name]])
    if not alike:
        ids, born = (torch.cat([first[name], second[name]]) for name in ("ids", "born"))
        span = int(born.max()) + 1
        versions, places = (ids * span + born).unique(return_inverse=True)
        result["ids"], result["born"] = versions // span, versions % span
        for name in (name for name in result if name.startswith("known.")):
            result[name] = result[name].new_zeros(len(versions), *result[name].shape[1:])
            for update, at in zip((first, second), places.split([len(first["ids"]), len(second["ids"])]), strict=True):
                if name in update:
                    result[name].index_add_(0, at, update[name])
    return result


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
    listed = [name for name in tables if name in reply and new[name].shape[1:] == old[name].shape[1:]]
    for name in listed:
        if (changed := changed | _any_by_row(new[name] != (old[name] if unmoved else old[name][sources]))).all():
            return reply
    for name in listed:
        reply[f"changed.{name}"] = reply.pop(name)[changed]
    return {**reply, "sources": sources.masked_fill(changed, -1)}


def with_changes(old: Tensors, reply: Tensors) -> Tensors:
    """The inverse of ``changes``."""
    new = {name: reply.get(name, value) for name, value in old.items()}
    for name, value in section(reply, "changed.").items():
        new[name] = old[name][reply["sources"]].index_put_((reply["sources"] < 0,), value)
    return new
