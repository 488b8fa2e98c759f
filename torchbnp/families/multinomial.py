"""Counts, such as the words of documents, under a Dirichlet prior."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchbnp._checks import array, per_column
from torchbnp.families.aspects import Geometry, Kernels, Splitter, add_remainder, count_shares
from torchbnp.families.base import Sample
from torchbnp.families.density import Density
from torchbnp.families.discrete import Discrete, not_counts
from torchbnp.families.exportable import lgamma
from torchbnp.kernels import blocks, draws, forms, pairs, repeatable, sparse

_ROWS_OF_PRIOR = 30.0


class Multinomial(Discrete):
    """theta ~ Dirichlet(concentration), and a row is Multinomial(its own total, theta). Sparse rows stay sparse.

    Args:
        concentration: a positive number for every column, or (V,). Left out, it follows the columns' frequencies,
            and its total is learned.
    """

    def __init__(self, concentration: object = None):
        super().__init__()
        self.concentration = array("concentration", concentration, positive=True)

    @property
    def learns_scale(self) -> bool:
        return self.concentration is None

    def calibrate(self, sample: Sample) -> None:
        if self.concentration is not None:
            self.prior = per_column("concentration", self.concentration, sample.x)
            return
        # Half by frequency and half even, so that a word which the first rows lack can still belong anywhere.
        frequencies = sample.mean(sample.x)
        shares = (frequencies / frequencies.sum().clamp_min(1e-300) + 1 / len(frequencies)) / 2
        # Documents repeat their own words. Under a prior that weighs little more than one of them, that alone would
        # pay for a component each.
        self.weakest = (_ROWS_OF_PRIOR * frequencies.sum()).clamp(1.0, len(frequencies))
        self.prior = shares * self.weakest

    def widen(self, count: int) -> None:
        """Add ``count`` columns, each with the prior of the rarest word so far."""
        if isinstance(self.concentration, list):
            raise ValueError("new words need a concentration that is one number, or left out; this one is by column")
        self.prior = torch.cat([self.prior, self.prior.min().expand(count)])

    def invalid(self, values: Tensor) -> tuple[Tensor, str]:
        return not_counts(values)

    def log_base(self, rows: Tensor) -> Tensor:
        if self._is_frozen:
            return lgamma(rows.sum(1) + 1) - lgamma(rows + 1).sum(1)
        rows = sparse.to_csr(rows)
        log_factorials = sparse.with_values(rows, (rows.values() + 1).lgamma())
        return (sparse.row_sums(rows) + 1).lgamma() - sparse.row_sums(log_factorials)

    def _posterior(self, statistics: Tensor) -> Tensor:
        return self.prior + statistics[..., 1:].clamp_min(0)

    def _of_posterior(self, function: Callable[[Tensor], Tensor], statistics: Tensor) -> tuple[Tensor, Tensor]:
        """``function`` of the posterior's concentrations and of their sum."""
        posterior = self._posterior(statistics)
        if statistics.requires_grad:
            return function(posterior), function(posterior.sum(-1))
        # A component has seen few of the words, and the gamma functions are the whole cost.
        seen = pairs.nonzero(posterior != self.prior)
        values = function(self.prior).repeat(*posterior.shape[:-1], 1)
        return repeatable.put_(values, seen, function(posterior.take(seen))), function(posterior.sum(-1))

    def log_normalizer(self, statistics: Tensor) -> Tensor:
        values, totals = self._of_posterior(torch.lgamma, statistics)
        return values.sum(-1) - totals

    def expected(self, statistics: Tensor) -> Tensor:
        values, totals = self._of_posterior(torch.digamma, statistics)
        return torch.nn.functional.pad(values - totals[..., None], (1, 0))

    def draw(self, statistics: Tensor, generator: Generator) -> Tensor:
        return torch.nn.functional.pad(draws.log_dirichlet(self._posterior(statistics), generator), (1, 0))

    def density(self, statistics: Tensor) -> Density:
        return _DirichletMultinomial(self._posterior(statistics))

    def _lengths(self, statistics: Tensor) -> Tensor:
        """Each component's mean row total, with one imagined row of the overall mean."""
        totals = statistics[:, 1:].sum(1)
        counts = statistics[:, 0]
        return (totals + totals.sum() / counts.sum().clamp_min(1e-300)) / (counts + 1)

    def sample(self, statistics: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        """Rows whose totals are their components' mean totals, since the model says nothing of totals."""
        probabilities = draws.log_dirichlet(self._posterior(statistics)[labels], generator).exp()
        lengths = self._lengths(statistics).round().long()[labels]
        drawn = draws.numpy_generator(generator).multinomial(lengths.cpu().numpy(), probabilities.cpu().numpy())
        return torch.as_tensor(drawn).to(statistics)

    def means(self, statistics: Tensor) -> Tensor:
        """Each component's probability of each column: (K, V)."""
        return torch.nn.functional.normalize(self._posterior(statistics), p=1, dim=-1)

    def geometry(self) -> Geometry:
        return _WordGeometry(self)

    def splitter(self) -> Splitter:
        return _WordSplitter(self)

    def kernels(self) -> Kernels:
        return _WordKernels(self)


class _DirichletMultinomial(Density):
    posterior: Tensor  # (K, V) concentrations

    def __init__(self, posterior: Tensor):
        # Stored by word, since sparse rows look up one word in all components.
        super().__init__(posterior=posterior.T.contiguous().T)

    def _with_lengths(self, word_scores: Tensor, lengths: Tensor) -> Tensor:
        totals = self.posterior.T.sum(0)
        return word_scores + lgamma(totals) - lgamma(totals + lengths[:, None])

    def forward(self, rows: Tensor) -> Tensor:
        word_scores = (lgamma(rows[:, None] + self.posterior) - lgamma(self.posterior)).sum(2)
        return self._with_lengths(word_scores, rows.sum(1))

    def scores(self, rows: Tensor) -> Tensor:
        rows = sparse.to_csr(rows)
        by_word = self.posterior.T
        # Most counts are 1, and for those the ratio of gamma functions is just the pseudo-count.
        single = rows.values() == 1
        scores = sparse.with_values(rows, single.to(rows.dtype)) @ by_word.log()
        row_of_value = sparse.row_of_values(rows)
        step = max(1, blocks.ELEMENTS // len(self.posterior))
        for repeated in (~single).nonzero()[:, 0].split(step):
            before = by_word[rows.col_indices()[repeated]]
            after = before + rows.values()[repeated, None]
            scores.index_add_(0, row_of_value[repeated], after.lgamma() - before.lgamma())
        return self._with_lengths(scores, sparse.row_sums(rows))


class _WordGeometry(Geometry):
    family: Multinomial

    def embed(self, rows: Tensor) -> Tensor:
        # Unit-length tf-idf, with the prior's surprise as the weight of a word.
        rows = sparse.to_csr(rows)
        prior = self.family.prior
        values = rows.values().sqrt() * (prior.sum() / prior).log1p()[rows.col_indices()]
        lengths = sparse.row_sums(sparse.with_values(rows, values.square())).sqrt().clamp_min(1e-300)
        return sparse.with_values(rows, values / lengths[sparse.row_of_values(rows)])


class _WordSplitter(Splitter):
    def mass(self, statistics: Tensor) -> float:
        return float(statistics.sum())

    def propose(self, statistics: Tensor, parts: int, generator: Generator) -> Tensor:
        noise = draws.normal((len(statistics), parts, statistics.shape[1]), statistics, generator)
        shares = noise.mul_(0.3).softmax(1)
        shares[..., 0] = 1 / parts
        return shares * statistics[:, None]

    def divide(self, statistics: Tensor, parts: Tensor) -> Tensor:
        # Each word's earlier counts go the way its later ones did.
        weights = parts + count_shares(parts)
        return add_remainder(statistics, parts, weights / weights.sum(1, keepdim=True))


class _WordKernels(Kernels):
    family: Multinomial

    def scan_form(self, rows: Tensor, statistics: Tensor) -> forms.ScanForm:
        posterior = self.family._posterior(statistics)
        states = torch.cat([posterior.sum(1, keepdim=True), posterior], 1)
        return forms.ScanForm(forms.MULTINOMIAL, rows, states, self.family.prior[:0])
