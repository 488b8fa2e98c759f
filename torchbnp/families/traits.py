"""What a model may ask about its likelihood, which is a family or the name "auto"."""

from typing import TypeGuard

from torchbnp.families.base import Family
from torchbnp.families.continuous import Continuous
from torchbnp.families.linear_poisson import LinearPoisson
from torchbnp.families.multinomial import Multinomial
from torchbnp.families.wrapper import Wrapper


def reads_counts(likelihood: Family | str) -> bool:
    """Whether files are to be read as counts."""
    return isinstance(likelihood, Multinomial | LinearPoisson)


def models_words(likelihood: Family | str) -> TypeGuard[Multinomial]:
    """Whether rows are documents and columns are words, to which ``widen`` can add."""
    return isinstance(likelihood, Multinomial)


def learns_units(likelihood: Family | str) -> bool:
    """Whether the first rows set the columns' units and the prior's scale, which a wild row would spoil."""
    if isinstance(likelihood, str):
        return True
    return isinstance(likelihood, Continuous | Wrapper) and likelihood.learns_scale


def require_kind(likelihood: Family | str, kind: type[Family], model: str) -> Family:
    """Return the likelihood of a ``model`` that works with one ``kind`` only, and refuse any other."""
    if not isinstance(likelihood, kind):
        raise ValueError(f"the likelihood of {model} must be a {kind.__name__}; got {likelihood!r}")
    return likelihood
