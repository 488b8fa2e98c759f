"""What particular algorithms need from a family, beside the likelihood's mathematics.

Each class here works for any family. One that can do better returns a subclass from the method of the same name.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp.families.released import obey_overrides
from torchbnp.families.sphere import Sphere
from torchbnp.kernels import blocks, pairs, sparse
from torchbnp.kernels.forms import ScanForm
from torchbnp.kernels.products import Products


def count_shares(parts: Tensor) -> Tensor:
    """Each part's share of its component's rows: (K, M, S) statistics to (K, M, 1)."""
    counts = parts[..., :1]
    return counts / counts.sum(1, keepdim=True)


def add_remainder(statistics: Tensor, parts: Tensor, shares: Tensor) -> Tensor:
    """Give (K, M, S) ``parts`` these shares of what they lack to add up to (K, S) ``statistics``."""
    return parts + shares * (statistics - parts.sum(1))[:, None]


class Ceiling(NamedTuple):
    """A bound on each component's expected score, which shows the components that need not be scored for a row.

    With ``points, offsets = locate(rows)``, the score of row n under component k is at most
    ``peaks[k] - |points[n] - means[k]|² / (2 * variances[k]) + offsets[n]``.
    """

    means: Tensor  # (K, d)
    variances: Tensor  # (K,)
    peaks: Tensor  # (K,)
    locate: Callable[[Tensor], tuple[Tensor, Tensor]]  # N rows to (N, d) and (N,); an offset may be infinite


class Reframed(NamedTuple):
    """How to carry on after a family has changed the coordinates of its encoded rows."""

    statistics: Callable[[Tensor], Tensor]  # from old (..., S) statistics to new ones
    directions: Callable[[Tensor], Tensor]  # likewise, for (N, d) differences between points of ``embed``
    log_base: Tensor  # () what each row's ``log_base`` has gained


class Aspect:
    """Holds nothing but its family, so it is cheap to make and is never out of date."""

    def __init__(self, family: Any):
        self.family = family
        obey_overrides(self, family)


class Geometry(Aspect):
    """Rows and components as points and shapes, for seeding, for searches and for the cluster tree."""

    def embed(self, rows: Tensor) -> Tensor:
        """Coordinates in which Euclidean distance gives a fair first partition: (N, any)."""
        return rows

    def first_views(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Such coordinates for the two starts of a fit: from many small seeds, and from a few large ones."""
        points = self.embed(rows)
        return points, points

    def gaps(self, rows: Tensor) -> Tensor | None:
        """A mask of the coordinates of ``embed`` that were not observed, or None if the family takes no gaps."""
        return None

    def settled(self, rows: Tensor, points: Tensor, variance: Tensor) -> Tensor:
        """The rows with each gap taken for Gaussian, about its entry of (N, d) ``points``, under every component."""
        return rows

    def shapes(self, statistics: Tensor) -> tuple[Tensor, Tensor] | None:
        """The components as Gaussians in few dimensions, (K, d) and (K, d, d), between which to find valleys.

        With None, every component is its own cluster.
        """
        return None

    def places(self, statistics: Tensor) -> Tensor:
        """The components as (K, any) points, among which near ones are alike."""
        shapes = self.shapes(statistics)
        if shapes is not None:
            return shapes[0]
        # Between vectors of probabilities, this gives the Hellinger distance.
        means = self.family.means(statistics)
        return means.sign() * means.abs().sqrt()

    def sphere(self) -> Sphere | None:
        """The prior, if components are small round Gaussians in the first d columns of ``embed``."""
        return None

    def centers(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """In those columns, the (K, d) mean of each component's rows and the (K,) sum of squared distances."""
        raise NotImplementedError

    def optimism(self) -> float:
        """The nats that every score of a row gains because the coordinates were fitted to it, among others."""
        return 0.0

    def residual_moments(self, residuals: Tensor, rows: Tensor) -> Tensor | None:
        """What ``reframe`` needs of (N, d) residuals in those columns, as a vector that adds up.

        Its first entry is ``rows``, their degrees of freedom. None if the coordinates never change.
        """
        return None

    def reframe(self, moments: Tensor) -> Reframed | None:
        """Change the family's coordinates so that such residuals are round. None if it has kept them."""
        return None

    def envelopes(self, statistics: Tensor) -> tuple[Tensor, Tensor] | None:
        """The (K, D) rows that score best, and (K,) variances of round Gaussians that fall off no faster."""
        return None

    def ceiling(self, statistics: Tensor) -> Ceiling | None:
        """A bound on the scores, if there is one. This form makes it from ``envelopes``."""
        envelopes = self.envelopes(statistics)
        if envelopes is None:
            return None
        means, variances = envelopes
        peaks = torch.linalg.vecdot(self.family.features(means), self.family.expected(statistics))
        return Ceiling(means, variances, peaks, lambda rows: (rows, rows.new_zeros(len(rows))))


class Splitter(Aspect):
    """How the variational moves cut a component into parts."""

    def prior_rows(self) -> float:
        """How many rows' worth the prior says about a component's shape, beyond the least that it can."""
        return 0.0

    def mass(self, statistics: Tensor) -> float:
        """The number of observations behind (K, S) statistics, by which gains of the bound are judged."""
        return float(statistics[:, 0].sum())

    def propose(self, statistics: Tensor, parts: int, generator: Generator) -> Tensor:
        """Statistics of imagined rows that divide each component into ``parts``: (K, S) to (K, parts, S)."""
        family = self.family
        labels = torch.arange(len(statistics), device=statistics.device).repeat_interleave(parts)
        rows = family.encode(family.sample(statistics, labels, generator))
        drawn = family.features(rows).to_dense().view(len(statistics), parts, -1)
        counts = statistics[:, None, :1] / parts
        return 0.9 * statistics[:, None] / parts + 0.1 * counts * drawn

    def divide(self, statistics: Tensor, parts: Tensor) -> Tensor:
        """Share (K, S) ``statistics`` as the (K, M, S) ``parts`` share a subset of the same rows: (K, M, S)."""
        return add_remainder(statistics, parts, count_shares(parts))


class Kernels(Aspect):
    """Fast ways to the numbers that ``features`` and ``density`` define."""

    def products(self, rows: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products]]:
        """Blocks of ``rows``, each with the kernels that multiply it by such (K, S) coefficients, in their dtype."""
        for block in blocks.of_rows(rows, *coefficients.shape):
            block_rows = sparse.take(rows, block).to(coefficients.dtype)
            yield block, Products(self.family.features(block_rows))

    def has_plain_features(self, rows: Tensor) -> bool:
        """Whether ``features`` of these rows is a dense table that is the same under every component."""
        return not sparse.is_sparse(rows)

    def scan_form(self, rows: Tensor, statistics: Tensor) -> ScanForm | None:
        """These rows and posteriors for the samplers' compiled scans. With None, they use a slow scan."""
        return None

    def prior_peak(self) -> float:
        """A bound on the prior's ``density``. Rows that score above it need no test for novelty."""
        return math.inf


class Imputer(Aspect):
    """Fills missing cells."""

    def conditional(self, rows: Tensor, statistics: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The (N, D) means and variances of unobserved cells, given each row's others and its (N,) label."""
        raise ValueError(f"{self.family._title} takes no missing cells; fit with missing='marginalize'")

    def impute(self, x: Tensor, statistics: Tensor, log_shares: Tensor) -> Tensor:
        """(N, D) data with each NaN replaced by its mean, given the rows' (N, K) log responsibilities."""
        rows = self.family.encode(x)
        missing = x.isnan()
        means = torch.zeros_like(x, dtype=torch.float64)
        likely = log_shares > log_shares.amax(1, keepdim=True) - 2 * pairs.REACH
        wanted = (likely & missing.any(1, keepdim=True)).nonzero()
        step = max(1, 4 * blocks.ELEMENTS // statistics.shape[1])
        for start in range(0, len(wanted), step):
            indices, labels = wanted[start : start + step].T
            component_means, _ = self.conditional(rows[indices], statistics, labels)
            means.index_add_(0, indices, component_means * log_shares[indices, labels, None].exp())
        return torch.where(missing, means, x)
