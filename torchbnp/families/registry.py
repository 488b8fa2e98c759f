"""Families as JSON, for model files and configs."""

import inspect
from collections.abc import Iterator
from typing import Any

from torchbnp.families.base import Family

_INTERNAL = {"Marginalized", "NoColumns"}  # no message suggests these


def _classes(base: Any = Family) -> Iterator[type[Family]]:
    """Every family defined so far that can be instantiated."""
    for subclass in base.__subclasses__():
        if not inspect.isabstract(subclass):
            yield subclass
        yield from _classes(subclass)


def _is_builtin(family: type[Family]) -> bool:
    return family.__module__.startswith("torchbnp.")


def named(name: str, **settings: Any) -> Family:
    """A built-in family by a name such as "diagonal_gaussian"."""
    public = [cls for cls in _classes() if _is_builtin(cls) and not cls.__name__.startswith("_")]
    known = {cls.__name__.lower(): cls for cls in public}
    key = name.replace("_", "").lower()
    if key not in known:
        choices = ", ".join(sorted({cls.__name__ for cls in known.values()} - _INTERNAL))
        raise ValueError(f"unknown likelihood {name!r}; choose 'auto' or one of {choices}")
    return known[key](**settings)


def describe(family: Family) -> dict[str, Any]:
    """The class and the constructor's arguments."""
    return {"class": type(family).__name__, "builtin": _is_builtin(type(family)), "settings": family.settings()}


def rebuild(description: dict[str, Any]) -> Family:
    """The inverse of ``describe``. Nothing is imported: a user's own class must have been defined already."""
    name = description["class"]
    found = [cls for cls in _classes() if cls.__name__ == name and _is_builtin(cls) == description["builtin"]]
    if not found:
        raise ValueError(f"the model uses the family {name}; define or import that class before loading it")
    return found[-1](**description["settings"])
