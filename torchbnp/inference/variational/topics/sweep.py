"""The local step for documents, and the merges that it supports."""

import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.inference.merging import Merges, best_merges, distinct_pairs
from torchbnp.kernels import sparse, topics
from torchbnp.posterior.hierarchical import Topics

Candidates = tuple[Tensor, Tensor]


def documents_of(x: Tensor) -> Tensor:
    x = sparse.to_csr(x)
    return sparse.with_values(x, x.values().float())


def share(posterior: Topics, x: Tensor) -> topics.Sharing:
    log_topics = posterior.family.expected(posterior.statistics)[:, 1:]
    return topics.share(x, log_topics, posterior.process.pseudo_counts(posterior.tables))


def sums_of(
    posterior: Topics, x: Tensor, weights: Tensor, sharing: topics.Sharing, pairs: Candidates | None = None
) -> Tensors:
    """The documents' share of the posterior's buffers and, for candidate ``pairs``, of what merging would gain."""
    prior, counts = posterior.process.pseudo_counts(posterior.tables), sharing.counts.double()
    words, entropy = topics.word_counts(x, sharing, weights)
    # The first token opens a table, and later ones do as in a Chinese restaurant.
    tables = counts.clamp(max=1.0) + prior * ((prior + counts.clamp_min(1.0)).digamma() - (prior + 1).digamma())
    sums = {
        "statistics": torch.cat([(weights @ tables)[:, None], words], 1),
        "log_empty": -(weights @ counts),
        "constant": entropy + weights @ posterior.process.log_groups(counts, prior),
    }
    if pairs is not None:
        first, second = pairs
        own = weights @ ((counts + prior).lgamma() - prior.lgamma())
        both = prior[first] + prior[second]
        joined = weights @ ((counts[:, first] + counts[:, second] + both).lgamma() - both.lgamma())
        sums["merge_gains"] = joined - own[first] - own[second] - topics.merge_losses(sharing, weights, first, second)
    return sums


def candidates(posterior: Topics, counts: Tensor | None = None) -> Candidates:
    """Each topic with the most alike in words and, given (N, K) ``counts``, the most alike in documents."""
    size = posterior.size
    views = [posterior.statistics[:, 1:].clamp_min(0).sqrt()] + ([] if counts is None else [counts.T.double()])
    alike = [(unit := torch.nn.functional.normalize(view, dim=1)) @ unit.T for view in views]
    return distinct_pairs(torch.cat([each.fill_diagonal_(-1.0).topk(min(2, size - 1)).indices for each in alike], 1))


def paying_merges(posterior: Topics, pairs: Candidates, gains: Tensor | float) -> Merges:
    """The merges that raise the bound, given the documents' share of each one's gain."""
    (first, second), statistics, family = pairs, posterior.statistics, posterior.family
    evidence = family.log_evidence(statistics)
    gains = gains + family.log_evidence(statistics[first] + statistics[second]) - evidence[first] - evidence[second]
    return best_merges(first, second, gains, posterior.tokens)
