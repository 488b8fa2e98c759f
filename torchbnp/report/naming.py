"""A short name for each cluster, from the phrases of a sample of its texts."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array, diags_array

from torchbnp.io import tokens
from torchbnp.report import words
from torchbnp.report.gathering import Gathered
from torchbnp.report.kept import ranked
from torchbnp.report.phrases import LONGEST
from torchbnp.report.protocol import Namer

_SMALL_CLUSTER = 5  # among fewer distinct texts, a phrase need not repeat
_CANDIDATES = 12  # phrases, and as many words, for each cluster
_RATE_POWER = 0.35  # by which a phrase counts for more as it is commoner
_COST_OF_TOKEN = 0.9  # the factor for each token of a phrase, so that one which adds little is left off
_COST_OF_LONE_WORD = 0.45  # since a phrase says what happened, and a word only what it happened to
_WORTH_ADDING = 0.4  # the score that a word needs to follow the phrase, as a share of its best word's
_STEM = 5  # words that agree in so many characters are taken as one


class _Choices(NamedTuple):
    """What a cluster could be called, best first."""

    phrases: list[list[str]]
    words: dict[str, float]  # with their scores


def _word_scores(counts: csr_array, sizes: np.ndarray, terms: pa.Array) -> csr_array:
    """For (K, V) counts of the rows that hold a word: by how much its rate exceeds that outside the cluster.

    That is weighed by the cluster's share of the word, which is low for a word that its neighbours use too.
    """
    entries = counts.tocoo()
    totals = counts.sum(0)[entries.col]
    outside = (totals - entries.data) / np.maximum(sizes.sum() - sizes[entries.row], 1)
    scores = (entries.data / sizes[entries.row] - outside).clip(0) * np.cbrt(entries.data / totals)
    scores[words.carry_nothing(entries, sizes, counts.sum(0) / sizes.sum(), terms)] = 0
    return csr_array((scores.round(9), (entries.row, entries.col)), shape=counts.shape)


def _choices(gathered: Gathered, count: int) -> list[_Choices]:
    choices = [_Choices([], {}) for _ in range(count)]
    cells = gathered.texts.kept.keys
    if not len(cells) or not len(gathered.texts.phrases.codes):
        return choices
    found = gathered.texts.phrases
    clusters = gathered.levels[count][cells]
    members = words.ones(clusters, np.arange(len(cells)), (count, len(cells)))
    # A text stands for as many rows as its cell has for each one that was kept.
    weighted = members @ diags_array(gathered.sizes[cells] / np.bincount(cells)[cells])
    sizes = weighted.sum(1)
    needed = np.where(members.sum(1) < _SMALL_CLUSTER, 1, 2)
    scores = _word_scores(csr_array(weighted @ found.words), sizes, found.terms)

    entries = csr_array(weighted @ found.holders).tocoo()
    is_credible = (members @ found.holders)[entries.row, entries.col] >= needed[entries.row]
    owners = entries.row[is_credible]
    if not len(owners):
        return choices
    codes = found.codes[entries.col[is_credible]]
    lengths = (codes >= 0).sum(1)
    parts = scores[owners.repeat(LONGEST), codes.clip(0).ravel()].reshape(codes.shape) * (codes >= 0)
    for place in range(1, LONGEST):
        parts[:, place] *= (codes[:, :place] != codes[:, place, None]).all(1)  # a word counts once
    rates = entries.data[is_credible] / sizes[owners]
    costs = np.where(lengths == 1, _COST_OF_LONE_WORD, _COST_OF_TOKEN**lengths)
    values = (parts.sum(1) * rates**_RATE_POWER * costs).round(9)
    begins_well = (parts[:, 0] > 0) | tokens.are_negations(found.terms)[codes[:, 0]]
    is_fit = begins_well & (parts[np.arange(len(parts)), lengths - 1] > 0)

    # Ties go by the alphabet, so that they do not depend on the order of reading.
    terms = np.array(found.terms.to_pylist(), object)
    alphabetical_ranks = np.r_[np.argsort(np.argsort(terms)), -1]
    order = np.lexsort(alphabetical_ranks[codes].T[::-1])
    phrases = order[is_fit[order]]
    for index in phrases[ranked(owners[phrases], values[phrases], _CANDIDATES)]:
        choices[owners[index]].phrases.append(terms[codes[index, : lengths[index]]].tolist())
    single = phrases[lengths[phrases] == 1]
    for index in single[ranked(owners[single], parts[single, 0], _CANDIDATES)]:
        choices[owners[index]].words[terms[codes[index, 0]]] = parts[index, 0]
    return choices


def _stems(phrase: Sequence[str]) -> frozenset[str]:
    return frozenset(word.removesuffix("s")[:_STEM] for word in phrase)


def _proposals(choices: _Choices) -> Iterator[tuple[str, frozenset[str]]]:
    """Names with their stems, best first. A telling word that a phrase lacks follows it after a comma."""
    for phrase in choices.phrases:
        text = tokens.joined(phrase)
        stems = _stems(phrase)
        others = [word for word in choices.words if not _stems([word]) <= stems and word not in text]
        longer = [(f"{text}, {word}", stems | _stems([word])) for word in others[:2]]
        best = max(choices.words.get(word, 0.0) for word in phrase)
        if others and choices.words[others[0]] >= _WORTH_ADDING * best:
            yield longer.pop(0)
        yield text, stems
        yield from longer


def numbered(name: str, taken: set[str]) -> str:
    """``name``, with a number if it is ``taken``, to which it is added in small letters."""
    variants = itertools.chain([name], (f"{name} ({number})" for number in itertools.count(2)))
    name = next(variant for variant in variants if variant.casefold() not in taken)
    taken.add(name.casefold())
    return name


def _ask(namer: Namer, keywords: list[str], examples: list[str]) -> str | None:
    name = namer(keywords, examples)
    if not isinstance(name, str | None):
        raise ValueError(f"namer must return a string, or None for the usual name; got {name!r}")
    return name and name.strip()


def names(gathered: Gathered, count: int, keywords: pa.ListArray, examples: pa.ListArray) -> pa.Array:
    """Distinct names for the level of ``count`` clusters, and null for a cluster that has no words.

    At the level in use the names that the user gave come first, and then what the user's ``namer`` makes of the
    ``keywords`` and of the ``examples``, which are indices into the gathered ones.
    """
    is_in_use = count == gathered.n_clusters
    chosen: list[str | None] = list(gathered.names) if is_in_use else [None] * count
    taken = {name.casefold() for name in chosen if name}
    sizes = np.bincount(gathered.levels[count], gathered.sizes, count)
    largest_first = np.argsort(-sizes, kind="stable").tolist()
    if is_in_use and gathered.namer is not None:
        for cluster in largest_first:
            rows = examples[cluster].as_py()
            if rows and not chosen[cluster]:
                texts = list(filter(None, gathered.examples.rows.texts[rows]))
                name = _ask(gathered.namer, keywords[cluster].as_py(), texts)
                chosen[cluster] = numbered(name, taken) if name else None

    choices = _choices(gathered, count)
    taken_stems = {_stems(name.replace(",", " ").split()) for name in taken}
    for cluster in largest_first:
        if chosen[cluster] or not choices[cluster].phrases:
            continue
        free = (proposal for proposal in _proposals(choices[cluster]) if proposal[1] not in taken_stems)
        name, stems = next(itertools.chain(free, _proposals(choices[cluster])))
        chosen[cluster] = numbered(name, taken)
        taken_stems.add(stems)
    return pa.array(chosen, pa.string())
