"""The methods that earlier releases had on ``Family`` itself. The package calls none of them by these names.

Programs may still call them, and a subclass that overrides one is still obeyed.
"""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

from torch import Tensor

from torchbnp.families.density import Density, ShortlistScorer
from torchbnp.families.sphere import Sphere
from torchbnp.kernels.forms import ScanForm
from torchbnp.kernels.products import Products

_DENSITY_METHODS = {"predictive", "predictor", "predictor_among"}


class _OverriddenDensity(Density):
    """Scores through a subclass's own methods. Only ``forward``, which has to be traceable, is the inherited one."""

    statistics: Tensor

    def __init__(self, family: Any, statistics: Tensor, inherited: Density):
        super().__init__(statistics=statistics)
        self.family = family
        self.inherited = inherited

    def forward(self, rows: Tensor) -> Tensor:
        return self.inherited(rows)

    def scores(self, rows: Tensor) -> Tensor:
        if "predictor" in self.family._overridden:
            return self.family.predictor(self.statistics)(rows)
        return self.family.predictive(rows, self.statistics)

    def shortlisted(self) -> ShortlistScorer:
        if "predictor_among" in self.family._overridden:
            return self.family.predictor_among(self.statistics)
        return super().shortlisted()


def _inherited(density: Density) -> Density:
    while isinstance(density, _OverriddenDensity):
        density = density.inherited
    return density


def obey_overrides(aspect: Any, family: Any) -> None:
    """Put the methods that the class of ``family`` overrides in the place of those of a new ``aspect``."""
    for name in family._overridden:
        if not hasattr(aspect, name):
            continue
        if name == "prior_rows":  # was a property
            aspect.prior_rows = lambda: family.prior_rows
        else:
            setattr(aspect, name, getattr(family, name))


def _call(aspect: Any, name: str, *arguments: Any) -> Any:
    """Call the aspect's own method and not an override, which may be the caller, by way of ``super()``."""
    return getattr(type(aspect), name)(aspect, *arguments)


class ReleasedMethods:
    """A base of ``Family``, in which each old name leads to its present home."""

    _overridden: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls: Any, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        methods = {name: value for name, value in vars(ReleasedMethods).items() if not name.startswith("_")}
        cls._overridden = frozenset(name for name, value in methods.items() if getattr(cls, name) is not value)
        if cls._overridden & _DENSITY_METHODS and "density" not in vars(cls):

            def density(self: Any, statistics: Tensor) -> Density:
                parent: Any = super(cls, self)
                return _OverriddenDensity(self, statistics, _inherited(parent.density(statistics)))

            cls.density = density

    def predictive(self: Any, rows: Tensor, statistics: Tensor) -> Tensor:
        return _inherited(self.density(statistics)).scores(rows)

    def predictor(self: Any, statistics: Tensor) -> Callable[[Tensor], Tensor]:
        density = self.density(statistics)
        if "predictor" in self._overridden:
            density = _inherited(density)
        return density.scores

    def predictor_among(self: Any, statistics: Tensor) -> ShortlistScorer:
        density = self.density(statistics)
        if "predictor_among" in self._overridden:
            density = _inherited(density)
        return density.shortlisted()

    def embed(self: Any, rows: Tensor) -> Tensor:
        return _call(self.geometry(), "embed", rows)

    def first_views(self: Any, rows: Tensor) -> tuple[Tensor, Tensor]:
        return _call(self.geometry(), "first_views", rows)

    def shapes(self: Any, statistics: Tensor) -> tuple[Tensor, Tensor] | None:
        return _call(self.geometry(), "shapes", statistics)

    def places(self: Any, statistics: Tensor) -> Tensor:
        return _call(self.geometry(), "places", statistics)

    def envelopes(self: Any, statistics: Tensor) -> tuple[Tensor, Tensor] | None:
        return _call(self.geometry(), "envelopes", statistics)

    def sphere(self: Any) -> Sphere | None:
        return _call(self.geometry(), "sphere")

    def centers(self: Any, statistics: Tensor) -> tuple[Tensor, Tensor]:
        return _call(self.geometry(), "centers", statistics)

    @property
    def prior_rows(self: Any) -> float:
        return _call(self.splitter(), "prior_rows")

    def mass(self: Any, statistics: Tensor) -> float:
        return _call(self.splitter(), "mass", statistics)

    def propose(self: Any, statistics: Tensor, parts: int, generator: Any) -> Tensor:
        return _call(self.splitter(), "propose", statistics, parts, generator)

    def divide(self: Any, statistics: Tensor, parts: Tensor) -> Tensor:
        return _call(self.splitter(), "divide", statistics, parts)

    def products(self: Any, rows: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products]]:
        return _call(self.kernels(), "products", rows, coefficients)

    def has_plain_features(self: Any, rows: Tensor) -> bool:
        return _call(self.kernels(), "has_plain_features", rows)

    def scan_form(self: Any, rows: Tensor, statistics: Tensor) -> ScanForm | None:
        return _call(self.kernels(), "scan_form", rows, statistics)

    def prior_peak(self: Any) -> float:
        return _call(self.kernels(), "prior_peak")

    def conditional(self: Any, rows: Tensor, statistics: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        return _call(self.imputer(), "conditional", rows, statistics, labels)

    def impute(self: Any, x: Tensor, statistics: Tensor, log_shares: Tensor) -> Tensor:
        return _call(self.imputer(), "impute", x, statistics, log_shares)
