"""Counting the words of a table's texts, and choosing its vocabulary."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array, vstack

from torchbnp.errors import DataError
from torchbnp.io import tokens
from torchbnp.io.extras import extra
from torchbnp.io.tables import Table

MAX_WORDS = 20_000
_DOCUMENTS_TO_PRUNE = 100  # among fewer, a word that only one of them has may still matter
_BLOCK_ROWS = 4096


def count_words(table: Table, vocabulary: Sequence[str] | None, rules: int) -> tuple[Any, Sequence[str]]:
    """Sparse (N, V) counts, and the V words. Without ``vocabulary``, one is made from the texts."""
    if rules < 3:
        return _by_earlier_rules(table, vocabulary)
    if vocabulary is None:
        return _with_own_vocabulary(table)
    return _count(table, vocabulary)[0], vocabulary


def _blocks(table: Table) -> Iterator[list[str]]:
    rows = table.schema.n_rows
    return (table.column("text", start, min(start + _BLOCK_ROWS, rows)) for start in range(0, rows, _BLOCK_ROWS))


def _count(table: Table, vocabulary: Sequence[str] | None) -> tuple[csr_array, pa.Array]:
    """(N, V) counts of the words of ``vocabulary``, or else of all words, and those V words."""
    words = pa.array(vocabulary or [], pa.string())
    blocks = [csr_array((0, 0))]
    for texts in _blocks(table):
        found = tokens.tokenize(texts)
        if vocabulary is None:
            is_new = ~pc.is_in(found.terms, words).to_numpy(zero_copy_only=False)
            words = pa.concat_arrays([words, found.terms.filter(is_new & tokens.are_words(found.terms))])
        columns = pc.index_in(found.terms, words).fill_null(-1).to_numpy()[found.codes]
        is_known = columns >= 0
        blocks.append(tokens.Tokens(found.rows[is_known], columns[is_known], words, len(texts)).counts())
    for block in blocks:
        block.resize(block.shape[0], len(words))
    return vstack(blocks, "csr"), words


def _with_own_vocabulary(table: Table) -> tuple[csr_array, list[str]]:
    """Counts of the commonest words that carry something, in the order of the alphabet."""
    counts, words = _count(table, None)
    kept = pc.sort_indices(words).to_numpy().astype(np.int64)
    if table.schema.n_rows >= _DOCUMENTS_TO_PRUNE:
        kept = kept[counts.sign().sum(0)[kept] > 1]
    kept = kept[~tokens.are_empty(counts[:, kept])]
    commonest = np.argsort(-counts.sum(0)[kept], kind="stable")[:MAX_WORDS]
    kept = kept[np.sort(commonest)]
    if not len(kept):
        raise DataError(f"{table.name} has no words to learn from, other than those that are too rare or too plain")
    return counts[:, kept], words.take(kept).to_pylist()


def _by_earlier_rules(table: Table, vocabulary: Sequence[str] | None) -> tuple[Any, Sequence[str]]:
    """Models and stopped runs of formats 1 and 2 count by scikit-learn's tokeniser and its English stop words."""
    vectorizer = extra("sklearn.feature_extraction.text", "sklearn", "counting words").CountVectorizer
    documents = itertools.chain.from_iterable(_blocks(table))
    if vocabulary is not None:
        return vectorizer(vocabulary=list(vocabulary)).transform(documents), vocabulary
    counter = vectorizer(
        stop_words="english",
        token_pattern=r"\b(?!\d+\b)\w\w+\b",
        min_df=2 if table.schema.n_rows >= _DOCUMENTS_TO_PRUNE else 1,
        max_features=MAX_WORDS,
    )
    try:
        counts = counter.fit_transform(documents)
    except ValueError as error:
        if isinstance(error, DataError | UnicodeError):
            raise
        raise DataError(f"{table.name} has no words to learn from: {error}") from error
    return counts, counter.get_feature_names_out().tolist()
