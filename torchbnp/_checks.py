"""Checks of arguments, with messages that name the argument."""

import functools
import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor


def warn(message: str) -> None:
    """Warn at the line that called into this package, so that a loop hears it once."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("torchbnp."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def positive(name: str, value: object) -> float:
    """Return ``value`` as a float, or refuse it unless it is finite and above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number; got {value!r}")
    return float(value)


def whole(name: str, value: object, least: int = 1) -> int:
    """Return ``value`` as an int, or refuse it unless it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}")
    return int(value)


def flag(name: str, value: object) -> bool:
    """Return ``value``, or refuse it unless it is a bool."""
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false; got {value!r}")
    return value


def array(name: str, value: Any, *, positive: bool = False) -> Any:
    """A finite number or array as plain floats in lists, which JSON can hold. None stays None."""
    if value is None:
        return None
    try:
        values = np.asarray(value.detach().cpu().double() if isinstance(value, Tensor) else value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or an array of numbers; got {value!r}") from error
    if not np.isfinite(values).all() or (positive and (values <= 0).any()):
        raise ValueError(f"{name} must be finite and positive" if positive else f"{name} must be finite")
    return values.tolist()


def per_column(name: str, value: Any, x: Tensor) -> Tensor:
    """A number or a list as one float64 value for each column of (N, D) ``x``."""
    values = torch.tensor(value, dtype=torch.float64, device=x.device)
    if values.shape not in ((), (x.shape[1],)):
        raise ValueError(f"{name} has shape {tuple(values.shape)}, but the data has {x.shape[1]} columns")
    return values.expand(x.shape[1]).clone()


def _container_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control group and of those above it, in either version of cgroups."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                mount = "memory" if controllers else ""
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                innermost = Path(path.lstrip("/"))
                # A container may see only its own part of the tree, at the mount itself.
                for folder in (innermost, *innermost.parents):
                    with suppress(OSError, ValueError):  # no such level, or "max"
                        yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


@functools.cache
def total_memory(root: Path = Path("/")) -> int:
    """The bytes of memory that the machine has, or that a container or a batch job allows if that is less."""
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**34
    return min([machine, *_container_limits(root)])


def require_memory(needed: float, what: str, advice: str) -> None:
    """Refuse work that would take more than half of the memory that this process may use."""
    total = total_memory()
    if needed > total / 2:
        sizes = f"about {needed / 2**30:,.1f} GiB of memory, and this process may use {total / 2**30:,.1f} GiB"
        raise ValueError(f"{what} would need {sizes}; {advice}")
