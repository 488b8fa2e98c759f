"""Merges and splits of topics (after Hughes, Kim and Sudderth 2015).

Both only relabel tokens. So a pass can sum, beside the statistics, all that each of them would change in the bound.
"""

import torch
from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.inference.merging import best_merges, distinct_pairs
from torchbnp.inference.variational.topics.sweep import seated
from torchbnp.kernels import blocks, draws, sparse, topics
from torchbnp.posterior.hierarchical import Topics

Candidates = tuple[Tensor, Tensor]
_POWER_STEPS, _EM_STEPS = 8, 4


def candidates(posterior: Topics, counts: Tensor | None = None) -> Candidates:
    """Each topic with the most alike in words and, given (N, K) ``counts``, the most alike in documents."""
    size = posterior.size
    views = [posterior.statistics[:, 1:].clamp_min(0).sqrt()] + ([] if counts is None else [counts.T])
    alike = [(unit := torch.nn.functional.normalize(view, dim=1)) @ unit.T for view in views]
    return distinct_pairs(torch.cat([each.fill_diagonal_(-1.0).topk(min(2, size - 1)).indices for each in alike], 1))


def merge_sums(posterior: Topics, weights: Tensor, sharing: topics.Sharing, pairs: Candidates) -> Tensor:
    """What merging each of P pairs would add to the tables and to the constant, for these documents: (2, P)."""
    prior, by_topic = posterior.process.pseudo_counts(posterior.tables), sharing.counts.T.contiguous()
    apart = torch.stack(seated(sharing.counts, prior, weights[:, None]))
    changes = -apart[:, pairs[0]] - apart[:, pairs[1]]
    for block in blocks.slices(len(pairs[0]), len(weights)) if len(pairs[0]) else ():
        first, second = pairs[0][block], pairs[1][block]
        counts = (by_topic[first] + by_topic[second]).T.contiguous()
        changes[:, block] += torch.stack(seated(counts, prior[first] + prior[second], weights[:, None]))
        changes[1, block] -= topics.merge_losses(sharing, weights, first, second)
    return changes


def merge_gains(posterior: Topics, pairs: Candidates, changes: Tensor) -> Tensor:
    """What each merge would add to the bound, given its ``merge_sums``: (P,)."""
    (first, second), statistics, process = pairs, posterior.statistics, posterior.process
    own, total = posterior.own_terms(statistics), posterior.tables.sum()
    gains = changes[1] + process.log_tables(total + changes[0]) - process.log_tables(total) - own[first] - own[second]
    for block in blocks.slices(len(first), statistics.shape[1]) if len(first) else ():
        joined = statistics[first[block]] + statistics[second[block]]
        joined[:, 0] += changes[0, block]
        gains[block] += posterior.own_terms(joined)
    return gains


def merge(posterior: Topics, keeper: Tensor, leaver: Tensor, changes: Tensor) -> None:
    """Make these merges, whose ``merge_sums`` are given."""
    posterior.add(keeper, {"statistics": torch.nn.functional.pad(changes[0, :, None], (0, int(posterior.width)))})
    _add_to_constant(posterior, changes[1].sum())
    posterior.fold(keeper, leaver)


def _add_to_constant(posterior: Topics, value: Tensor) -> None:
    posterior.constant = torch.cat([posterior.constant[:1] + value, posterior.constant[1:]])


def first_contrasts(posterior: Topics, generator: Generator) -> Tensor:
    return draws.normal((posterior.size, int(posterior.width)), posterior.statistics, generator).float()


def _sides(x: Tensor, sharing: topics.Sharing, contrasts: Tensor, prior: Tensor) -> Tensor:
    """Divide each topic's documents in two, by their words in that topic: (N, K) booleans.

    Power iteration finds the main contrast, and EM sharpens it. All batches and ranks start from the same (K, V)
    ``contrasts``, so those that find the same division also agree on which side is which.
    """
    (size, width), owners, rows = contrasts.shape, topics.owners(sharing), sparse.row_of_values(x)
    uses, cells = owners * x.shape[0] + rows, owners * width + x.col_indices()
    # Only the pairs of a topic with a document, or with a word, that occur. Repeats are left out: they are bursts.
    (uses, use), (cells, cell) = (_compact(keys, size * n) for keys, n in ((uses, x.shape[0]), (cells, width)))
    use_topic, cell_topic, contrast = uses // x.shape[0], cells // width, contrasts.take(cells)

    def by_use(values: Tensor) -> Tensor:
        return values.new_zeros(len(uses)).index_add_(0, use, values.index_select(0, cell))

    def by_cell(values: Tensor) -> Tensor:
        return values.new_zeros(len(cells)).index_add_(0, cell, values.index_select(0, use))

    def by_topic(values: Tensor, topic: Tensor) -> Tensor:
        return values.new_zeros(size).index_add_(0, topic, values)

    lengths = by_use(torch.ones_like(contrast))
    seen, totals = by_cell(torch.ones_like(lengths)), by_topic(lengths, use_topic).clamp_min(1.0)
    typical = (totals / by_topic(torch.ones_like(lengths), use_topic))[use_topic]
    for _ in range(_POWER_STEPS):
        scores = by_use(contrast) / (lengths + typical)
        scores -= (by_topic(scores * lengths, use_topic) / totals)[use_topic]
        scores /= (by_topic(scores.abs() * lengths, use_topic) / totals)[use_topic] + 1e-20
        contrast = by_cell(scores.clamp_(-3, 3)) / (seen + 3)
    chances, smoothing = scores.mul_(2).sigmoid_(), prior.float()[cells % width] + 0.5
    for _ in range(_EM_STEPS):
        one = by_cell(chances)
        one, other = one + smoothing, (seen - one).clamp_min_(0) + smoothing
        contrast = (one / other * (by_topic(other, cell_topic) / by_topic(one, cell_topic))[cell_topic]).log_()
        chances = by_use(contrast).clamp_(-20, 20).sigmoid_()
    return chances.new_zeros(size, x.shape[0]).put_(uses, chances).T > 0.5


def _compact(keys: Tensor, limit: int) -> tuple[Tensor, Tensor]:
    """``unique`` with its inverse, for keys below ``limit``, without a sort."""
    present = keys.new_zeros(limit, dtype=torch.bool).index_fill_(0, keys, True)
    return present.nonzero()[:, 0], (present.cumsum(0) - 1).index_select(0, keys)


def split_sums(posterior: Topics, x: Tensor, weights: Tensor, sharing: topics.Sharing, contrasts: Tensor) -> Tensor:
    """The (2, K, S) statistics of each topic's two sides, from the documents that hold more than a token of it."""
    sides, held = _sides(x, sharing, contrasts, posterior.family.prior), sharing.counts > 1
    prior, halves = posterior.process.pseudo_counts(posterior.tables), []
    for side in (sides, ~sides):
        own = weights[:, None] * (held & side)
        halves.append(torch.cat([seated(sharing.counts, prior, own)[0][:, None], topics.word_counts(sharing, own)], 1))
    return torch.stack(halves)


def split_gains(posterior: Topics, halves: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From ``split_sums``: what each split adds to the bound, its (2, K, S) topics, and the entropy that it adds."""
    statistics, prior = posterior.statistics, posterior.family.prior
    # What documents hold of a topic in less than a token is shared out word by word, and each token is a table.
    rest = (statistics - halves.sum(0))[:, 1:].clamp_min_(0)
    scales = (halves[..., :1] + 1e-9) / (halves[..., 1:].sum(2, keepdim=True) + prior.sum())
    pulls = topics.slopes(halves[..., 1:], prior).mul_(scales)
    shares = pulls.div_(pulls.sum(0))
    added = shares * rest
    entropy, halves = -(added * shares.log_()).sum((0, 2)), halves + torch.cat([added.sum(2, keepdim=True), added], 2)
    gains = posterior.own_terms(halves[0]) + posterior.own_terms(halves[1]) - posterior.own_terms(statistics) + entropy
    return gains.masked_fill_(halves[..., 0].amin(0) < 1, -torch.inf), halves, entropy


def split(posterior: Topics, index: Tensor, halves: Tensor, entropy: Tensor) -> None:
    """Replace the topics at these positions by their (2, len(index), S) ``halves``. The larger keeps the id."""
    swap = (halves[1, :, 1:].sum(1) > halves[0, :, 1:].sum(1))[:, None]
    larger, smaller = halves[1].where(swap, halves[0]), halves[0].where(swap, halves[1])
    posterior.put(index, statistics=larger, log_empty=-larger[:, 1:].sum(1))
    posterior.append({"statistics": smaller, "log_empty": -smaller[:, 1:].sum(1)})
    _add_to_constant(posterior, entropy.sum())


def make(posterior: Topics, pairs: Candidates | None, totals: Tensors, price: float, spare: float) -> None:
    """The splits that gain more than ``price``, and the merges that lose less, up to ``spare`` nats in all.

    ``totals`` may hold the "merges" of ``merge_sums`` and the "halves" of ``split_sums``. No topic moves twice.
    """
    surplus = torch.zeros_like(posterior.tables)
    if "halves" in totals:
        gains, halves, entropy = split_gains(posterior, totals["halves"])
        surplus = (gains - price).clamp_min(0)
    if pairs is not None:
        (first, second), gains = pairs, merge_gains(posterior, pairs, totals["merges"])
        better = gains + price > torch.maximum(surplus[first], surplus[second])
        chosen, keeper, leaver = best_merges(first, second, (gains + price) * better, posterior.tokens)
        affordable = gains[chosen].cumsum(0) >= -spare
        chosen, keeper, leaver = chosen[affordable], keeper[affordable], leaver[affordable]
        surplus[keeper] = surplus[leaver] = 0.0
    if len(index := surplus.nonzero()[:, 0]):
        split(posterior, index, halves[:, index], entropy[index])
    if pairs is not None:
        merge(posterior, keeper, leaver, totals["merges"][:, chosen])
