"""Counting words by cluster, and choosing those that set a cluster apart."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from scipy.sparse import csr_array, vstack

from torchbnp._state import Tensors
from torchbnp.distributed.group import tensor_text, text_tensor
from torchbnp.kernels import sparse
from torchbnp.report.kept import ranked

_CHARACTERS = 4000  # of each text are counted
_KEYWORDS = 10
_STOP_WORDS = """about after all also am an and any are aren as at be because been before being but by can could couldn
did didn do does doesn don for from had has hasn have haven having he her here him his how if in into is isn it its
just ll me more my no nor not of on only or other our out re she should so some such than that the their them then
there these they this those to too us ve very was wasn we were what when where which while who why will with won would
wouldn you your"""


def ones(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """How often each (row, column) pair occurs."""
    return csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def _occurrences(lists: Any) -> tuple[csr_array, Any]:
    found = pc.list_flatten(lists).dictionary_encode()
    rows = pc.list_parent_indices(lists).to_numpy()
    return ones(rows, found.indices.to_numpy(), (len(lists), len(found.dictionary))), found.dictionary


def words_in(texts: Sequence[str]) -> tuple[csr_array, Any]:
    """Which of N texts holds which word, (N, V), and the V words. Numbers and English stop words are left out."""
    starts = pc.utf8_slice_codeunits(pa.array(texts, pa.large_string()), 0, _CHARACTERS)
    # The slow pattern sees each distinct run of characters once.
    by_text, runs = _occurrences(pc.utf8_split_whitespace(starts))
    by_run, words = _occurrences(pc.split_pattern_regex(pc.utf8_lower(runs.cast(pa.string())), r"[^\pL\pM\pN]+"))
    stopped = pc.is_in(words, pa.array(_STOP_WORDS.split()))
    wanted = pc.and_not(pc.match_substring_regex(words, r"\pL.|.\pL|\p{Lo}"), stopped)
    return (by_text @ by_run[:, pc.indices_nonzero(wanted).to_numpy()]).sign(), words.filter(wanted)


def values_in(values: Sequence[str]) -> tuple[csr_array, Any]:
    """Likewise, with each whole value as one word."""
    found = pa.array(values, pa.string()).dictionary_encode()
    return ones(np.arange(len(found)), found.indices.to_numpy(), (len(found), len(found.dictionary))), found.dictionary


class Counts:
    """Counts of terms for each of ``size`` keys. Beyond ``budget`` counts, the lower half is forgotten."""

    def __init__(self, size: int, budget: float = np.inf):
        self.terms, self._budget = pa.array([], pa.string()), budget
        self._matrix = csr_array((size + 1, 0))  # the last row is the sum, which outlasts the small counts in it

    @property
    def by_key(self) -> csr_array:
        return self._matrix[:-1]

    @property
    def totals(self) -> np.ndarray:
        return self._matrix[[-1]].toarray()[0]

    def add(self, counts: csr_array, terms: Any) -> None:
        """(size, V) ``counts`` of V ``terms``."""
        self._merge(vstack([counts, csr_array(counts.sum(0)[None])]), terms)

    def _merge(self, counts: Any, terms: Any) -> None:
        self.terms = pa.concat_arrays([self.terms, terms.filter(pc.invert(pc.is_in(terms, self.terms))).unique()])
        places, counts = pc.index_in(terms, self.terms).to_numpy(), counts.tocoo()
        self._matrix.resize(shape := (self._matrix.shape[0], len(self.terms)))
        matrix = self._matrix + csr_array((counts.data, (counts.row, places[counts.col])), shape=shape)
        if matrix.nnz > self._budget:
            matrix.data[matrix.data <= np.median(matrix.data)] = 0
            matrix.eliminate_zeros()
            used = np.unique(matrix.indices)
            matrix, self.terms = matrix[:, used], self.terms.take(used)
        self._matrix = matrix

    def message(self) -> Tensors:
        own = self._matrix.tocoo()
        cells = torch.from_numpy(np.stack([own.row, own.col, own.data]))
        return {"cells": cells, "terms": text_tensor(json.dumps(self.terms.to_pylist()))}

    def absorb(self, message: Tensors, first_row: int = 0) -> None:
        terms = pa.array(json.loads(tensor_text(message["terms"])), pa.string())
        rows, columns, counts = message["cells"].numpy()
        shape = self._matrix.shape[0], len(terms)
        self._merge(csr_array((counts, (rows.astype(int), columns.astype(int))), shape=shape), terms)


def listed(keys: np.ndarray, size: int, values: Any) -> Any:
    """``values``, which are in the order of their ``keys``, as a list for each of ``size`` keys."""
    return pa.ListArray.from_arrays(np.searchsorted(keys, np.arange(size + 1)).astype(np.int32), values)


def commonest(x: torch.Tensor, terms: Any) -> Any:
    """For each of N sparse rows, its largest few columns by name, which stand in for a text."""
    rows = sparse.row_of_values(x).numpy()
    at = ranked(rows, x.values().double().numpy(), _KEYWORDS)
    return pc.binary_join(listed(rows[at], x.shape[0], terms.take(x.col_indices().numpy()[at])), " ")


def keywords(counts: Any, sizes: np.ndarray, overall: np.ndarray, terms: Any) -> Any:
    """For each of K rows of (K, V) ``counts`` out of (K,) ``sizes``, the terms that most exceed their ``overall`` rate.

    A term scores its part of the Kullback-Leibler divergence. Where there is nothing to exceed, frequency decides.
    """
    counts = counts.tocoo()
    often = (counts.data > 1) | (sizes[counts.row] < 5)
    rows, columns, rates = counts.row[often], counts.col[often], (counts.data / sizes[counts.row])[often]
    scores = rates * (np.log(rates / overall[columns]) + 0.01)
    alphabetical = np.argsort(pc.sort_indices(terms).to_numpy())  # so that ties do not depend on the order of reading
    at = np.flatnonzero(scores > 0)
    at = at[np.argsort(alphabetical[columns[at]], kind="stable")]
    at = at[ranked(rows[at], scores[at], _KEYWORDS)]
    return listed(rows[at], len(sizes), terms.take(columns[at]))
