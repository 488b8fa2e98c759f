"""The franchise's two kinds of customers: the tokens of documents, and rows with group ids."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp.errors import DataError
from torchbnp.inference.job import Job
from torchbnp.inference.mcmc.exact_moves import GroupedMoves
from torchbnp.inference.mcmc.franchise import FranchiseChain
from torchbnp.inference.variational.topics import sweep
from torchbnp.kernels import blocks, draws, sparse
from torchbnp.kernels.concentration import resample_concentration

# Shapes and rates, for the concentrations that the user leaves out.
_ALPHA_PRIOR = (1.0, 1.0)
_GAMMA_PRIOR = (1.0, 0.1)


class TokenChain(FranchiseChain):
    def __init__(self, job: Job, settings: Any, batch: Batch):
        super().__init__(job, settings, batch)
        self._x = sweep.documents_of(batch.x)
        self._words = self._x.col_indices().repeat_interleave(self._x.values().long())
        self.seat(sparse.row_sums(self._x).long())

    def start(self, generator: Generator) -> None:
        labels = torch.zeros_like(self._words)
        size = self.posterior.size
        if size and len(labels):
            for documents in blocks.slices(len(self.sizes), 16 * size):
                sharing = sweep.share(self.posterior, sparse.take(self._x, documents))
                first = int(self.starts[documents.start])
                for block in blocks.slices(int(self.starts[documents.stop]) - first, size):
                    tokens = slice(first + block.start, first + block.stop)
                    of_documents = sharing.documents[self.restaurant[tokens] - documents.start]
                    shares = of_documents * sharing.words[self._words[tokens]]
                    labels[tokens] = draws.categorical(shares.log(), generator)
        self.begin(labels)

    def rows_of(self, customers: Tensor) -> Tensor:
        offsets = torch.arange(len(customers) + 1, device=customers.device)
        ones = torch.ones_like(customers).double()
        return sparse.csr(offsets, self._words[customers], ones, (len(customers), self._x.shape[1]))

    def densities(self, customers: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        return coefficients[:, 1:].T, self._words[customers]

    def chunk_size(self, dishes: int) -> int:
        return 2**22  # the table is by word, so it does not grow with the customers

    def statistics(self, size: int) -> Tensor:
        width = self._x.shape[1]
        counts = torch.bincount(self.labels * width + self._words, minlength=size * width)
        counts = counts.view(size, width).double()
        return torch.cat([counts.sum(1, keepdim=True), counts], 1)

    def store(self, statistics: Tensor, tables: Tensor) -> None:
        self.posterior.statistics = torch.cat([tables[:, None], statistics[:, 1:]], 1)
        self.posterior.constant = self.log_restaurants()

    @property
    def has_free_concentrations(self) -> bool:
        return self.posterior.process.learns_within or self.posterior.process.learns_gamma

    def resample_concentrations(self, generator: Generator) -> None:
        process = self.posterior.process
        size = self.posterior.size
        tables = float(self.posterior.tables.sum())

        def log_likelihood(gamma: float) -> float:
            return size * math.log(gamma) + math.lgamma(gamma) - math.lgamma(gamma + tables)

        if process.learns_within and self.settings.alpha_prior is None:
            self.resample_alpha(*_ALPHA_PRIOR, generator)
        if process.learns_gamma:
            gamma = resample_concentration(process.alpha, log_likelihood, *_GAMMA_PRIOR, generator)
            process.set_alpha(gamma)

    def log_joint(self) -> float:
        return self.posterior.elbo()

    def assignments(self) -> Tensor:
        return self.posterior.ids[self.labels]


class RowChain(FranchiseChain):
    moves = GroupedMoves

    def __init__(self, job: Job, settings: Any, batch: Batch):
        super().__init__(job, settings, batch)
        names, sizes = batch.groups.unique(return_counts=True)
        everyone = [name for rank in self.group.gather_json(names.tolist()) for name in rank]
        if len(set(everyone)) < len(everyone):
            raise DataError("a group has rows on more than one rank; give each group's rows to one rank")
        self._order = batch.groups.argsort(stable=True)
        self.rows = self.posterior.family.encode(sparse.take(batch.x, self._order))
        self._weights = batch.weights
        self.seat(sizes)

    def start(self, generator: Generator) -> None:
        posterior = self.posterior
        labels = torch.zeros_like(self._order)
        posterior.constant = self.group.reduce(posterior.family.log_base(self.rows).sum())
        if posterior.size and len(labels):
            for block in blocks.of_rows(self.rows, *posterior.statistics.shape):
                scores = posterior.log_joint(sparse.take(self.rows, block))[:, :-1]
                labels[block] = draws.categorical(scores, generator)
        self.begin(labels)

    def rows_of(self, customers: Tensor) -> Tensor:
        return sparse.take(self.rows, customers)

    def densities(self, customers: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        by_block = self.posterior.family.kernels().products(self.rows_of(customers), coefficients)
        table = [products.scores(coefficients) for _, products in by_block]
        return torch.cat(table), torch.arange(len(customers), device=customers.device)

    def statistics(self, size: int) -> Tensor:
        return self.posterior.statistics_of(self.rows, self._weights, self.labels, size)

    def store(self, statistics: Tensor, tables: Tensor) -> None:
        self.posterior.statistics = statistics
        self.posterior.tables = tables

    def log_joint(self) -> float:
        posterior = self.posterior
        evidence = posterior.family.log_evidence(posterior.statistics).sum()
        return float(evidence + posterior.constant + self.log_restaurants())

    def assignments(self) -> Tensor:
        return self.posterior.ids[self.labels][self._order.argsort()]
