"""Counting words by cluster, and choosing those that set a cluster apart."""

import json
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from scipy.sparse import coo_array, csr_array, vstack

from torchbnp._state import Tensors
from torchbnp.distributed.group import tensor_text, text_tensor
from torchbnp.io import tokens
from torchbnp.io.views import NO_LEVEL
from torchbnp.kernels import sparse
from torchbnp.report.kept import ranked

_CHARACTERS = 4000  # of each text are counted
_KEYWORDS = 10
_SMALL_CLUSTER = 5  # below so many rows, a word that occurs once can be a keyword
# A word that the clusters share carries nothing. How far it keeps to a few is measured from 0 to 1.
_LEAST_CONCENTRATION = 0.2
_LEAST_CONCENTRATION_IF_SHORT = 0.55
_COMMON_RATE = 0.1  # a short word that is so common outside a cluster is grammar,
_FULL_CONCENTRATION = 0.9  # unless each cluster has it either always or never
_TELLING_LIFT = 4  # a word that is so many times commoner in a cluster tells of it all the same


def ones(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """How often each (row, column) pair occurs."""
    return csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def listed(keys: np.ndarray, n_keys: int, values: pa.Array) -> pa.ListArray:
    """``values``, which are in the order of their ``keys``, as a list for each key."""
    offsets = np.searchsorted(keys, np.arange(n_keys + 1)).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, values)


def words_in(texts: Sequence[str]) -> tuple[csr_array, pa.Array]:
    """Which of N texts holds which word, (N, V), and the V words."""
    found = tokens.tokenize(pc.utf8_slice_codeunits(pa.array(texts, pa.large_string()), 0, _CHARACTERS))
    wanted = np.flatnonzero(tokens.are_words(found.terms))
    return found.counts()[:, wanted].sign(), found.terms.take(wanted)


def values_in(values: Sequence[str]) -> tuple[csr_array, pa.Array]:
    """As ``words_in``, with each whole value as one word. A blank is no word."""
    texts = pa.array(values, pa.string())
    rows = pc.indices_nonzero(pc.invert(are_blank(texts))).to_numpy()
    encoded = texts.take(rows).dictionary_encode()
    shape = (len(texts), len(encoded.dictionary))
    return ones(rows, encoded.indices.to_numpy(), shape), encoded.dictionary


def are_blank(texts: pa.Array) -> pa.Array:
    """Which cells of a label column hold no label. An array of numbers has NaN for those."""
    trimmed = pc.utf8_trim_whitespace(texts.fill_null(""))
    return pc.is_in(trimmed, pa.array(NO_LEVEL))


class Counts:
    """Counts of terms for each of ``n_keys`` keys. Beyond ``budget`` counts, the lower half is forgotten."""

    def __init__(self, n_keys: int, budget: float = np.inf):
        self.terms = pa.array([], pa.string())
        self._budget = budget
        # The last row is the sum, which outlasts the small counts in it.
        self._matrix = csr_array((n_keys + 1, 0))

    @property
    def by_key(self) -> csr_array:
        return self._matrix[:-1]

    @property
    def totals(self) -> np.ndarray:
        return self._matrix[[-1]].toarray()[0]

    def add(self, counts: csr_array, terms: pa.Array) -> None:
        """(n_keys, V) ``counts`` of V ``terms``."""
        totals = csr_array(counts.sum(0)[None])
        self._merge(vstack([counts, totals]), terms)

    def _merge(self, counts: csr_array, terms: pa.Array) -> None:
        new_terms = terms.filter(pc.invert(pc.is_in(terms, self.terms))).unique()
        self.terms = pa.concat_arrays([self.terms, new_terms])
        columns = pc.index_in(terms, self.terms).to_numpy()
        entries = counts.tocoo()
        shape = (self._matrix.shape[0], len(self.terms))
        self._matrix.resize(shape)
        self._matrix = self._matrix + csr_array((entries.data, (entries.row, columns[entries.col])), shape=shape)
        if self._matrix.nnz > self._budget:
            self._forget_lower_half()

    def _forget_lower_half(self) -> None:
        matrix = self._matrix
        matrix.data[matrix.data <= np.median(matrix.data)] = 0
        matrix.eliminate_zeros()
        remaining = np.unique(matrix.indices)
        self._matrix = matrix[:, remaining]
        self.terms = self.terms.take(remaining)

    def message(self) -> Tensors:
        entries = self._matrix.tocoo()
        return {
            "entries": torch.from_numpy(np.stack([entries.row, entries.col, entries.data])),
            "terms": text_tensor(json.dumps(self.terms.to_pylist())),
        }

    def absorb(self, message: Tensors, first_row: int = 0) -> None:
        """Add another rank's ``message``."""
        terms = pa.array(json.loads(tensor_text(message["terms"])), pa.string())
        rows, columns, counts = message["entries"].numpy()
        shape = (self._matrix.shape[0], len(terms))
        self._merge(csr_array((counts, (rows.astype(int), columns.astype(int))), shape=shape), terms)


def commonest(x: torch.Tensor, terms: pa.Array) -> pa.Array:
    """For each of N sparse rows, its largest few columns by name, which stand in for a text."""
    rows = sparse.row_of_values(x).numpy()
    largest = ranked(rows, x.values().double().numpy(), _KEYWORDS)
    names = terms.take(x.col_indices().numpy()[largest])
    return pc.binary_join(listed(rows[largest], x.shape[0], names), " ")


def carry_nothing(entries: coo_array, sizes: np.ndarray, overall: np.ndarray, terms: pa.Array) -> np.ndarray:
    """Which ``entries`` of (K, V) counts are of a word such as "und" or "thanks", in whatever language.

    A word's concentration is what it says about the cluster, as a share of the most that a word so common could say.
    A cluster that has nothing but such words keeps them. The other arguments are those of ``keywords``.
    """
    shares = sizes[sizes > 0] / sizes.sum()
    rates = np.maximum(overall, 1e-300)
    lifts = np.maximum(entries.data / sizes[entries.row] / rates[entries.col], 1e-300)
    said = np.bincount(entries.col, entries.data * np.log(lifts), len(terms)) / (rates * sizes.sum())
    most = np.minimum(-np.log(rates), -shares @ np.log(shares))
    is_short = tokens.are_short(terms)
    is_spread = said < most * np.where(is_short, _LEAST_CONCENTRATION_IF_SHORT, _LEAST_CONCENTRATION)
    outside = (rates[entries.col] * sizes.sum() - entries.data) / np.maximum(sizes.sum() - sizes[entries.row], 1)
    is_grammar = (is_short & (said < _FULL_CONCENTRATION * most))[entries.col] & (outside > _COMMON_RATE)
    is_empty = (is_spread[entries.col] | is_grammar) & (lifts < _TELLING_LIFT)
    has_others = np.bincount(entries.row, ~is_empty & (lifts > 1) & (entries.data > 1), len(sizes)) > 0
    return is_empty & has_others[entries.row]


def keywords(counts: csr_array, sizes: np.ndarray, overall: np.ndarray, terms: pa.Array) -> pa.ListArray:
    """For each of K clusters, the terms that most exceed their (V,) ``overall`` rates.

    The clusters' rates are (K, V) ``counts`` out of (K,) ``sizes``. A term scores its part of the
    Kullback-Leibler divergence. Where there is nothing to exceed, its frequency decides.
    """
    entries = counts.tocoo()
    is_credible = (entries.data > 1) | (sizes[entries.row] < _SMALL_CLUSTER)
    is_credible &= ~carry_nothing(entries, sizes, overall, terms)
    clusters = entries.row[is_credible]
    columns = entries.col[is_credible]
    rates = entries.data[is_credible] / sizes[clusters]
    scores = rates * (np.log(rates / overall[columns]) + 0.01)
    # Ties go by the alphabet, so that they do not depend on the order of reading.
    alphabetical_ranks = np.argsort(pc.sort_indices(terms).to_numpy())
    candidates = np.flatnonzero(scores > 0)
    candidates = candidates[np.argsort(alphabetical_ranks[columns[candidates]], kind="stable")]
    chosen = candidates[ranked(clusters[candidates], scores[candidates], _KEYWORDS)]
    return listed(clusters[chosen], len(sizes), terms.take(columns[chosen]))
