"""Deletes and births of topics (after Hughes, Kim and Sudderth 2015).

Neither shows its worth until the documents are fitted again. So a pass also sums its statistics under a
*trial*, which is the posterior with fewer or more topics, and the one with the higher bound is kept.
"""

import torch
from torch import Generator, Tensor

from torchbnp.inference.variational.topics import sweep
from torchbnp.kernels import draws, seeding, sparse, topics
from torchbnp.posterior.hierarchical import Topics

BIRTHS = 8  # the most that are tried at once
DOCUMENTS_PER_SEED = 8
_GROWING_STEPS = 4
_BLENDING_STEPS = 20
_MOST_RELIANCE = 0.25  # the share of a deleted topic's blend that others which go may have
_NATS_PER_TABLE = 1.0  # a rough cost, which only orders the candidates


def worst_explained(posterior: Topics, x: Tensor, counts: Tensor) -> Tensor:
    """The tenth of the documents, with these (N, K) counts, that would gain most from a topic of their own."""
    lengths = sparse.row_sums(x).clamp_min(1.0)
    means = posterior.family.means(posterior.statistics).float()
    expected = torch.sparse.sampled_addmm(x, counts, means, beta=0.0).values().clamp_min(1e-30)
    divergences = torch.xlogy(x.values(), x.values() / expected)
    gain_per_token = sparse.row_sums(sparse.with_values(x, divergences)) / lengths
    return gain_per_token.topk(min(len(lengths), 1 + len(lengths) // 10)).indices


def seeds(posterior: Topics, x: Tensor, weights: Tensor, count: int, generator: Generator) -> Tensor:
    """The statistics of up to ``count`` topics, each made of similar documents."""
    x = x.double()
    count = min(count, 1 + len(weights) // DOCUMENTS_PER_SEED)
    labels = seeding.partition(posterior.family.geometry().embed(x), weights, count, generator)
    return posterior.statistics_of(x, weights, labels, int(labels.max()) + 1)


def without(posterior: Topics, price: float, generator: Generator) -> Topics:
    """A trial that lacks some topics, whose words have gone to the others.

    Each topic is fitted by the other topics, as if it were a document. Of those that seem to lose less
    than ``price`` by that, a random number go, the best first. So one that is needed does not spoil every trial.
    """
    words = posterior.statistics[:, 1:]
    # In float64, since all ranks must choose the same topics.
    means = posterior.family.means(posterior.statistics)
    blends = _blends(words, means)
    gains = _deletion_gains(posterior, means, blends)
    share = min(1.0, 2 * float(draws.uniform((), gains, generator)))
    count = max(1, round(int((gains > -price).sum()) * share))
    kept = _survivors(blends, gains.argsort(descending=True)[:count])

    blends = blends[~kept][:, kept]
    moved_words = means[kept] * (blends.T @ (words[~kept] / (blends @ means[kept])))
    moved_tables = posterior.tables[~kept] @ torch.nn.functional.normalize(blends, p=1, dim=1)
    trial = posterior.fork()
    trial.keep(kept)
    trial.statistics = trial.statistics + torch.cat([moved_tables[:, None], moved_words], 1)
    return trial


def _blends(words: Tensor, means: Tensor) -> Tensor:
    """For each topic, the proportions of the others that best explain its words, by EM: (K, K)."""
    blends = 1 - torch.eye(len(words)).to(words)
    for _ in range(_BLENDING_STEPS):
        ratios = words / (blends @ means)
        blends = (blends * (ratios @ means.T)).clamp_min_(1e-12).fill_diagonal_(0.0)
    return blends / blends.sum(1, keepdim=True)


def _deletion_gains(posterior: Topics, means: Tensor, blends: Tensor) -> Tensor:
    """Roughly what the bound would gain if each topic gave way to its blend: (K,)."""
    words = posterior.statistics[:, 1:]
    as_blend = (words * (blends @ means).log()).sum(1)
    as_topic = posterior.own_terms(posterior.statistics) - posterior.process.log_dishes(posterior.tables)
    # Where a document had one table, it now needs one for each topic of the blend.
    extra_topics = torch.special.entr(blends).sum(1).expm1()
    extra_tables = torch.minimum(posterior.tables * extra_topics, posterior.tokens)
    return as_blend - as_topic - _NATS_PER_TABLE * extra_tables


def _survivors(blends: Tensor, candidates: Tensor) -> Tensor:
    """A (K,) mask of the topics that stay. No candidate goes together with those that are to take its place."""
    kept = torch.ones_like(blends[0], dtype=torch.bool)
    reliance = torch.zeros_like(blends[0])  # each topic's largest share in the blend of one that goes
    for topic in candidates.tolist():
        if reliance[topic] < _MOST_RELIANCE and blends[topic, ~kept].sum() < _MOST_RELIANCE:
            kept[topic] = False
            reliance = torch.maximum(reliance, blends[topic])
    return kept


def with_births(
    posterior: Topics,
    x: Tensor,
    weights: Tensor,
    sharing: topics.Sharing,
    count: int,
    generator: Generator,
) -> Topics:
    """A trial with ``count`` more topics, grown on the documents that ``posterior`` explains worst."""
    n_known = posterior.size
    trial = posterior.fork()
    trial.append({"statistics": posterior.statistics.new_zeros(count, posterior.statistics.shape[1])})
    worst = worst_explained(posterior, x, sharing.counts)
    worst = worst[(weights * sparse.row_sums(x))[worst] > 0]
    if not len(worst):
        return trial
    x = sparse.take(x, worst)
    weights = weights[worst]
    seeded = seeds(posterior, x, weights, count, generator)
    trial.put(n_known + torch.arange(len(seeded), device=x.device), statistics=seeded)
    for _ in range(_GROWING_STEPS):
        sums = sweep.sums_of(trial, x, weights, sweep.share(trial, x))
        trial.statistics = torch.cat([posterior.statistics, sums["statistics"][n_known:]])
    return trial
