"""Updates of the two models that only a sampler fits: the gamma-Poisson model, and the HDP of groups.

The hybrid sampler runs on the new rows, with the earlier rows' assignments held at their last draw. Those rows
enter only through their statistics, and as anchors of their components (see ``leaders``), which therefore never die.
"""

import dataclasses
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp._source import Batch
from torchbnp.inference.job import Job, run_rounds
from torchbnp.inference.mcmc.buffet_poisson import PoissonBuffetChain
from torchbnp.inference.mcmc.customers import RowChain
from torchbnp.inference.mcmc.sampler import Chain, Sweeps
from torchbnp.inference.mcmc.samplers import HybridGibbs
from torchbnp.inference.variational.streaming import StreamingVI
from torchbnp.kernels import blocks, draws, sparse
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
        self._job = job

    def start(self, generator: Generator) -> None:
        """From a streaming update of a copy. A new kind of row that began in an old component might never leave it."""
        posterior = self.posterior
        job = self._job
        assert job.engine is not None
        guess = posterior.fork()
        job.engine.take_over(guess, draws.generator(job.seed, 6))
        StreamingVI()._run(dataclasses.replace(job, posterior=guess, continuing=True))
        homes = posterior.locate(guess.ids)
        is_new = homes < 0
        if is_new.any():
            homes[is_new] = posterior.append({"statistics": torch.zeros_like(guess.statistics[is_new])})
        labels = torch.zeros_like(self.restaurant)
        for block in blocks.of_rows(self.rows, *guess.statistics.shape) if len(labels) else ():
            scores = guess.log_joint(sparse.take(self.rows, block))[:, :-1]
            labels[block] = homes[draws.categorical(scores, generator)]
        posterior.constant = posterior.constant + self.group.reduce(posterior.family.log_base(self.rows).sum())
        self.begin(labels)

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
