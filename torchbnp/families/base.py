"""What every algorithm needs from a conjugate exponential family."""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp._state import Stateful
from torchbnp.errors import DataError
from torchbnp.families.aspects import Geometry, Imputer, Kernels, Splitter
from torchbnp.families.density import Density, NormalizerRatio
from torchbnp.families.released import ReleasedMethods
from torchbnp.kernels import sparse


class Sample(NamedTuple):
    """This rank's first rows, from which a family sets what its user left out."""

    x: Tensor  # (N, D) float64, dense or CSR. N can be 0 on some ranks.
    weights: Tensor  # (N,)
    total: Callable[[Tensor], Tensor]  # sums a tensor over all ranks; every rank must make the same calls
    expected_rows: float  # how many rows the whole fit will see, as far as that is known
    categories: tuple[int, ...] = ()  # for each column its number of codes, or 0 if it holds numbers; empty if all do

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean, over all ranks, of (N, F) ``values``: (F,)."""
        return self.total((self.weights[None] @ values)[0]) / self.total(self.weights.sum())


class Family(ReleasedMethods, Stateful, ABC):
    """A likelihood with its conjugate prior.

    The likelihood is ``log p(x | theta) = features(x) @ coefficients(theta) + log_base(x)``, where the first of
    the S features is the constant 1. A posterior is named by its *statistics*, the weighted sum of its rows'
    features, so the first statistic is the count and zeros name the prior. The family holds only the prior.

    A subclass writes the abstract methods. The others have general forms, which it may replace with faster or
    better ones. It keeps its constructor's arguments as attributes, and all that it learns in buffers (see
    ``declare``), which it replaces and never changes in place.
    """

    accepts_sparse: ClassVar[bool] = False
    adds_up: ClassVar[bool] = False  # a likelihood of the feature models, whose rows are sums of components
    _is_frozen = False  # in a copy for serving, whose ``encode`` and ``log_base`` must not branch on their dense data

    @property
    def _title(self) -> str:
        """What messages call it."""
        return type(self).__name__

    # Rows

    def invalid(self, values: Tensor) -> tuple[Tensor, str] | None:
        """A mask of the finite ``values`` outside the support, and what is wanted; None if all numbers will do."""
        return None

    def check(self, x: Tensor, first_row: int = 0) -> None:
        """Refuse (N, D) data outside the support, naming the row, counted from ``first_row``."""
        name = self._title
        if sparse.is_sparse(x) and not self.accepts_sparse:
            raise DataError(
                f"{name} needs dense rows; for sparse data use Multinomial or Bernoulli "
                "(model.likelihood=multinomial), or for topics the HDP (model=hdp), or make it dense"
            )
        found = self.invalid(x.values() if sparse.is_sparse(x) else x)
        if found is None:
            return
        mask, wanted = found
        if mask.any():
            row, column, value = sparse.first_marked(x, mask)
            raise DataError(f"row {first_row + row}, column {column} is {value:g}, but {name} needs {wanted}")

    def encode(self, x: Tensor) -> Tensor:
        """Turn (N, D) data into the float64 *rows* that the other methods take."""
        return x.double()

    @abstractmethod
    def features(self, rows: Tensor) -> Tensor:
        """The sufficient statistics of each row: (N, D) to (N, S), in the rows' dtype."""

    def log_base(self, rows: Tensor) -> Tensor:
        """The part of each row's log density that no parameter touches: (N,)."""
        return torch.zeros(rows.shape[0], dtype=rows.dtype, device=rows.device)

    # Posteriors

    @abstractmethod
    def log_normalizer(self, statistics: Tensor) -> Tensor:
        """A(prior + statistics), up to a constant: (..., S) to (...)."""

    def log_evidence(self, statistics: Tensor) -> Tensor:
        """The log marginal likelihood of each component's rows, less their ``log_base``: (..., S) to (...)."""
        flat = statistics.reshape(-1, statistics.shape[-1])
        prior = flat.new_zeros(1, flat.shape[1])
        values = self.log_normalizer(torch.cat([prior, flat]))
        return (values[1:] - values[0]).view(statistics.shape[:-1])

    def expected(self, statistics: Tensor) -> Tensor:
        """The posterior means of the coefficients, which are the log normaliser's gradient: (..., S)."""
        return torch.func.grad(lambda values: self.log_normalizer(values).sum())(statistics)

    @abstractmethod
    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        """The coefficients of parameters drawn from each posterior: (K, S) to (K, S)."""

    def density(self, statistics: Tensor) -> Density:
        """The posterior predictive densities of the components with these (K, S) statistics."""
        return NormalizerRatio(self, statistics)

    @abstractmethod
    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        """For each of the (N,) labels, a row from that component's posterior predictive: (N, D)."""

    @abstractmethod
    def means(self, statistics: Tensor) -> Tensor:
        """Each component's mean row, in the data's units: (K, D)."""

    def covariances(self, statistics: Tensor) -> Tensor:
        """Each component's covariance, in the data's units: (K, D, D)."""
        raise ValueError(f"{self._title} components have no covariances")

    def variances(self, statistics: Tensor) -> Tensor:
        """The diagonals of the covariances: (K, D)."""
        return self.covariances(statistics).diagonal(dim1=1, dim2=2)

    # The prior

    @abstractmethod
    def calibrate(self, sample: Sample) -> None:
        """Set the buffers for data like ``sample``. All ranks must arrive at the same values."""

    def adapt(self, statistics: Tensor) -> None:
        """Move the prior's free values toward those that best explain the (K, S) components (empirical Bayes)."""

    def resample_prior(self, statistics: Tensor, overall: Tensor, generator: Generator) -> None:
        """A Markov step of the prior's free values that keeps their posterior, given the (K, S) components.

        The hyperprior may take its place and units from ``overall``, the (S,) statistics of all rows.
        """

    @property
    def adapts(self) -> bool:
        """Whether ``adapt`` may change anything."""
        return type(self).adapt is not Family.adapt

    @property
    def learns_scale(self) -> bool:
        """Whether ``adapt`` has to learn the components' size, which single rows cannot show."""
        return False

    @property
    def has_hyperprior(self) -> bool:
        """Whether ``resample_prior`` covers what ``adapt`` learns. If not, samplers adapt during burn-in, then stop."""
        return type(self).resample_prior is not Family.resample_prior

    # What only some algorithms need; see aspects.py

    def geometry(self) -> Geometry:
        return Geometry(self)

    def splitter(self) -> Splitter:
        return Splitter(self)

    def kernels(self) -> Kernels:
        return Kernels(self)

    def imputer(self) -> Imputer:
        return Imputer(self)

    def extra_repr(self) -> str:
        given = [f"{name}={reprlib.repr(value)}" for name, value in self.settings().items() if value is not None]
        return ", ".join(given)
