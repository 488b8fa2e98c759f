"""Families as JSON, for model files and configs."""

import inspect
from collections.abc import Iterator
from typing import Any

from torchbnp.families.base import Family


def _classes(base: type[Family]) -> Iterator[type[Family]]:
    for subclass in base.__subclasses__():
        if not inspect.isabstract(subclass):
            yield subclass
        yield from _classes(subclass)


def _is_builtin(family: type[Family]) -> bool:
    return family.__module__.startswith("torchbnp.")


def named(name: str, **settings: Any) -> Family:
    """A built-in family by a name such as "diagonal_gaussian"."""
    known = {c.__name__.lower(): c for c in _classes(Family) if _is_builtin(c) and c.__name__[0] != "_"}  # type: ignore[type-abstract]
    if (key := name.replace("_", "").lower()) not in known:
        choices = ", ".join(sorted(c.__name__ for c in known.values()))
        raise ValueError(f"unknown likelihood {name!r}; choose 'auto' or one of {choices}")
    return known[key](**settings)


def describe(family: Family) -> dict[str, Any]:
    """The class and the constructor's arguments."""
    return {"class": type(family).__name__, "builtin": _is_builtin(type(family)), "settings": family.settings()}


def rebuild(description: dict[str, Any]) -> Family:
    """The inverse of ``describe``. Nothing is imported: a user's own class must have been defined already."""
    wanted = description["class"], description["builtin"]
    found = [c for c in _classes(Family) if (c.__name__, _is_builtin(c)) == wanted]  # type: ignore[type-abstract]
    if not found:
        raise ValueError(f"the model uses the family {wanted[0]}; define or import that class before loading it")
    return found[-1](**description["settings"])
