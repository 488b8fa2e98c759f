"""The state and the steps that the mixture samplers share."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp.inference.job import Job, Labelled
from torchbnp.inference.mcmc.sampler import Chain
from torchbnp.kernels import blocks, draws, sparse
from torchbnp.kernels.concentration import resample_concentration
from torchbnp.kernels.products import Products
from torchbnp.posterior.mixture import LOG_EMPTY_PER_ROW, Mixture


class MixtureChain(Chain[Mixture]):
    """``labels`` are positions in the posterior, whose statistics sum all ranks' labelled rows."""

    local: ClassVar[tuple[str, ...]] = ("labels",)
    serves_discount: ClassVar[bool] = False
    labels: Tensor  # (N,)

    def __init__(self, job: Job, settings: Any, batch: Batch):
        super().__init__(job, settings, batch)
        if self.posterior.process.discount and not self.serves_discount:
            name = type(settings).__name__
            raise ValueError(f"{name} does not serve a Pitman-Yor discount; use CollapsedGibbs or HybridGibbs")
        assert job.engine is not None
        self._engine = job.engine
        self.rows = self.posterior.family.encode(batch.x)
        self.weights = batch.weights

    def start(self, generator: Generator) -> None:
        posterior = self.posterior
        posterior.copies = torch.ones_like(posterior.copies)
        posterior.constant = self.group.reduce(posterior.family.log_base(self.rows).sum())
        self.labels = torch.zeros_like(self.weights, dtype=torch.int64)
        if posterior.size:
            self.settle(self.assign(self.expected_coefficients(), generator))
        else:
            self.settle(posterior.statistics_of(self.rows, self.weights, self.labels, 1))

    def expected_coefficients(self) -> Tensor:
        posterior = self.posterior
        return with_weights(posterior.family.expected(posterior.statistics), posterior.counts.log())

    def scored_blocks(self, coefficients: Tensor) -> Iterator[tuple[slice, Products, Tensor]]:
        """Each block of rows, its kernels, and its scores under (K or K + 1, S) coefficients."""
        posterior = self.posterior
        dtype = torch.float64
        if not sparse.is_sparse(self.rows):
            of_components = coefficients[: posterior.size]
            dtype = blocks.precision(of_components, posterior.statistics, self.rows.shape[0])
        coefficients = coefficients.to(dtype)
        for block, products in posterior.family.kernels().products(self.rows, coefficients):
            yield block, products, products.scores(coefficients)

    def assign(
        self,
        coefficients: Tensor,
        generator: Generator,
        choose: Callable[[slice, Tensor], Tensor] | None = None,
        size: int | None = None,
    ) -> Tensor:
        """Draw all labels given (K, S) coefficients. Returns this rank's (size, S) statistics.

        ``choose`` replaces the plain categorical draw from a block's scores.
        """
        statistics = coefficients.new_zeros(size or len(coefficients), coefficients.shape[1])
        labels = torch.empty_like(self.labels)
        for block, products, scores in self.scored_blocks(coefficients):
            if choose is None:
                labels[block] = draws.categorical(scores, generator)
            else:
                labels[block] = choose(block, scores)
            statistics += products.label_sums(labels[block], len(statistics))
        self.labels = labels
        return statistics

    def settle(self, rank_statistics: Tensor) -> None:
        """Sum the ranks' statistics into the posterior.

        Rows past its end are new components, and empty ones go.
        """
        self.take(self.total(rank_statistics))

    def take(self, statistics: Tensor) -> None:
        """Like ``settle``, for statistics that are already summed over the ranks."""
        posterior = self.posterior
        occupied = statistics[:, 0] > 0.5
        size = posterior.size
        posterior.statistics = statistics[:size]
        if len(statistics) > size and occupied[size:].any():
            posterior.append({"statistics": statistics[size:][occupied[size:]]})
        if not occupied.all():
            posterior.keep(torch.cat([occupied[:size], occupied.new_ones(posterior.size - size)]))
            self.labels = (occupied.cumsum(0) - 1)[self.labels]
        posterior.log_empty = LOG_EMPTY_PER_ROW * posterior.counts
        posterior.entropy = 0 * posterior.counts

    def log_joint(self) -> float:
        posterior = self.posterior
        evidence = posterior.family.log_evidence(posterior.statistics).sum()
        partition = posterior.process.log_partition(posterior.counts)
        return float(evidence + partition + posterior.constant)

    def assignments(self) -> Tensor:
        return self.posterior.ids[self.labels]

    def resample_alpha(self, shape: float, rate: float, generator: Generator) -> None:
        process = self.posterior.process
        size = self.posterior.size
        rows = int(self.posterior.n_seen)
        discount = process.discount

        def log_likelihood(alpha: float) -> float:
            openings = sum(math.log(alpha + discount * k) for k in range(1, size))
            return openings + math.lgamma(alpha + 1) - math.lgamma(alpha + rows)

        process.set_alpha(resample_concentration(process.alpha, log_likelihood, shape, rate, generator))

    def finish(self, generator: Generator) -> None:
        self._engine.take_over(self.posterior, generator, Labelled(self.rows, self.labels, self.total))


def with_weights(coefficients: Tensor, log_weights: Tensor) -> Tensor:
    """Add log weights to the constants of (..., S) coefficients, in place."""
    coefficients[..., 0] += log_weights
    return coefficients
