"""Merges and splits of topics (after Hughes, Kim and Sudderth 2015).

Both only relabel tokens. So a pass can sum, beside the statistics, all that each of them would change
in the bound.
"""

import torch
from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.inference.merging import best_merges, distinct_pairs
from torchbnp.inference.variational.topics.sweep import seated
from torchbnp.kernels import blocks, draws, repeatable, sparse, topics
from torchbnp.posterior.hierarchical import Topics

Candidates = tuple[Tensor, Tensor]  # the first and the second topics of P pairs
_POWER_STEPS = 8
_EM_STEPS = 4


def candidates(posterior: Topics, counts: Tensor | None = None) -> Candidates:
    """Each topic with the two most alike in words and, given (N, K) ``counts``, in documents."""
    profiles = [posterior.statistics[:, 1:].clamp_min(0).sqrt()]
    if counts is not None:
        profiles.append(counts.T)
    nearest = []
    for profile in profiles:
        directions = torch.nn.functional.normalize(profile, dim=1)
        cosines = (directions @ directions.T).fill_diagonal_(-1.0)
        nearest.append(cosines.topk(min(2, posterior.size - 1)).indices)
    return distinct_pairs(torch.cat(nearest, 1))


def _blocks_of_pairs(pairs: Candidates, width: int) -> list[slice]:
    if not len(pairs[0]):
        return []
    return list(blocks.slices(len(pairs[0]), width))


def merge_sums(posterior: Topics, weights: Tensor, sharing: topics.Sharing, pairs: Candidates) -> Tensor:
    """What merging each of P pairs would add to the tables and to the constant, for these documents: (2, P)."""
    prior = posterior.process.pseudo_counts(posterior.tables)
    by_topic = sharing.counts.T.contiguous()
    apart = torch.stack(seated(sharing.counts, prior, weights[:, None]))
    changes = -apart[:, pairs[0]] - apart[:, pairs[1]]
    for block in _blocks_of_pairs(pairs, len(weights)):
        first = pairs[0][block]
        second = pairs[1][block]
        counts = (by_topic[first] + by_topic[second]).T.contiguous()
        changes[:, block] += torch.stack(seated(counts, prior[first] + prior[second], weights[:, None]))
        changes[1, block] -= topics.merge_losses(sharing, weights, first, second)
    return changes


def merge_gains(posterior: Topics, pairs: Candidates, changes: Tensor) -> Tensor:
    """What each merge would add to the bound, given its ``merge_sums``: (P,)."""
    first, second = pairs
    added_tables, added_constant = changes
    statistics = posterior.statistics
    process = posterior.process
    terms = posterior.own_terms(statistics)
    n_tables = posterior.tables.sum()
    gains = added_constant + process.log_tables(n_tables + added_tables) - process.log_tables(n_tables)
    gains = gains - terms[first] - terms[second]
    for block in _blocks_of_pairs(pairs, statistics.shape[1]):
        joined = statistics[first[block]] + statistics[second[block]]
        joined[:, 0] += added_tables[block]
        gains[block] += posterior.own_terms(joined)
    return gains


def merge(posterior: Topics, keeper: Tensor, leaver: Tensor, changes: Tensor) -> None:
    """Add each ``leaver`` to its ``keeper``, given their ``merge_sums``."""
    added_tables, added_constant = changes
    statistics = torch.nn.functional.pad(added_tables[:, None], (0, int(posterior.width)))
    posterior.add(keeper, {"statistics": statistics})
    _add_to_constant(posterior, added_constant.sum())
    posterior.fold(keeper, leaver)


def _add_to_constant(posterior: Topics, value: Tensor) -> None:
    posterior.constant = torch.cat([posterior.constant[:1] + value, posterior.constant[1:]])


def first_contrasts(posterior: Topics, generator: Generator) -> Tensor:
    """A random direction among the words for each topic, from which the search for its split starts: (K, V)."""
    shape = (posterior.size, int(posterior.width))
    return draws.normal(shape, posterior.statistics, generator).float()


def _sides(x: Tensor, sharing: topics.Sharing, contrasts: Tensor, prior: Tensor) -> Tensor:
    """Divide each topic's documents in two, by their words in that topic: (N, K) booleans.

    Power iteration finds the main contrast, and EM sharpens it. All batches and ranks start from the same
    (K, V) ``contrasts``, so those that find the same division also agree on which side is which.

    Each entry of ``x`` goes to one topic and counts once, since a word's repeats in a document are no
    further evidence. A *use* is a pair of a topic and a document, and a *term* a pair of a topic and a
    word. Only those that occur are held.
    """
    n_topics, n_words = contrasts.shape
    n_documents = x.shape[0]
    owners = topics.owners(sharing)
    uses, use_of_entry = _compact(owners * n_documents + sparse.row_of_values(x), n_topics * n_documents)
    terms, term_of_entry = _compact(owners * n_words + x.col_indices(), n_topics * n_words)
    use_topics = uses // n_documents
    term_topics = terms // n_words

    def sum_by_use(of_terms: Tensor) -> Tensor:
        of_entries = of_terms.index_select(0, term_of_entry)
        return of_terms.new_zeros(len(uses)).index_add_(0, use_of_entry, of_entries)

    def sum_by_term(of_uses: Tensor) -> Tensor:
        of_entries = of_uses.index_select(0, use_of_entry)
        return of_uses.new_zeros(len(terms)).index_add_(0, term_of_entry, of_entries)

    def sum_by_topic(values: Tensor, their_topics: Tensor) -> Tensor:
        return values.new_zeros(n_topics).index_add_(0, their_topics, values)

    contrast = contrasts.take(terms)
    lengths = sum_by_use(torch.ones_like(contrast))
    frequencies = sum_by_term(torch.ones_like(lengths))
    topic_lengths = sum_by_topic(lengths, use_topics).clamp_min(1.0)
    topic_uses = sum_by_topic(torch.ones_like(lengths), use_topics)
    usual_lengths = (topic_lengths / topic_uses)[use_topics]

    def topic_mean(of_uses: Tensor) -> Tensor:
        return (sum_by_topic(of_uses * lengths, use_topics) / topic_lengths)[use_topics]

    for _ in range(_POWER_STEPS):
        scores = sum_by_use(contrast) / (lengths + usual_lengths)
        scores -= topic_mean(scores)
        scores /= topic_mean(scores.abs()) + 1e-20
        contrast = sum_by_term(scores.clamp_(-3, 3)) / (frequencies + 3)

    chances = scores.mul_(2).sigmoid_()  # of each use's being on the first side
    smoothing = prior.float()[terms % n_words] + 0.5
    for _ in range(_EM_STEPS):
        on_first_side = sum_by_term(chances)
        first = on_first_side + smoothing
        second = (frequencies - on_first_side).clamp_min_(0) + smoothing
        size_ratios = sum_by_topic(second, term_topics) / sum_by_topic(first, term_topics)
        contrast = (first / second * size_ratios[term_topics]).log_()
        chances = sum_by_use(contrast).clamp_(-20, 20).sigmoid_()
    return repeatable.put_(chances.new_zeros(n_topics, n_documents), uses, chances).T > 0.5


def _compact(keys: Tensor, limit: int) -> tuple[Tensor, Tensor]:
    """``unique`` with its inverse, for keys below ``limit``, without a sort."""
    present = keys.new_zeros(limit, dtype=torch.bool).index_fill_(0, keys, True)
    return present.nonzero()[:, 0], (present.cumsum(0) - 1).index_select(0, keys)


def split_sums(posterior: Topics, x: Tensor, weights: Tensor, sharing: topics.Sharing, contrasts: Tensor) -> Tensor:
    """The (2, K, S) statistics of each topic's two sides, from the documents that hold more than a token of it."""
    sides = _sides(x, sharing, contrasts, posterior.family.prior)
    is_held = sharing.counts > 1
    prior = posterior.process.pseudo_counts(posterior.tables)
    halves = []
    for side in (sides, ~sides):
        side_weights = weights[:, None] * (is_held & side)
        tables, _ = seated(sharing.counts, prior, side_weights)
        words = topics.word_counts(sharing, side_weights)
        halves.append(torch.cat([tables[:, None], words], 1))
    return torch.stack(halves)


def split_gains(posterior: Topics, halves: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From ``split_sums``: what each split adds to the bound, its (2, K, S) topics, and its added entropy."""
    statistics = posterior.statistics
    prior = posterior.family.prior
    tables = halves[..., :1]
    words = halves[..., 1:]
    # Where a document holds less than a token of a topic, neither side has counted it. That remainder
    # is shared out word by word, and each of its tokens is a table.
    remainder = (statistics - halves.sum(0))[:, 1:].clamp_min_(0)
    scales = (tables + 1e-9) / (words.sum(2, keepdim=True) + prior.sum())
    shares = topics.slopes(words, prior).mul_(scales)
    shares.div_(shares.sum(0))
    added = shares * remainder
    entropy = -(added * shares.log_()).sum((0, 2))
    halves = halves + torch.cat([added.sum(2, keepdim=True), added], 2)

    apart = posterior.own_terms(halves[0]) + posterior.own_terms(halves[1])
    gains = apart - posterior.own_terms(statistics) + entropy
    has_empty_side = halves[..., 0].amin(0) < 1
    return gains.masked_fill_(has_empty_side, -torch.inf), halves, entropy


def split(posterior: Topics, indices: Tensor, halves: Tensor, entropy: Tensor) -> None:
    """Replace the topics at these (n,) ``indices`` by their (2, n, S) ``halves``. The larger keeps the id."""
    first, second = halves
    second_is_larger = (second[:, 1:].sum(1) > first[:, 1:].sum(1))[:, None]
    larger = torch.where(second_is_larger, second, first)
    smaller = torch.where(second_is_larger, first, second)
    posterior.put(indices, statistics=larger, log_empty=-larger[:, 1:].sum(1))
    posterior.append({"statistics": smaller, "log_empty": -smaller[:, 1:].sum(1)})
    _add_to_constant(posterior, entropy.sum())


def make(posterior: Topics, pairs: Candidates | None, totals: Tensors, price: float, spare: float) -> None:
    """Make the splits that gain more than ``price``, and the merges that lose less, up to ``spare`` nats in all.

    ``totals`` may hold the "merges" of ``merge_sums`` and the "halves" of ``split_sums``. No topic moves twice.
    """
    split_profits = torch.zeros_like(posterior.tables)
    if "halves" in totals:
        gains, halves, entropy = split_gains(posterior, totals["halves"])
        split_profits = (gains - price).clamp_min(0)
    if pairs is not None:
        first, second = pairs
        gains = merge_gains(posterior, pairs, totals["merges"])
        profits = gains + price
        beats_splits = profits > torch.maximum(split_profits[first], split_profits[second])
        chosen, keeper, leaver = best_merges(first, second, profits * beats_splits, posterior.tokens)
        is_affordable = gains[chosen].cumsum(0) >= -spare
        chosen = chosen[is_affordable]
        keeper = keeper[is_affordable]
        leaver = leaver[is_affordable]
        split_profits[keeper] = 0.0
        split_profits[leaver] = 0.0
    # Splits come first: they only append topics, so the merges' indices stay right.
    splitting = split_profits.nonzero()[:, 0]
    if len(splitting):
        split(posterior, splitting, halves[:, splitting], entropy[splitting])
    if pairs is not None:
        merge(posterior, keeper, leaver, totals["merges"][:, chosen])
