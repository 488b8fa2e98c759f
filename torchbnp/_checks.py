"""Checks of scalar arguments, with messages that name the argument."""

import math
from numbers import Integral, Real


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
