"""The one way in which this package compiles a function. Import it only when it is needed."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def _recompile_if_damaged(cache: Any) -> None:
    """A full disk or a killed process can leave a cache file empty or cut short, which Numba never mends."""
    load = cache.load_overload

    def load_or_forget(*args: Any) -> Any:
        try:
            return load(*args)
        except Exception:  # what damaged bytes raise cannot be listed
            try:
                cache.flush()
            except OSError:
                cache.disable()
            return None

    cache.load_overload = load_or_forget


def compiled(**options: Any) -> Callable[[F], F]:
    """Numba's ``njit`` with these options, cached on disk if Numba has a folder to write to.

    In a read-only install with no writable home there is none, and each process compiles afresh.
    """

    options.setdefault("nogil", True)  # so that the thread which enforces a signal can run meanwhile

    def decorate(function: F) -> F:
        try:
            dispatcher = njit(cache=True, **options)(function)
        except RuntimeError:
            return cast(F, njit(**options)(function))
        if hasattr(dispatcher, "_cache"):  # not under NUMBA_DISABLE_JIT
            _recompile_if_damaged(dispatcher._cache)
        return cast(F, dispatcher)

    return decorate
