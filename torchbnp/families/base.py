"""What every algorithm needs from a conjugate exponential family."""

import functools
import math
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp._state import Stateful
from torchbnp.errors import DataError
from torchbnp.families.sphere import Sphere
from torchbnp.kernels import blocks, pairs, sparse
from torchbnp.kernels.forms import ScanForm
from torchbnp.kernels.products import Products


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


class Family(Stateful, ABC):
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

    @property
    def learns_scale(self) -> bool:
        """Whether ``adapt`` has to learn the components' size, which single rows cannot show."""
        return False

    @property
    def prior_rows(self) -> float:
        """How many rows' worth the prior says about a component's shape, beyond the least that it can."""
        return 0.0

    @property
    def adapts(self) -> bool:
        """Whether ``adapt`` may change anything."""
        return type(self).adapt is not Family.adapt

    @abstractmethod
    def calibrate(self, sample: Sample) -> None:
        """Set the buffers for data like ``sample``. All ranks must arrive at the same values."""

    @abstractmethod
    def features(self, rows: Tensor) -> Tensor:
        """The sufficient statistics of each row: (N, D) to (N, S), in the rows' dtype."""

    @abstractmethod
    def log_normalizer(self, statistics: Tensor) -> Tensor:
        """A(prior + statistics), up to a constant: (..., S) to (...)."""

    @abstractmethod
    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        """The coefficients of parameters drawn from each posterior: (K, S) to (K, S)."""

    @abstractmethod
    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        """For each of the (N,) labels, a row from that component's posterior predictive: (N, D)."""

    @abstractmethod
    def means(self, statistics: Tensor) -> Tensor:
        """Each component's mean row, in the data's units: (K, D)."""

    def covariances(self, statistics: Tensor) -> Tensor:
        """Each component's covariance, in the data's units: (K, D, D)."""
        raise ValueError(f"{type(self).__name__} components have no covariances")

    def variances(self, statistics: Tensor) -> Tensor:
        """The diagonals of the covariances: (K, D)."""
        return self.covariances(statistics).diagonal(dim1=1, dim2=2)

    def shapes(self, statistics: Tensor) -> tuple[Tensor, Tensor] | None:
        """The components as Gaussians in few dimensions, (K, d) and (K, d, d), for the cluster tree to find valleys.

        With None, the default, every component is its own cluster.
        """
        return None

    def sphere(self) -> Sphere | None:
        """The prior, if components are small round Gaussians in ``embed``'s first d columns; see ``centers``."""
        return None

    def centers(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """In those coordinates, the (K, d) mean of each component's rows and the (K,) sum of squared distances."""
        raise NotImplementedError

    def envelopes(self, statistics: Tensor) -> tuple[Tensor, Tensor] | None:
        """(K, D) means and (K,) variances, if no component's score falls off more slowly than such a round Gaussian's.

        They are in the coordinates of the rows, and show which of many components need not be scored for a row.
        """
        return None

    def places(self, statistics: Tensor) -> Tensor:
        """The components as (K, any) points, among which near ones are alike. For shares this is Hellinger's space."""
        if (shapes := self.shapes(statistics)) is not None:
            return shapes[0]
        means = self.means(statistics)
        return means.sign() * means.abs().sqrt()

    def has_plain_features(self, rows: Tensor) -> bool:
        """Whether ``features`` of these rows is a dense table that is the same under every component."""
        return not sparse.is_sparse(rows)

    def mass(self, statistics: Tensor) -> float:
        """The number of observations behind (K, S) statistics, by which gains of the bound are judged."""
        return float(statistics[:, 0].sum())

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={reprlib.repr(v)}" for name, v in self.settings().items() if v is not None)

    def invalid(self, values: Tensor) -> tuple[Tensor, str] | None:
        """A mask of the finite ``values`` outside the support, and what is wanted; None if all numbers will do."""
        return None

    def encode(self, x: Tensor) -> Tensor:
        """Turn (N, D) data into the float64 *rows* that the other methods take."""
        return x.double()

    def log_base(self, rows: Tensor) -> Tensor:
        """The part of each row's log density that no parameter touches: (N,)."""
        return torch.zeros(rows.shape[0], dtype=rows.dtype, device=rows.device)

    def embed(self, rows: Tensor) -> Tensor:
        """Coordinates in which Euclidean distance gives a fair first partition: (N, any)."""
        return rows

    def first_views(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Such coordinates for the two starts of a fit: one from many small seeds, and one from a few large ones."""
        points = self.embed(rows)
        return points, points

    def log_evidence(self, statistics: Tensor) -> Tensor:
        """The log marginal likelihood of each component's rows, less their ``log_base``: (..., S) to (...)."""
        flat = statistics.flatten(0, -2) if statistics.ndim > 1 else statistics[None]
        values = self.log_normalizer(torch.cat([flat.new_zeros(1, flat.shape[1]), flat]))
        return (values[1:] - values[0]).view(statistics.shape[:-1])

    def expected(self, statistics: Tensor) -> Tensor:
        """The posterior means of the coefficients, which are the log normaliser's gradient: (..., S)."""
        return torch.func.grad(lambda s: self.log_normalizer(s).sum())(statistics)

    def predictive(self, rows: Tensor, statistics: Tensor) -> Tensor:
        """The log posterior predictive density of each row under each component, less ``log_base``: (N, K)."""
        before = self.log_normalizer(statistics)
        after = [
            self.log_normalizer(self.features(sparse.take(rows, block)).to_dense()[:, None] + statistics)
            for block in blocks.slices(rows.shape[0], statistics.numel())
        ]
        return torch.cat(after) - before

    def predictor(self, statistics: Tensor) -> Callable[[Tensor], Tensor]:
        """``predictive`` as a function of the rows, for a family that can do part of the work ahead."""
        return functools.partial(self.predictive, statistics=statistics)

    def predictor_among(self, statistics: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """``predictive`` as a function of N rows and of the (N, n) positions of the components to score each under."""

        def predict(rows: Tensor, positions: Tensor) -> Tensor:
            scores = []
            for own, at in zip(rows.split(128), positions.split(128), strict=True):
                used, places = at.unique(return_inverse=True)
                scores.append(self.predictive(own, statistics[used]).gather(1, places))
            return torch.cat(scores)

        return predict

    def conditional(self, rows: Tensor, statistics: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The (N, D) means and variances of unobserved cells, given each row's others and its (N,) label."""
        raise ValueError(f"{type(self).__name__} takes no missing cells; fit with missing='marginalize'")

    def impute(self, x: Tensor, statistics: Tensor, log_shares: Tensor) -> Tensor:
        """(N, D) data with each NaN replaced by its mean, given the rows' (N, K) log responsibilities."""
        rows, means = self.encode(x), torch.zeros_like(x, dtype=torch.float64)
        near = (log_shares > log_shares.amax(1, keepdim=True) - 2 * pairs.REACH) & x.isnan().any(1, keepdim=True)
        for some in near.nonzero().split(max(1, 4 * blocks.ELEMENTS // statistics.shape[1])) if near.any() else ():
            at, labels = some.T
            own = self.conditional(rows[at], statistics, labels)[0]
            means.index_add_(0, at, own * log_shares[at, labels, None].exp())
        return torch.where(x.isnan(), means, x)

    def prior_peak(self) -> float:
        """A ceiling on the prior's ``predictive``. Rows that score above it need no test for novelty."""
        return math.inf

    def adapt(self, statistics: Tensor) -> None:
        """Move the prior's free values toward those that best explain the (K, S) components (empirical Bayes)."""

    @property
    def has_hyperprior(self) -> bool:
        """Whether ``resample_prior`` covers what ``adapt`` learns. If not, samplers adapt during burn-in, then stop."""
        return type(self).resample_prior is not Family.resample_prior

    def resample_prior(self, statistics: Tensor, overall: Tensor, generator: Generator) -> None:
        """A Markov step of the prior's free values that keeps their posterior, given the (K, S) components.

        The hyperprior may take its place and units from ``overall``, the (S,) statistics of all rows.
        """

    def propose(self, statistics: Tensor, parts: int, generator: Generator) -> Tensor:
        """Statistics of imagined rows that divide each component into ``parts``: (K, S) to (K, parts, S)."""
        labels = torch.arange(len(statistics), device=statistics.device).repeat_interleave(parts)
        rows = self.encode(self.sample(statistics, labels, generator))
        drawn = self.features(rows).to_dense().view(len(statistics), parts, -1)
        counts = statistics[:, None, :1] / parts
        return 0.9 * statistics[:, None] / parts + 0.1 * counts * drawn

    def divide(self, statistics: Tensor, parts: Tensor) -> Tensor:
        """Share (K, S) ``statistics`` as the (K, M, S) ``parts`` share a subset of the same rows: (K, M, S)."""
        shares = parts[..., :1] / parts[..., :1].sum(1, keepdim=True)
        return parts + shares * (statistics - parts.sum(1))[:, None]

    def products(self, rows: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products]]:
        """Blocks of ``rows``, each with the kernels that multiply it by such (K, S) coefficients, in their dtype."""
        for block in blocks.of_rows(rows, *coefficients.shape):
            yield block, Products(self.features(sparse.take(rows, block).to(coefficients.dtype)))

    def scan_form(self, rows: Tensor, statistics: Tensor) -> ScanForm | None:
        """These rows and posteriors for the compiled scans. With None, a slow scan uses the methods above."""
        return None

    def check(self, x: Tensor, first_row: int = 0) -> None:
        """Refuse (N, D) data outside the support, naming the row, counted from ``first_row``."""
        name = type(self).__name__
        if sparse.is_sparse(x) and not self.accepts_sparse:
            raise DataError(
                f"{name} needs dense rows; for sparse data use Multinomial or Bernoulli "
                "(model.likelihood=multinomial), or for topics the HDP (model=hdp), or make it dense"
            )
        found = self.invalid(x.values() if sparse.is_sparse(x) else x)
        if found is not None and found[0].any():
            row, column, value = sparse.first_marked(x, found[0])
            raise DataError(f"row {first_row + row}, column {column} is {value:g}, but {name} needs {found[1]}")
