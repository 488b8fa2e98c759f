"""The local step for documents, and their share of the posterior's buffers."""

import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.kernels import pairs, sparse, topics
from torchbnp.posterior.hierarchical import Topics


def documents_of(x: Tensor) -> Tensor:
    """(N, V) counts as the kernels take them: sparse, in float32."""
    x = sparse.to_csr(x)
    return sparse.with_values(x, x.values().float())


def share(posterior: Topics, x: Tensor) -> topics.Sharing:
    """Share out each document's tokens among the topics."""
    # Any sharing gives a bound, so this one uses the topics' means. With the slopes of the bound in
    # their place, a topic would never take up a word that it lacks, and the fit would end lower.
    means = posterior.family.means(posterior.statistics)
    return topics.share(x, means, posterior.process.pseudo_counts(posterior.tables))


def seated(counts: Tensor, prior: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The (K,) tables of (N, K) counts, and the (K,) terms of their seatings.

    ``weights`` are (N, 1) or (N, K).
    """
    weights = weights.expand_as(counts)
    # A document's first token of a topic always opens a table, so only larger counts need working out.
    first_tables = (counts.clamp(max=1.0) * weights.float()).sum(0, dtype=torch.float64)
    entries = pairs.nonzero(counts > 1)
    entry_topics = entries % len(prior)
    entry_weights = weights.take(entries)
    tables, terms = topics.seatings(counts.take(entries).double(), prior[entry_topics])
    topic_tables = first_tables.index_add_(0, entry_topics, entry_weights * (tables - 1))
    topic_terms = torch.zeros_like(prior).index_add_(0, entry_topics, entry_weights * terms)
    return topic_tables, topic_terms


def sums_of(posterior: Topics, x: Tensor, weights: Tensor, sharing: topics.Sharing) -> Tensors:
    """The share of documents with (N,) ``weights`` in the posterior's buffers."""
    process = posterior.process
    words = topics.word_counts(sharing, weights[:, None])
    tables, terms = seated(sharing.counts, process.pseudo_counts(posterior.tables), weights[:, None])
    local_terms = topics.entropy(x, sharing, weights, words) + terms.sum()
    log_sizes = process.log_sizes(sparse.row_sums(x).double(), weights)
    return {
        "statistics": torch.cat([tables[:, None], words], 1),
        "log_empty": -words.sum(1),
        "constant": torch.cat([local_terms[None], log_sizes]),
    }
