"""The local step for documents, and their share of the posterior's buffers."""

import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.kernels import pairs, sparse, topics
from torchbnp.posterior.hierarchical import Topics


def documents_of(x: Tensor) -> Tensor:
    x = sparse.to_csr(x)
    return sparse.with_values(x, x.values().float())


def share(posterior: Topics, x: Tensor) -> topics.Sharing:
    # Any sharing gives a bound. By the bound's own slopes a topic never takes up a word that it lacks, and ends lower.
    return topics.share(
        x, posterior.family.means(posterior.statistics), posterior.process.pseudo_counts(posterior.tables)
    )


def seated(counts: Tensor, prior: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The (K,) tables of (N, K) counts, and the (K,) terms of their seatings. ``weights`` are (N, 1) or (N, K)."""
    at = pairs.nonzero(counts > 1)
    topic, weights = at % len(prior), weights.expand_as(counts)
    tables, terms = topics.seatings(counts.take(at).double(), prior[topic])
    own, firsts = weights.take(at), (counts.clamp(max=1.0) * weights.float()).sum(0, dtype=torch.float64)
    return firsts.index_add_(0, topic, own * (tables - 1)), torch.zeros_like(prior).index_add_(0, topic, own * terms)


def sums_of(posterior: Topics, x: Tensor, weights: Tensor, sharing: topics.Sharing) -> Tensors:
    """The share of documents with (N,) ``weights`` in the posterior's buffers."""
    process, words = posterior.process, topics.word_counts(sharing, weights[:, None])
    tables, terms = seated(sharing.counts, process.pseudo_counts(posterior.tables), weights[:, None])
    own = topics.entropy(x, sharing, weights, words) + terms.sum()
    return {
        "statistics": torch.cat([tables[:, None], words], 1),
        "log_empty": -words.sum(1),
        "constant": torch.cat([own[None], process.log_sizes(sparse.row_sums(x).double(), weights)]),
    }
