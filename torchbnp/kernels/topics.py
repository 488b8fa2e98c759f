"""Sharing documents' words among topics. Nothing of size tokens x topics is ever made.

A Dirichlet with pseudo-count a gives a whole count n the factor Γ(a + n) / Γ(a). Its logarithm is
convex in n, so the mean count bounds its expectation from below. That is mean-field inference. But
no count lies between 0 and 1, so there the chord, n log a, is a bound too, and a far tighter one.
"""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchbnp.kernels import pairs, repeatable, sparse
from torchbnp.kernels.forms import as_array

T = TypeVar("T")
_SMALLEST = 1e-15  # keeps products of two factors clear of float32's slow subnormal numbers
_SMOOTH_STEPS = 6
_STEPS = 12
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
    """The bound on E log Γ(a + n) / Γ(a) for (K, V) counts and a (V,) prior, by row: (K,)."""
    large = pairs.nonzero(counts > 1)
    n = counts.take(large)
    a = prior[large % len(prior)]
    excess = (n + a).lgamma() - a.lgamma() - n * a.log()
    return (counts @ prior.log()).index_add_(0, large // len(prior), excess)


def seatings(counts: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """For counts above 1: the m expected tables, and log Γ(a + n) / Γ(a) less m log a."""
    tables = prior * ((prior + counts).digamma() - prior.digamma())
    return tables, (counts + prior).lgamma() - prior.lgamma() - tables * prior.log()


def _is_compiled(x: Tensor) -> bool:
    return x.device.type == "cpu"


def _arrays(*tensors: Tensor) -> list[Any]:
    return [as_array(tensor) for tensor in tensors]


def _padded(matrix: Tensor) -> Tensor:
    return torch.nn.functional.pad(matrix, (0, -matrix.shape[-1] % _LANES)).contiguous()


def _in_threads(x: Tensor, work: Callable[[Any, slice], T]) -> list[T]:
    """Cut the rows into one run for each thread, and call ``work`` on its offsets and slice."""
    offsets = x.crow_indices()
    threads = max(1, min(torch.get_num_threads(), len(x.values()) // _VALUES_PER_THREAD))
    cuts = torch.searchsorted(offsets, torch.arange(1, threads) * len(x.values()) // threads)
    runs = []
    for start, stop in itertools.pairwise([0, *cuts.tolist(), x.shape[0]]):
        runs.append((as_array(offsets[start : stop + 1]), slice(start, stop)))
    if threads == 1:
        return [work(*runs[0])]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda run: work(*run), runs))


def _products(
    x: Tensor,
    documents: Tensor,
    words: Tensor,
    prior: Tensor,
    smooth: int,
    steps: int,
) -> Sharing:
    for step in range(steps + 1):
        totals = torch.sparse.sampled_addmm(x, documents, words.T, beta=0.0).values()
        ratios = sparse.with_values(x, x.values() / totals)
        counts = documents * (ratios @ words)
        if step < steps:
            if step < smooth:
                documents = counts + prior
            else:
                documents = slopes(counts, prior)
    return Sharing(documents, words, ratios, counts)


def _scaled(topics: Tensor) -> Tensor:
    return (topics / topics.amax(0)).float().clamp_min_(_SMALLEST).T.contiguous()


def smooth_counts(x: Tensor, topics: Tensor, prior: Tensor, steps: int) -> Tensor:
    """Each document's (N, K) tokens by topic, by EM.

    ``x`` is float32 CSR, ``topics`` is (K, V), and ``prior`` holds (K,) pseudo-counts.
    """
    prior = prior.float().clamp_min(_SMALLEST)
    start = prior.expand(x.shape[0], -1).contiguous()
    return _products(x, start, _scaled(topics), prior, steps, steps).counts


def share(x: Tensor, topics: Tensor, prior: Tensor) -> Sharing:
    """Raise each document's bound, for float32 CSR ``x``, (K, V) ``topics`` and a (K,) prior.

    EM comes first, since the bound's own steps from an even start lock a document into the first
    topics they favour.
    """
    words = _scaled(topics)
    prior = prior.float()
    smooth = _SMOOTH_STEPS
    steps = _STEPS
    start = prior.expand(x.shape[0], -1)
    if not _is_compiled(x):
        return _products(x, start.contiguous(), words, prior, smooth, steps)
    from torchbnp.kernels import topic_scans

    documents = _padded(start).clone()
    ratios = torch.empty_like(x.values())
    counts = torch.empty_like(documents)
    given = _arrays(x.col_indices(), x.values(), _padded(words), _padded(prior))

    def work(offsets: Any, rows: slice) -> None:
        outputs = _arrays(documents[rows], ratios, counts[rows])
        arguments = [offsets, *given, smooth, steps, *outputs]
        topic_scans.fit(*arguments)

    _in_threads(x, work)
    size = len(prior)
    documents = documents[:, :size].contiguous()
    counts = counts[:, :size].contiguous()
    return Sharing(documents, words, sparse.with_values(x, ratios), counts)


def word_counts(sharing: Sharing, weights: Tensor) -> Tensor:
    """Each topic's (K, V) tokens, with weights by document (N, 1), or by its topics (N, K)."""
    weighted = sharing.documents * weights.float()
    ratios = sharing.ratios
    if not _is_compiled(ratios):
        return ((weighted.T @ ratios) * sharing.words.T).double()
    from torchbnp.kernels import topic_scans

    padded = _padded(weighted)

    def work(offsets: Any, rows: slice) -> Tensor:
        out = padded.new_zeros(ratios.shape[1], padded.shape[1])
        arrays = _arrays(ratios.col_indices(), ratios.values(), padded[rows], out)
        topic_scans.spread(offsets, *arrays)
        return out

    first, *others = _in_threads(ratios, work)
    return (sum(others, first)[:, : weighted.shape[1]] * sharing.words).T.contiguous().double()


def entropy(x: Tensor, sharing: Sharing, weights: Tensor, counts: Tensor) -> Tensor:
    """The entropy of the sharing, given (N,) document weights and the (K, V) ``word_counts``."""
    logs = (x.values() / sharing.ratios.values()).log_().mul_(x.values()).nan_to_num_()
    of_documents = sharing.documents.clamp_min(1e-30).log_().mul_(sharing.counts).sum(1)
    by_document = sparse.row_sums(sparse.with_values(x, logs.double())) - of_documents
    return by_document @ weights - (counts * sharing.words.T.log()).sum()


def owners(sharing: Sharing) -> Tensor:
    """For each stored word, the likeliest of the topics that its document holds."""
    from torchbnp.kernels import topic_scans

    ratios = sharing.ratios
    pattern = _arrays(ratios.crow_indices(), ratios.col_indices())
    found = torch.empty(len(ratios.values()), dtype=torch.int64)
    topic_scans.owners(*pattern, *_arrays(sharing.documents, sharing.words, sharing.counts, found))
    return found.to(ratios.device)


def merge_losses(sharing: Sharing, weights: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """An upper bound on the entropy that merging each of P pairs of topics would lose: (P,).

    It is exact, except in documents that hold almost none of one of the two topics.
    """
    from torchbnp.kernels import topic_scans

    ratios = sharing.ratios
    by_topic = sharing.counts.T.clamp_min(1e-20).contiguous()
    a = by_topic[first]
    b = by_topic[second]
    both_present = pairs.nonzero(torch.minimum(a, b) > _TRACE)
    # Sharing a document's tokens alike, whatever their words, has the most entropy.
    apart = by_topic * by_topic.log()
    losses = a.add_(b).mul_(a.log()).sub_(apart[first]).sub_(apart[second])
    pair = both_present // len(weights)
    document = both_present % len(weights)
    exact = torch.empty(len(both_present), dtype=torch.float32)
    topic_scans.merge_losses(
        *_arrays(ratios.crow_indices(), ratios.col_indices(), ratios.values()),
        *_arrays(sharing.documents, sharing.words, document, first[pair], second[pair], exact),
    )
    return (repeatable.put_(losses, both_present, exact.to(losses)) @ weights.float()).double()
