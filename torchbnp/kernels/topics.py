"""Sharing documents' words among topics. Nothing of size tokens x topics is ever made."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.kernels import sparse

_SMALLEST = 1e-15  # keeps products of two factors clear of float32's slow subnormal numbers
_SMOOTH_STEPS, _VARIATIONAL_STEPS = 6, 8


class Sharing(NamedTuple):
    """Word v of document d goes to topic k in proportion to ``documents[d, k] * words[v, k]``."""

    documents: Tensor  # (N, K)
    words: Tensor  # (V, K)
    ratios: Tensor  # (N, V) CSR: each count over that product's sum
    counts: Tensor  # (N, K) each document's tokens by topic


def _share(x: Tensor, documents: Tensor, words: Tensor) -> Sharing:
    documents = (documents / documents.amax(1, keepdim=True)).clamp_min_(_SMALLEST)
    totals = torch.sparse.sampled_addmm(x, documents, words.T, beta=0.0).values()
    ratios = sparse.with_values(x, x.values() / totals)
    return Sharing(documents, words, ratios, documents * (ratios @ words))


def share(
    x: Tensor, log_topics: Tensor, prior: Tensor, *, variational: bool = True, steps: int = _SMOOTH_STEPS
) -> Sharing:
    """Fit each document's proportions, for CSR counts ``x``, (K, V) ``log_topics`` and (K,) pseudo-counts.

    EM comes first, since variational steps from an even start lock a document into the first topics that they favour.
    """
    words = (log_topics - log_topics.amax(0)).exp().clamp_min_(_SMALLEST).T.to(x.dtype).contiguous()
    prior = prior.to(x.dtype)
    sharing = _share(x, prior.expand(x.shape[0], -1), words)
    for _ in range(steps):
        sharing = _share(x, sharing.counts + prior, words)
    for _ in range(_VARIATIONAL_STEPS * variational):
        logs = (sharing.counts + prior).digamma()
        sharing = _share(x, (logs - logs.amax(1, keepdim=True)).clamp_min_(-40).exp_(), words)
    return sharing


def word_counts(x: Tensor, sharing: Sharing, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The (K, V) tokens of each topic and the entropy of their sharing, with (N,) weights on the documents."""
    weighted = sharing.documents * weights[:, None].to(x.dtype)
    counts = ((weighted.T @ sharing.ratios) * sharing.words.T).double()
    log_totals = sparse.with_values(
        x, torch.xlogy(x.values(), x.values() / sharing.ratios.values()).nan_to_num_().double()
    )
    by_document = sparse.row_sums(log_totals) - (sharing.counts * sharing.documents.log()).sum(1, dtype=torch.float64)
    return counts, by_document @ weights - (counts * sharing.words.T.log()).sum()


def merge_losses(sharing: Sharing, weights: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The entropy that merging each of P pairs of topics would lose: (P,). Documents that lack one lose nothing."""
    documents, pair = (torch.minimum(sharing.counts[:, first], sharing.counts[:, second]) > 1e-2).nonzero().T
    ratios = sparse.take(sharing.ratios, documents)
    entry = sparse.row_of_values(ratios)
    a, b = (
        sharing.documents[documents, side[pair]][entry]
        * sharing.words[ratios.col_indices(), side[pair][entry]]
        * ratios.values()
        for side in (first, second)
    )
    lost = (torch.xlogy(a + b, a + b) - torch.xlogy(a, a) - torch.xlogy(b, b)).double() * weights[documents][entry]
    return weights.new_zeros(len(first)).index_add_(0, pair[entry], lost)
