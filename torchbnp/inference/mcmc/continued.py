"""Updates of the two models that only a sampler fits: the gamma-Poisson model, and the HDP of groups.

The hybrid sampler runs on the new rows, with the earlier rows' assignments held at their last draw. Those rows
enter only through their statistics, and as anchors of their components (see ``leaders``), which therefore never die.
"""

import dataclasses
from typing import Any

from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp._source import Batch
from torchbnp.inference.job import Job, run_rounds
from torchbnp.inference.mcmc.buffet_poisson import PoissonBuffetChain
from torchbnp.inference.mcmc.customers import RowChain
from torchbnp.inference.mcmc.sampler import Chain, Sweeps
from torchbnp.inference.mcmc.samplers import HybridGibbs
from torchbnp.kernels import draws
from torchbnp.posterior.hierarchical import Grouped


def _plus(values: Tensor, earlier: Tensor) -> Tensor:
    """Add to the first components' ``values`` what the earlier rows gave them."""
    return values + pad(earlier, (0, 0) * (earlier.ndim - 1) + (0, len(values) - len(earlier)))


class ContinuedPoissonChain(PoissonBuffetChain):
    def __init__(self, job: Job, settings: Any, batch: Batch):
        super().__init__(job, settings, batch)
        self.n_earlier = self.posterior.size
        self._earlier = self.posterior.statistics

    def take_sums(self, sums: Tensor, generator: Generator) -> None:
        super().take_sums(_plus(sums, self._earlier), generator)


class ContinuedRowChain(RowChain):
    """Every group is a new restaurant, since an earlier one's own counts are not stored."""

    moves = None  # type: ignore[assignment]  # a split or a merge would move earlier rows

    def __init__(self, job: Job, settings: Any, batch: Batch):
        super().__init__(job, settings, batch)
        self.n_earlier = self.posterior.size
        self._earlier = self.posterior.fork()

    def start(self, generator: Generator) -> None:
        super().start(generator)
        self.posterior.constant = self.posterior.constant + self._earlier.constant

    def statistics(self, size: int) -> Tensor:
        own = super().statistics(size)
        return own if self.group.rank else _plus(own, self._earlier.statistics)

    def settle(self, tables: Tensor) -> None:
        super().settle(tables if self.group.rank else _plus(tables, self._earlier.tables))


def continue_chain(job: Job, settings: HybridGibbs) -> None:
    """Add the job's rows to its fitted posterior, whose concentrations stay as they are."""
    settings = dataclasses.replace(settings, alpha_prior=None, keep_draws=False, split_merges=None)
    posterior = job.posterior
    batch = job.hold_rows()
    posterior.n_seen = posterior.n_seen + int(job.total_rows or 0)
    chain: Chain[Any]
    if isinstance(posterior, Grouped):
        chain = ContinuedRowChain(job, settings, batch)
    else:
        chain = ContinuedPoissonChain(job, settings, batch)
    chain.start(draws.generator(job.seed, job.group.rank, 2))
    run_rounds(job, Sweeps(job, settings, chain))
    chain.finish(draws.generator(job.seed, 3))
    job.share_posterior()
