"""Cutting texts into words, in any script, and finding the words that carry nothing.

Keywords, the names of clusters and the HDP's vocabulary all come from here.
"""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array, diags_array

STOP = "."  # the token that stands for punctuation which ends a clause

_LETTER = r"\pL\pM\pN_\x{200C}\x{200D}"  # Indic scripts and Persian have the two joiners inside words
_REWRITES = (
    (r"\x{AD}", ""),  # a soft hyphen
    ("[’ʼ`]", "'"),
    (r"[.,;:!?()\[\]{}|…—–«»“”„\"。、「」।॥،؟]+", f" {STOP} "),
    (rf"[^{_LETTER}'. ]+", " "),
    (r"(^| )'+|'+( |$)", " "),
    # What is left of a contraction is a word: it of it's, eau of l'eau. A negation, as in didn't, stays whole.
    (r"'(s|m|d|re|ve|ll)( |$)", " "),
    (r"(^| )([cdjlmnst]|\pL*qu|un|\pL{1,3}ll)'(\pL\pL)", r" \3"),
)
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]"
_PARTICLES = "的了吗嗎呢吧"  # which Chinese writes after a word
_LONE_IDEOGRAPH = re.compile(f"(?![{_PARTICLES}])[\u3400-\u9fff]")
_WORD = r"\pL.|.\pL|\p{Han}|\p{Hangul}"
_SHORT = r"^([\pL\pM]{1,3}|(\pL\pM+){2})$"  # the second is two syllables of an Indic script
_TWO_SYLLABLES = r"[\p{Han}\p{Hangul}\p{Katakana}]{2}"
_ENDING = rf"^(\p{{Hiragana}}{{1,2}}|[我你他她]?[{_PARTICLES}])$"

# A few texts cannot show which words carry nothing. These have no other use in English, unlike "up" or "not".
_ENGLISH = """about also am an and any are as at be because been being but by can could did do does for from had has
have having he her here him his how if in into is it its just me my of on or our please she should so some such than
that the their them then there these they this those to too us very was we were what when where which while who why
will with would you your"""
# These matter in a phrase, and say nothing alone.
_NEGATION = r"^(no|not|cannot|\pL+n't)$"

_MOST_TEXTS = 20_000  # from which the empty words are found
_MOST_JUDGED = 1000  # of the commonest words
_FEWEST_TO_JUDGE = 10  # texts that hold a word
_RAREST_EMPTY = 0.01  # as a share of the texts
_LEAST_TIE = 0.15  # as a share of a usual word's


class Tokens(NamedTuple):
    """The T tokens of N texts, in order."""

    rows: np.ndarray  # (T,) the text of each
    codes: np.ndarray  # (T,) its place in ``terms``
    terms: pa.Array  # the V distinct tokens
    n_texts: int

    def counts(self) -> csr_array:
        """How often each text holds each term: (N, V)."""
        shape = (self.n_texts, len(self.terms))
        return csr_array((np.ones(len(self.rows)), (self.rows, self.codes)), shape=shape)


def tokenize(texts: Sequence[str] | pa.Array) -> Tokens:
    """Words and numbers in small letters, with ``STOP`` between clauses."""
    # Each step sees only the distinct pieces that the one before has left.
    whole = pa.array(texts, pa.large_string()).fill_null("")
    rows = np.arange(len(whole))
    tokens = Tokens(rows, rows, whole, len(whole))
    tokens = _divided(tokens, pc.utf8_split_whitespace(whole))
    tokens = _divided(tokens, pc.utf8_split_whitespace(_rewritten(tokens.terms)))
    if matches(tokens.terms, _UNSPACED).any():
        tokens = _divided(tokens, _by_dictionary(tokens.terms))
    return tokens


def matches(terms: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(terms, pattern).to_numpy(zero_copy_only=False)


def _divided(tokens: Tokens, pieces: pa.ListArray) -> Tokens:
    """Each token replaced by its term's list of ``pieces``."""
    distinct = pieces.flatten().cast(pa.string()).dictionary_encode()
    by_token = pa.LargeListArray.from_arrays(pieces.offsets, distinct.indices).take(tokens.codes)
    rows = tokens.rows[pc.list_parent_indices(by_token).to_numpy()]
    codes = by_token.flatten().to_numpy()
    has_characters = pc.binary_length(distinct.dictionary).to_numpy()[codes] > 0
    return Tokens(rows[has_characters], codes[has_characters], distinct.dictionary, tokens.n_texts)


def _rewritten(chunks: pa.Array) -> pa.Array:
    is_foreign = pc.invert(pc.string_is_ascii(chunks))
    composed = [unicodedata.normalize("NFKC", chunk) for chunk in chunks.filter(is_foreign).to_pylist()]
    chunks = pc.utf8_lower(pc.replace_with_mask(chunks, is_foreign, pa.array(composed, pa.string())))
    for pattern, replacement in _REWRITES:
        chunks = pc.replace_substring_regex(chunks, pattern, replacement)
    return chunks


def _by_dictionary(terms: pa.Array) -> pa.ListArray:
    """The words of each term. Scripts without spaces are cut by the dictionaries of ICU."""
    from icu4py.breakers import WordBreaker

    pieces = [[term] for term in terms.to_pylist()]
    for index in np.flatnonzero(matches(terms, _UNSPACED)):
        pieces[index] = _paired(list(WordBreaker(pieces[index][0], "und")))
    return pa.array(pieces, pa.list_(pa.string()))


def _paired(pieces: list[str]) -> list[str]:
    """A word that the dictionary lacks falls into single ideographs. Most words have two, after any particle."""
    words: list[str] = []
    for are_lone, grouped in itertools.groupby(pieces, lambda piece: bool(_LONE_IDEOGRAPH.fullmatch(piece))):
        run = list(grouped)
        first = len(run) % 2 if are_lone else len(run)
        words += run[:first]
        words += [run[index] + run[index + 1] for index in range(first, len(run), 2)]
    return words


def joined(words: Sequence[str]) -> str:
    """A phrase as it is written, with no spaces in the scripts that have none."""
    text = " ".join(words)
    if text.isascii():
        return text
    gap = f"({_UNSPACED}|ー) ({_UNSPACED})"
    phrase = pa.array([text])
    for _ in range(2):  # matches cannot overlap
        phrase = pc.replace_substring_regex(phrase, gap, r"\1\2")
    return phrase[0].as_py()


def are_negations(terms: pa.Array) -> np.ndarray:
    return matches(terms, _NEGATION)


def are_words(terms: pa.Array) -> np.ndarray:
    """Which of V terms could be keywords: not numbers, letters, punctuation or the plainest English words."""
    is_english = pc.is_in(terms, pa.array(_ENGLISH.split())).to_numpy(zero_copy_only=False)
    return matches(terms, _WORD) & ~matches(terms, _ENDING) & ~is_english & ~are_negations(terms)


def are_short(terms: pa.Array) -> np.ndarray:
    """The words of grammar are short in every language (Zipf 1935)."""
    return matches(terms, _SHORT) & ~matches(terms, _TWO_SYLLABLES)


def _ties(holds: csr_array, judged: np.ndarray) -> np.ndarray:
    """For each judged word, by how much the cosine of two texts that hold it exceeds that of any two."""
    n_texts = holds.shape[0]
    frequencies = holds.sum(0)
    weighted = holds @ diags_array(np.log((n_texts + 1) / (frequencies + 1)) * (frequencies > 1))
    lengths = np.sqrt(weighted.power(2).sum(1))
    directions = csr_array(diags_array(1 / np.maximum(lengths, 1e-9)) @ weighted)
    squares = directions.power(2)
    holders = csr_array(holds[:, judged].T)
    # Sums over the pairs of distinct texts, with the judged word itself left out of every cosine.
    own = directions.sum(0)[judged] ** 2 - squares.sum(0)[judged]
    among_holders = (holders @ directions).power(2).sum(1) - holders @ squares.sum(1) - own
    among_all = (directions.sum(0) ** 2).sum() - squares.sum() - own
    n_holders = frequencies[judged]
    return among_holders / (n_holders * (n_holders - 1)) - among_all / (n_texts * (n_texts - 1))


def are_empty(counts: csr_array) -> np.ndarray:
    """Which of V words carry nothing, in whatever language, going by their (N, V) ``counts``.

    Two texts that share a word such as "parcel" share other words too. That is the word's *tie*. An empty word, such
    as "today" or "thanks", is common and has a small part of the tie of the other common words.
    """
    holds = counts[:: max(1, counts.shape[0] // _MOST_TEXTS)].sign()
    frequencies = holds.sum(0)
    is_empty = np.zeros(len(frequencies), bool)
    judged = np.argsort(-frequencies, kind="stable")[:_MOST_JUDGED]
    judged = judged[frequencies[judged] >= max(_FEWEST_TO_JUDGE, _RAREST_EMPTY * holds.shape[0])]
    if not len(judged):
        return is_empty
    ties = _ties(holds, judged)
    usual = np.median(np.repeat(ties, frequencies[judged].astype(int)))
    is_empty[judged] = (usual > 0) & (ties < _LEAST_TIE * usual)
    return is_empty
