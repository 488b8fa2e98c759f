"""Deletes and births of topics (after Hughes, Kim and Sudderth 2015).

Neither shows its worth until documents are fitted again. So a pass also sums its statistics under a changed table of
topics, and the table with the higher bound is kept.
"""

import torch
from torch import Generator, Tensor

from torchbnp.inference.variational.topics import sweep
from torchbnp.kernels import draws, seeding, sparse, topics
from torchbnp.posterior.hierarchical import Topics

BIRTHS = 8  # the most that are tried at once
DOCUMENTS_PER_SEED = 8
_GROWING_STEPS, _BLENDING_STEPS = 4, 20
_NATS_PER_TABLE = 1.0  # a rough cost, which only orders the candidates


def worst_explained(posterior: Topics, x: Tensor, counts: Tensor) -> Tensor:
    """The tenth of the documents, with these (N, K) counts, that would gain most from a topic of their own."""
    lengths = sparse.row_sums(x).clamp_min(1.0)
    means = posterior.family.means(posterior.statistics).float()
    expected = torch.sparse.sampled_addmm(x, counts, means, beta=0.0).values().clamp_min(1e-30)
    gaps = sparse.row_sums(sparse.with_values(x, torch.xlogy(x.values(), x.values() / expected)))
    return (gaps / lengths).topk(min(len(lengths), 1 + len(lengths) // 10)).indices


def seeds(posterior: Topics, x: Tensor, weights: Tensor, count: int, generator: Generator) -> Tensor:
    """The statistics of up to ``count`` topics, each made of like documents."""
    x, count = x.double(), min(count, 1 + len(weights) // DOCUMENTS_PER_SEED)
    labels = seeding.partition(posterior.family.embed(x), weights, count, generator)
    return posterior.statistics_of(x, weights, labels, int(labels.max()) + 1)


def without(posterior: Topics, price: float, generator: Generator) -> Topics:
    """A table that lacks some topics, whose words have gone to the others.

    Each topic is fitted as if it were a document, by the other topics. Of those that seem to lose less than
    ``price`` by that a random number go, the best first, so that one which is needed does not spoil every trial.
    """
    words, size = posterior.statistics[:, 1:], posterior.size
    means = posterior.family.means(posterior.statistics)  # in float64, since all ranks must choose the same topics
    blend = 1 - torch.eye(size).to(words)
    for _ in range(_BLENDING_STEPS):
        ratios = words / (blend @ means)
        blend = (blend * (ratios @ means.T)).clamp_min_(1e-12).fill_diagonal_(0.0)
    blend /= blend.sum(1, keepdim=True)
    own = posterior.own_terms(posterior.statistics) - posterior.process.log_dishes(posterior.tables)
    # Where a document had one table, it now needs one for each topic of the blend.
    opened = torch.minimum(posterior.tables * torch.special.entr(blend).sum(1).expm1(), posterior.tokens)
    gains = (words * (blend @ means).log()).sum(1) - own - _NATS_PER_TABLE * opened
    order, luck = gains.argsort(descending=True), float(draws.uniform((), gains, generator))
    most = max(1, round(int((gains > -price).sum()) * min(1.0, 2 * luck)))
    kept, needed = torch.ones_like(gains, dtype=torch.bool), torch.zeros_like(gains)
    for k in order[:most].tolist():
        # No topic goes together with those that are to take its place.
        if needed[k] < 0.25 and blend[k, ~kept].sum() < 0.25:
            kept[k], needed = False, torch.maximum(needed, blend[k])
    blend = blend[~kept][:, kept]
    moved = means[kept] * (blend.T @ (words[~kept] / (blend @ means[kept])))
    tables = posterior.tables[~kept] @ torch.nn.functional.normalize(blend, p=1, dim=1)
    fewer = posterior.fork()
    fewer.keep(kept)
    fewer.statistics = fewer.statistics + torch.cat([tables[:, None], moved], 1)
    return fewer


def with_births(
    posterior: Topics, x: Tensor, weights: Tensor, sharing: topics.Sharing, count: int, generator: Generator
) -> Topics:
    """A table with ``count`` more topics, which are grown on the documents that ``posterior`` explains worst."""
    worst, more, size = worst_explained(posterior, x, sharing.counts), posterior.fork(), posterior.size
    more.append({"statistics": posterior.statistics.new_zeros(count, posterior.statistics.shape[1])})
    worst = worst[(weights * sparse.row_sums(x))[worst] > 0]
    if len(worst):
        x, weights = sparse.take(x, worst), weights[worst]
        new = seeds(posterior, x, weights, count, generator)
        more.put(size + torch.arange(len(new), device=x.device), statistics=new)
        for _ in range(_GROWING_STEPS):
            new = sweep.sums_of(more, x, weights, sweep.share(more, x))["statistics"][size:]
            more.statistics = torch.cat([posterior.statistics, new])
    return more
