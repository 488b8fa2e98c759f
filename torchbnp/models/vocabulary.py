"""A vocabulary that grows between calls of ``partial_fit``."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

from torch.nn.functional import pad

from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.families import traits
from torchbnp.io.arrays import as_matrix
from torchbnp.io.layout import is_numbering, listed
from torchbnp.io.opening import open_data, read_matrix
from torchbnp.io.tables import ReadOptions
from torchbnp.models.first_sample import MAX_COLUMNS


def _asked(batch: Any, new_words: Any, known: Sequence[str] | None, width: int, options: ReadOptions) -> list[str]:
    """The words that this rank adds. Those of a model that has no vocabulary are their column numbers."""
    if new_words is not True:
        words = [str(word) for word in new_words]
        if words and known is None:
            raise ValueError("the model has no vocabulary for these words to join; use new_words=True")
        repeated = sorted(set(words) & set(known or ()))
        if repeated:
            raise ValueError(f"new_words has {listed(repeated)}, which the vocabulary has already")
        return words
    names = open_data(batch, options, one_batch=True).layout.names
    if known is not None and names and not is_numbering(names):
        old = set(known)
        return [name for name in names if name not in old]
    found = as_matrix(read_matrix(batch, options)).shape[1]
    if found > MAX_COLUMNS:
        raise DataError(f"the batch has {found:,} columns; the limit is {MAX_COLUMNS:,}")
    if known is not None and found > width:
        raise DataError(f"the batch has {found - width} new columns without names; pass them as new_words=[...]")
    return [str(column) for column in range(width, found)]


def grow(model: Any, batch: Any, new_words: bool | Sequence[str], group: Group) -> Any:
    """Give a model of counts a column for each new word of any rank. Returns what to read in the batch's place."""
    posterior = model.posterior
    options = model._read_options()
    layout = model._layout
    if not traits.models_words(posterior.family) or model._grouped:
        raise ValueError("new_words is for the HDP of documents and for DPMixture(Multinomial())")
    if new_words is not True and (isinstance(new_words, str) or not isinstance(new_words, Collection)):
        raise ValueError(f"new_words must be True, False or a list of words; got {new_words!r}")
    if not model.n_seen:
        if new_words is not True and len(new_words):
            raise ValueError("the first batch has no new words, since it sets the vocabulary; leave new_words out")
        return batch
    known = options.vocabulary or (None if is_numbering(layout.names or ()) else layout.names)
    with group.together():
        batch = list(batch) if isinstance(batch, Iterator) else batch
        asked = _asked(batch, new_words, known, int(posterior.width), replace(options, vocabulary=None))
    words = list(dict.fromkeys(word for of_rank in group.gather_json(asked) for word in of_rank))
    if not words:
        return batch
    posterior.family.widen(len(words))
    # No earlier row had these words, so their statistics are zeros.
    for name in {"statistics", "parts", "proposals"} & {*posterior.additive, *posterior.tracked}:
        setattr(posterior, name, pad(getattr(posterior, name), (0, len(words))))
    posterior.width = posterior.width + len(words)
    model._memo = {}
    if options.vocabulary is not None:
        model.vocabulary = [*options.vocabulary, *words]
    names = layout.names and known and [*layout.names, *words]
    sources = layout.sources
    if sources and sources == layout.names:
        sources = names
    model._layout = replace(layout, names=names, sources=sources)
    return batch
