import numpy as np
import pytest
import scipy.sparse
import scipy.special
import scipy.stats
import torch

from torchbnp.io.arrays import as_tensor
from torchbnp.kernels import blocks, draws, hyperplanes, pairs, quadratic, seeding, sparse


def normal(*shape, seed=0):
    return torch.as_tensor(np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 10])
def test_features_give_quadratic_forms_and_outer_products(size):
    z, forms = normal(9, size), normal(4, size, size, seed=1)
    forms = forms + forms.mT
    features = quadratic.features(z)
    torch.testing.assert_close(features @ quadratic.coefficients(forms).T, torch.einsum("ni,kij,nj->nk", z, forms, z))
    torch.testing.assert_close(quadratic.unpack(features.sum(0)), z.T @ z)
    torch.testing.assert_close(quadratic.unpack(quadratic.pack(forms)), forms)


def test_merge_losses_are_differences_of_entropy():
    found, log_shares, _ = pairs.from_scores(4 * normal(1, 5, 40), 40)
    shares = torch.zeros(40, 5).double().index_put((found.rows, found.components), log_shares.exp()).numpy()
    weights = normal(40, seed=1).abs()
    losses = pairs.merge_losses(found, log_shares.exp(), weights[found.rows])
    for a, b in zip(*np.triu_indices(5, 1), strict=True):
        lost = scipy.special.entr(shares[:, [a, b]]).sum(1) - scipy.special.entr(shares[:, a] + shares[:, b])
        assert float(losses[a, b]) == pytest.approx(lost @ weights.numpy())


def test_sparse_rows_match_scipy():
    matrix = scipy.sparse.random(20, 6, 0.2, "csr", random_state=0)
    x, index = as_tensor(matrix), torch.tensor([3, 19, 3, 0])
    np.testing.assert_array_equal(sparse.take(x, index).to_dense(), matrix[index.numpy()].toarray())
    halves = [sparse.take(x, slice(7)), sparse.take(x, slice(7, None)).to_dense()]
    np.testing.assert_array_equal(sparse.stack(halves).to_dense(), matrix.toarray())
    np.testing.assert_array_equal(sparse.prepend_ones(x).to_dense(), np.c_[np.ones(20), matrix.toarray()])
    np.testing.assert_allclose(sparse.row_sums(x), matrix.toarray().sum(1))


@pytest.mark.parametrize(("rows", "width"), [(0, 5), (1, 5), (513, 10**7), (100_000, 3)])
def test_blocks_cover_every_row_once(rows, width):
    assert [at for block in blocks.slices(rows, width) for at in range(rows)[block]] == list(range(rows))


def test_categorical_draws_have_the_right_frequencies():
    probabilities = torch.tensor([0.0, 0.5, 0.0, 0.3, 0.2, 0.0])
    counts = draws.categorical(probabilities.log().expand(40_000, 6), draws.generator(0)).bincount(minlength=6)
    assert counts[probabilities == 0].sum() == 0
    assert scipy.stats.chisquare(counts[[1, 3, 4]], [20_000, 12_000, 8_000]).pvalue > 1e-4


@pytest.mark.parametrize("shape", [1e-3, 0.4, 7.0])
def test_log_gamma_draws_follow_scipy(shape):
    sample = draws.log_gamma(torch.full((5000,), shape, dtype=torch.float64), draws.generator(0))
    assert scipy.stats.kstest(sample, scipy.stats.loggamma(shape).cdf).pvalue > 1e-4


def test_seeding_stops_at_the_distinct_points():
    points = normal(3, 4).repeat(20, 1)
    labels = seeding.partition(points, torch.ones(60).double(), 10, draws.generator(0))
    assert sorted(labels[:3].tolist()) == [0, 1, 2]
    assert torch.equal(labels, labels[:3].repeat(20))


def test_hyperplanes_fall_between_clusters():
    truth = torch.arange(400) % 4
    points = (normal(400, 5) + torch.tensor([0.0, 30, 200, 230])[truth, None]).float()
    for depth in (2, 6):
        levels = hyperplanes.fit(points, 0 * truth, 1, depth, draws.generator(0))
        nodes = hyperplanes.route(points, 0 * truth, levels)
        assert len(torch.stack([nodes, truth]).unique(dim=1).T) == len(nodes.unique()) >= 2**depth * 0.9
