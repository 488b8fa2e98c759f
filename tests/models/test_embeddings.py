"""Wide data, with the defaults."""

import copy

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch

import torchbnp as bnp
from tests.helpers import ari, embeddings
from torchbnp.families.sphere import Groups
from torchbnp.kernels import neighbors


def fit(x, seed=0, **settings):
    return bnp.DPMixture().fit(x, bnp.StreamingVI(**settings), seed=seed)


def turned(x):
    return x @ np.linalg.qr(np.random.default_rng(0).normal(size=(x.shape[1],) * 2))[0]


def nested(seed=0, rows=4000):
    """4 sections of 5 themes each. Each theme is long in directions of its own, so that it takes many components."""
    rng, themes = np.random.default_rng(seed), np.arange(rows) % 20
    x = 1.3 * rng.normal(size=(4, 128))[themes // 5] + rng.normal(size=(20, 128))[themes]
    along = np.einsum("nd,ndc->nc", rng.normal(size=(rows, 3)), rng.normal(size=(20, 3, 128))[themes])
    return 0.2 * x + 0.05 * along + 0.15 * rng.normal(size=(rows, 128)), themes


@pytest.fixture(scope="module")
def model():
    return fit(nested()[0])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("rows", "columns", "decay"), [(300, 64, 0), (300, 384, 0), (5000, 64, 0), (2000, 128, 0.5)])
def test_one_gaussian_is_one_cluster(rows, columns, decay, seed):
    x = np.random.default_rng(seed).normal(size=(rows, columns)) * np.arange(1.0, columns + 1) ** -decay
    found = fit(turned(x), seed)
    assert (found.n_clusters, found.levels, found.n_components > 5) == (1, [1], decay > 0)


@pytest.mark.soak
@pytest.mark.parametrize("columns", [2, 64, 384])
def test_one_large_gaussian_is_one_cluster(columns):
    assert fit(np.random.default_rng(0).normal(size=(30_000, columns))).n_clusters == 1


@pytest.mark.parametrize("seed", range(12))
def test_rectified_noise_is_one_cluster(seed):
    assert fit((np.random.default_rng(seed).normal(size=(300, 128)) - 1).clip(0), seed).n_clusters == 1


def test_the_levels_hold_sections_and_themes(model):
    (x, themes), own = nested(), copy.deepcopy(model)
    assert own.n_components > 60
    assert {4, 20, own.n_clusters} <= set(own.levels) and len(own.levels) <= 6 and own.levels == sorted(own.levels)
    assert ari(themes // 5, own.cut(4).predict(x)) == 1
    assert ari(themes, own.cut(20).predict(x)) > 0.99


def test_no_cut_is_a_giant_with_crumbs(model):
    own = copy.deepcopy(model)
    for count in (2, 3, 5, 8, 13, 21, 34, 55):
        sizes = torch.bincount(own.cut(count).component_clusters, own.counts)
        assert len(sizes) == count
        assert sizes.median() > 4000 / count / 3


@pytest.mark.parametrize(
    ("sizes", "columns", "cosine"),
    [(300 // np.arange(1, 101), 512, 0.6), (2 + np.arange(300) % 11, 256, 0.5), ([4, 4], 192, 0.7)],
    ids=["power law", "hundreds of small groups", "eight rows"],
)
def test_small_groups_are_found(sizes, columns, cosine):
    x, y = embeddings(sizes, columns, cosine)
    found = fit(x)
    assert ari(y, found.predict(x)) > 0.99
    assert abs(found.n_clusters - len(sizes)) <= len(sizes) // 50


def test_topics_that_come_late_are_found_and_early_ones_keep_their_ids():
    x, y = embeddings([150] * 12, 256, 0.4)
    order, found = np.argsort(y >= 3, kind="stable"), bnp.DPMixture()
    for batch in np.split(x[order], 12):
        found.partial_fit(batch)
        if found.n_seen == 450:
            ids = found.cluster_ids[found.predict(x[y < 3])]
    assert (found.n_clusters, ari(y, found.predict(x))) == (12, 1)
    assert torch.equal(found.cluster_ids[found.predict(x[y < 3])], ids)


@pytest.mark.parametrize("passes", [1, 3])
def test_births_keep_up_when_a_minibatch_brings_hundreds_of_clusters(passes):
    x, y = embeddings([10] * 400, 128, 0.6)
    found = fit(x, batch_size=1500, passes=passes)
    assert ari(y, found.predict(x)) > 0.95
    assert float(found.counts.sum()) == pytest.approx(4000)


@pytest.mark.parametrize("columns", [4, 64])
def test_a_budget_coarsens_components_and_refuses_no_row(columns):
    rng = np.random.default_rng(0)
    found, centers = bnp.DPMixture(inference=bnp.StreamingVI(max_components=20)), 30 * rng.normal(size=(80, columns))
    for batch in np.split(centers.repeat(40, 0) + rng.normal(size=(3200, columns)), 8):
        assert found.partial_fit(batch).n_components <= 20
    assert found.n_components > 10
    assert float(found.counts.sum()) == pytest.approx(3200)


@pytest.mark.parametrize("scanned", [2048, 100])
def test_the_shortlist_gives_the_full_sum_and_its_gradient(scanned, monkeypatch):
    monkeypatch.setattr(neighbors, "SCANNED", scanned)
    x, y = embeddings([6] * 400, 96, 0.7)
    found, rows = fit(x[:2000]), torch.tensor(x[2000:], dtype=torch.float64, requires_grad=True)
    short, full = found.log_prob(rows), found.log_prob(rows, exact=True)
    assert found.n_components > 300
    assert (short <= full + 1e-9).all() and (full - short).max() < 1e-3
    torch.testing.assert_close(short, found.log_prob(rows.detach()))
    torch.testing.assert_close(
        *(torch.autograd.grad(value.sum(), rows) for value in (short, full)), atol=0.1, rtol=0.01
    )
    assert torch.equal(found.predict(rows), found.predict_proba(rows).argmax(1))
    assert ari(y, found.predict(x)) > 0.98


def test_the_density_is_scipys_mixture_of_student_ts():
    x, _ = embeddings([30] * 3, 40, 0.6)
    found = fit(x := x.astype(float))
    prior, labels = found.likelihood.hyperparameters(), found.predict(x, "component").numpy()
    mean, kappa, scale, dof = (prior[name].numpy() for name in ("mean", "kappa", "scale", "dof"))
    shape = (found.covariances[0] / found.variances[0, 0]).numpy()
    assert np.abs(shape - np.diag(np.diag(shape))).max() > 0.01
    terms = []
    for rows in [x[labels == label] for label in range(found.n_components)] + [x[:0]]:
        center = (rows.sum(0) + kappa * mean) / (len(rows) + kappa)
        gaps = np.r_[rows - center, [kappa**0.5 * (center - mean)]]
        squares = scale[0] + (gaps * np.linalg.solve(shape, gaps.T).T).sum()
        spread = squares / (dof + rows.size) * (1 + 1 / (len(rows) + kappa))
        student = scipy.stats.multivariate_t(center, spread * shape, dof + rows.size)
        terms.append(student.logpdf(x) + np.log(max(len(rows), 1) / 91))
    np.testing.assert_allclose(found.log_prob(x), scipy.special.logsumexp(terms, 0), atol=0.02)


def test_three_numbers_give_the_evidence_of_the_statistics(model):
    family, statistics = model.posterior.family, model.posterior.statistics
    sphere, (centers, scatters) = family.sphere(), family.centers(statistics)
    short = sphere.log_evidence(Groups(statistics[:, 0], (centers - sphere.mean).square().sum(1), scatters))
    torch.testing.assert_close(short - 64 * np.log(np.pi) * statistics[:, 0], family.log_evidence(statistics))


def test_further_passes_never_lower_the_bound():
    bounds = []
    inference = bnp.StreamingVI(batch_size=500, passes=5)
    bnp.DPMixture().fit(nested()[0], inference, seed=0, callbacks=[lambda _, step: bounds.append(step.metrics["elbo"])])
    assert bounds[-5] < bounds[-4] <= bounds[-3] <= bounds[-2] <= bounds[-1]


def test_a_loaded_model_has_the_same_levels_without_the_rows(model, tmp_path):
    model.save(tmp_path / "model")
    loaded, x = bnp.load(tmp_path / "model"), nested(1)[0]
    assert loaded.levels == model.levels
    assert ari(loaded.cut(7).predict(x), copy.deepcopy(model).cut(7).predict(x)) == 1


@pytest.mark.parametrize("inference", ["vdp", "fast_vdp", "collapsed", "hybrid", "split_merge", "direct"])
def test_every_algorithm_serves_tied_components(inference):
    x, y = embeddings([40] * 4, 80, 0.6)
    assert ari(y, bnp.DPMixture(bnp.TiedGaussian()).fit(x, inference, seed=0).predict(x)) == 1


def test_sparse_real_rows_are_clustered_as_they_are():
    rng, y = np.random.default_rng(0), np.arange(500) % 4
    words = (y[:, None] * 150 + rng.integers(150, size=(500, 25))) * 50
    x = scipy.sparse.csr_array((rng.uniform(0.1, 0.3, words.size), (np.arange(500).repeat(25), words.ravel())))
    found = fit(x)
    assert isinstance(found.likelihood, bnp.SparseGaussian)
    assert (found.n_clusters, ari(y, found.predict(x))) == (4, 1)
    assert ari(y, bnp.DPMixture().partial_fit(x[:300]).partial_fit(x[300:]).predict(x)) == 1
    with pytest.raises(bnp.DataError, match="whole numbers"):
        fit(x.ceil())


@pytest.mark.parametrize("units", [np.logspace(-3, 3, 48), np.r_[np.ones(44), np.full(4, 1e4)]])
def test_a_wide_table_in_mixed_units_is_not_led_by_its_largest_columns(units):
    rng, y = np.random.default_rng(0), np.arange(900) % 3
    x = rng.normal(size=(900, 48)) + np.pad(3 * rng.normal(size=(3, 16)), ((0, 0), (0, 32)))[y]
    assert ari(y, fit(x * units).predict(x * units)) == 1


@pytest.mark.parametrize("beside", ["a flag", "gaps"])
def test_the_shortlist_serves_flags_and_gaps(beside):
    (x, y), rng = embeddings([5] * 350, 96, 0.7), np.random.default_rng(1)
    x = (
        np.c_[x, rng.integers(2, size=len(x))]
        if beside == "a flag"
        else np.where(rng.random(x.shape) < 0.05, np.nan, x)
    )
    found = bnp.DPMixture(missing="marginalize" if beside == "gaps" else "error").fit(x := x.astype(float), seed=0)
    assert found.n_components > 300 and ari(y, found.predict(x)) > 0.98
    torch.testing.assert_close(found.log_prob(x), found.log_prob(x, exact=True), atol=1e-3, rtol=0)
