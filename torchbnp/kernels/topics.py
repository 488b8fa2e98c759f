"""Sharing documents' words among topics. Nothing of size tokens x topics is ever made.

A Dirichlet with pseudo-count a gives a whole count n the factor Γ(a + n) / Γ(a). Its logarithm is convex in n, so the
mean count bounds its expectation from below. That is mean-field inference. But no count lies between 0 and 1, so there
the chord, n log a, is a bound too, and a far tighter one.
"""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchbnp.kernels import pairs, sparse

T = TypeVar("T")
_SMALLEST = 1e-15  # keeps products of two factors clear of float32's slow subnormal numbers
_SMOOTH_STEPS, _STEPS = 6, 12
_LANES = 16  # compiled loops over a multiple of this many topics leave no remainder to scalar code
_VALUES_PER_THREAD = 2**15
_TRACE = 0.1  # tokens of a topic in a document, below which a ceiling serves for its merge loss


class Sharing(NamedTuple):
    """Word v of document d goes to topic k in proportion to ``documents[d, k] * words[v, k]``."""

    documents: Tensor  # (N, K)
    words: Tensor  # (V, K)
    ratios: Tensor  # (N, V) CSR: each count over that product's sum
    counts: Tensor  # (N, K) each document's tokens by topic


def slopes(counts: Tensor, prior: Tensor) -> Tensor:
    """exp of the slope of ``log_rising`` in the counts, with exp(digamma) to within 1%."""
    both = counts + prior
    return torch.where(counts > 1, both - 0.5 + 1 / (16 * both), prior)


def log_rising(counts: Tensor, prior: Tensor) -> Tensor:
    """The bound on E log Γ(a + n) / Γ(a), summed over each row of (K, V) mean counts, for a (V,) prior: (K,)."""
    at = pairs.nonzero(counts > 1)
    n, a = counts.take(at), prior[at % len(prior)]
    return (counts @ prior.log()).index_add_(0, at // len(prior), (n + a).lgamma() - a.lgamma() - n * a.log())


def seatings(counts: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """For counts above 1: the m expected tables, and the terms of log Γ(a + n) / Γ(a) other than m log a."""
    tables = prior * ((prior + counts).digamma() - prior.digamma())
    return tables, (counts + prior).lgamma() - prior.lgamma() - tables * prior.log()


def _is_compiled(x: Tensor) -> bool:
    return x.device.type == "cpu"


def _arrays(*tensors: Tensor) -> list[Any]:
    return [tensor.contiguous().numpy() for tensor in tensors]


def _padded(matrix: Tensor) -> Tensor:
    return torch.nn.functional.pad(matrix, (0, -matrix.shape[-1] % _LANES)).contiguous()


def _in_threads(x: Tensor, work: Callable[[Any, slice], T]) -> list[T]:
    """``work`` on the offsets and the slice of each of some runs of rows, with as many threads as torch has."""
    offsets, threads = x.crow_indices(), max(1, min(torch.get_num_threads(), len(x.values()) // _VALUES_PER_THREAD))
    ends = [0, *torch.searchsorted(offsets, torch.arange(1, threads) * len(x.values()) // threads).tolist(), x.shape[0]]
    runs = [(*_arrays(offsets[start : stop + 1]), slice(start, stop)) for start, stop in itertools.pairwise(ends)]
    if threads == 1:
        return [work(*runs[0])]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda run: work(*run), runs))


def _products(x: Tensor, documents: Tensor, words: Tensor, prior: Tensor, smooth: int, steps: int) -> Sharing:
    for step in range(steps + 1):
        totals = torch.sparse.sampled_addmm(x, documents, words.T, beta=0.0).values()
        ratios = sparse.with_values(x, x.values() / totals)
        counts = documents * (ratios @ words)
        if step < steps:
            documents = counts + prior if step < smooth else slopes(counts, prior)
    return Sharing(documents, words, ratios, counts)


def _scaled(topics: Tensor) -> Tensor:
    return (topics / topics.amax(0)).float().clamp_min_(_SMALLEST).T.contiguous()


def smooth_counts(x: Tensor, topics: Tensor, prior: Tensor, steps: int) -> Tensor:
    """Each document's (N, K) tokens by EM, for float32 CSR ``x``, (K, V) ``topics`` and (K,) pseudo-counts."""
    prior = prior.float().clamp_min(_SMALLEST)
    return _products(x, prior.expand(x.shape[0], -1).contiguous(), _scaled(topics), prior, steps, steps).counts


def share(x: Tensor, topics: Tensor, prior: Tensor) -> Sharing:
    """Raise the bound of each document in float32 CSR ``x``, for (K, V) ``topics`` and (K,) pseudo-counts.

    EM comes first, since the bound's own steps from an even start lock a document into the first topics they favour.
    """
    words, prior, smooth, steps = _scaled(topics), prior.float(), _SMOOTH_STEPS, _STEPS
    start = prior.expand(x.shape[0], -1)
    if not _is_compiled(x):
        return _products(x, start.contiguous(), words, prior, smooth, steps)
    from torchbnp.kernels import topic_scans

    documents, ratios = _padded(start).clone(), torch.empty_like(x.values())
    counts, given = torch.empty_like(documents), _arrays(x.col_indices(), x.values(), _padded(words), _padded(prior))

    def work(offsets: Any, rows: slice) -> None:
        arguments = [offsets, *given, smooth, steps, *_arrays(documents[rows], ratios, counts[rows])]
        topic_scans.fit(*arguments)

    _in_threads(x, work)
    size = len(prior)
    return Sharing(
        documents[:, :size].contiguous(), words, sparse.with_values(x, ratios), counts[:, :size].contiguous()
    )


def word_counts(sharing: Sharing, weights: Tensor) -> Tensor:
    """The (K, V) tokens of each topic, with (N, 1) weights on the documents, or (N, K) on their topics."""
    weighted, ratios = sharing.documents * weights.float(), sharing.ratios
    if not _is_compiled(ratios):
        return ((weighted.T @ ratios) * sharing.words.T).double()
    from torchbnp.kernels import topic_scans

    padded = _padded(weighted)

    def work(offsets: Any, rows: slice) -> Tensor:
        out = padded.new_zeros(ratios.shape[1], padded.shape[1])
        topic_scans.spread(offsets, *_arrays(ratios.col_indices(), ratios.values(), padded[rows], out))
        return out

    first, *others = _in_threads(ratios, work)
    return (sum(others, first)[:, : weighted.shape[1]] * sharing.words).T.contiguous().double()


def entropy(x: Tensor, sharing: Sharing, weights: Tensor, counts: Tensor) -> Tensor:
    """The entropy of the sharing, with (N,) weights on the documents, whose (K, V) ``word_counts`` are given."""
    logs = (x.values() / sharing.ratios.values()).log_().mul_(x.values()).nan_to_num_()
    of_documents = sharing.documents.clamp_min(1e-30).log_().mul_(sharing.counts).sum(1)
    by_document = sparse.row_sums(sparse.with_values(x, logs.double())) - of_documents
    return by_document @ weights - (counts * sharing.words.T.log()).sum()


def owners(sharing: Sharing) -> Tensor:
    """For each stored word, the likeliest of the topics that its document holds."""
    from torchbnp.kernels import topic_scans

    ratios = sharing.ratios
    tensors = ratios.crow_indices(), ratios.col_indices(), sharing.documents, sharing.words, sharing.counts
    found = torch.empty(len(ratios.values()), dtype=torch.int64)
    topic_scans.owners(*_arrays(*(tensor.cpu() for tensor in tensors), found))
    return found.to(ratios.device)


def merge_losses(sharing: Sharing, weights: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """A ceiling on the entropy that merging each of P pairs of topics would lose, exact but for traces: (P,)."""
    from torchbnp.kernels import topic_scans

    ratios, by_topic = sharing.ratios, sharing.counts.T.clamp_min(1e-20).contiguous()
    a, b = by_topic[first], by_topic[second]
    at = pairs.nonzero(torch.minimum(a, b) > _TRACE)
    # Sharing a document's tokens alike, whatever their words, has the most entropy.
    own = by_topic * by_topic.log()
    losses = a.add_(b).mul_(a.log()).sub_(own[first]).sub_(own[second])
    pair, exact = at // len(weights), torch.empty(len(at), dtype=torch.float32)
    tensors = ratios.crow_indices(), ratios.col_indices(), ratios.values(), sharing.documents, sharing.words
    topic_scans.merge_losses(
        *_arrays(*(t.cpu() for t in (*tensors, at % len(weights), first[pair], second[pair])), exact)
    )
    return (losses.put_(at, exact.to(losses)) @ weights.float()).double()
