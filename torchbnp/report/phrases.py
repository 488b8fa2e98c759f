"""A sample of each cell's texts, and the phrases in them from which clusters are named."""

import functools
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array, diags_array

from torchbnp._state import Tensors
from torchbnp.io import tokens
from torchbnp.report import words
from torchbnp.report.kept import BestRows, KeptRows

_MOST_TEXTS = 20_000  # are kept of all cells, unless that leaves a cell too few
_TEXTS_PER_CELL = (3, 400)  # the fewest and the most
LONGEST = 4  # tokens in a phrase


class _Phrases(NamedTuple):
    """The P runs of tokens that could name a cluster, among N texts with V terms."""

    terms: pa.Array
    words: csr_array  # (N, V) which text holds which word
    codes: np.ndarray  # (P, LONGEST) the terms of each, filled up with -1
    holders: csr_array  # (N, P) which text holds which


class TextSample:
    """Some distinct texts of each cell. Their own bytes choose them, so order and ranks make no difference."""

    def __init__(self, n_cells: int):
        self.kept = BestRows(n_cells, int(np.clip(_MOST_TEXTS // n_cells, *_TEXTS_PER_CELL)))

    def add(self, rows: KeptRows, cells: np.ndarray, indices: np.ndarray) -> None:
        """The ``rows`` at these (n,) ``indices`` are in these (n,) ``cells``."""
        hashes = np.fromiter(map(zlib.crc32, map(str.encode, rows.texts)), np.float64, len(rows.texts))
        self.kept.offer(cells, hashes[indices], rows._replace(values=rows.values[:, :0]), indices)
        vars(self).pop("phrases", None)

    def message(self) -> Tensors:
        return self.kept.message()

    def absorb(self, message: Tensors, first_row: int) -> None:
        self.kept.absorb(message, first_row)
        vars(self).pop("phrases", None)

    @functools.cached_property
    def phrases(self) -> _Phrases:
        return _phrases_in(self.kept.rows.texts.tolist())


def _phrases_in(texts: Sequence[str]) -> _Phrases:
    """Runs within a clause that end with a word, and begin with a word or a negation."""
    found = tokens.tokenize(texts)
    is_word = tokens.are_words(found.terms)
    may_begin = is_word | tokens.are_negations(found.terms)
    is_stop = np.array(found.terms.to_pylist(), object) == tokens.STOP
    starts = np.flatnonzero(may_begin[found.codes])
    runs = np.zeros(len(starts), np.int64)  # equal for starts whose tokens so far are equal
    all_codes = []
    all_rows = []
    all_phrases = []
    n_phrases = 0
    for length in range(1, LONGEST + 1):
        ends = np.minimum(starts + length - 1, len(found.codes) - 1)
        goes_on = (ends - starts == length - 1) & (found.rows[ends] == found.rows[starts])
        goes_on &= ~is_stop[found.codes[ends]]
        starts = starts[goes_on]
        last_codes = found.codes[ends[goes_on]]
        _, runs = np.unique(runs[goes_on] * len(is_word) + last_codes, return_inverse=True)
        is_phrase = is_word[last_codes]
        _, first, phrases = np.unique(runs[is_phrase], return_index=True, return_inverse=True)
        codes = found.codes[starts[is_phrase][first, None] + np.arange(length)]
        all_codes.append(np.pad(codes, ((0, 0), (0, LONGEST - length)), constant_values=-1))
        all_rows.append(found.rows[starts[is_phrase]])
        all_phrases.append(n_phrases + phrases)
        n_phrases += len(codes)
    holders = words.ones(np.concatenate(all_rows), np.concatenate(all_phrases), (len(texts), n_phrases))
    held_words = found.counts().sign() @ diags_array(is_word.astype(float))
    return _Phrases(found.terms, csr_array(held_words), np.concatenate(all_codes), holders.sign())
