"""Every form of the products, against dense arithmetic on features that are written out."""

import numpy as np
import pytest
import torch

from tests.kernels.test_kernels import normal
from torchbnp.kernels import pairs, quadratic, sparse
from torchbnp.kernels.products import Products
from torchbnp.kernels.quadratic_products import QuadraticProducts

FORMS = {
    "dense": lambda z, extra, features: Products(features),
    "sparse": lambda z, extra, features: Products(sparse.to_csr(features)),
    "quadratic": lambda z, extra, features: QuadraticProducts(z, extra),
}


@pytest.fixture(params=[(1, 4, 2, 0), (50, 4, 3, 1), (50, 3, 20, 0), (3001, 15, 40, 0), (1003, 20, 17, 2)], ids=str)
def case(request):
    rows, columns, size, extras = request.param
    z, extra = sparse.prepend_ones(normal(rows, columns)), normal(rows, extras, seed=1)
    features = torch.cat([quadratic.features(z), extra], 1)
    return z, extra, features, normal(size, features.shape[1], seed=2)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("reach", [10.0, 1e6])
def test_shares_and_their_sums(case, form, reach):
    z, extra, features, coefficients = case
    products, scores = FORMS[form](z, extra, features), features @ coefficients.T
    torch.testing.assert_close(products.scores(coefficients), scores)
    found, log_shares, log_totals = products.shares(coefficients, reach)
    near = scores.masked_fill(scores < scores.amax(1, keepdim=True) - reach, -torch.inf)
    assert torch.equal(torch.stack([found.components, found.rows], 1), near.T.isfinite().nonzero())
    torch.testing.assert_close(log_shares, near.log_softmax(1)[found.rows, found.components])
    torch.testing.assert_close(log_totals, near.logsumexp(1))

    shares, contrasts = near.softmax(1), 0.1 * normal(2, *coefficients.shape, seed=3)
    logits = torch.cat([0 * scores[..., None], torch.einsum("ns,mks->nkm", features, contrasts)], 2)
    parts, entropy = products.paired(found).divided(log_shares.exp(), contrasts)
    torch.testing.assert_close(parts, torch.einsum("nkm,ns->kms", shares[..., None] * logits.softmax(2), features))
    torch.testing.assert_close(entropy, (shares * torch.special.entr(logits.softmax(2)).sum(2)).sum(0))
    own = pairs.entropies(found, log_shares, log_shares.exp(), torch.ones_like(log_shares))[0]
    torch.testing.assert_close(own, torch.special.entr(shares).sum(0))


@pytest.mark.parametrize("form", FORMS)
def test_labelled_rows(case, form):
    z, extra, features, coefficients = case
    products, size = FORMS[form](z, extra, features), len(coefficients)
    labels, weights = torch.arange(len(z)) % (size - 1), normal(len(z), seed=4).abs()
    members = torch.eye(size).double()[labels].T
    torch.testing.assert_close(products.label_scores(coefficients, labels), (features * coefficients[labels]).sum(1))
    torch.testing.assert_close(products.label_sums(labels, size), members @ features)
    torch.testing.assert_close(products.label_sums(labels, size, weights), members * weights @ features)


@pytest.mark.parametrize("form", ["dense", "quadratic"])
def test_counts_are_exact_in_float32(case, form):
    z, extra, features, coefficients = (value.float() for value in case)
    labels, weights = torch.arange(len(z)) % len(coefficients), normal(len(z), seed=4).abs()
    sums = FORMS[form](z, extra, features).label_sums(labels, len(coefficients), weights)
    np.testing.assert_allclose(sums[:, 0], np.bincount(labels, weights, len(coefficients)), rtol=1e-13)


def test_chunks_may_end_in_padding():
    chunks = 6 * normal(4, 5, 8)
    whole, chunked = (
        pairs.from_scores(chunks.transpose(0, 1).flatten(1)[None, :, :21], 21),
        pairs.from_scores(chunks, 21),
    )
    torch.testing.assert_close(chunked, whole)
