"""The one way in which this package compiles a function. Import it only when it is needed."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[F], F]:
    """Numba's ``njit`` with these options, cached on disk if Numba has a folder to write to.

    In a read-only install with no writable home there is none, and each process compiles afresh.
    """

    def decorate(function: F) -> F:
        try:
            return cast(F, njit(cache=True, **options)(function))
        except RuntimeError:
            return cast(F, njit(**options)(function))

    return decorate
