"""Copies, outliers and dependent columns, with the defaults."""

import warnings

import numpy as np
import pytest
import torch

import torchbnp as bnp
from tests.helpers import ari, blobs, embeddings


def fit(x, seed=0, **arguments):
    return bnp.DPMixture().fit(x[np.random.default_rng(seed).permutation(len(x))], seed=seed, **arguments)


def clean(columns, seed=0):
    return blobs(200, columns, 4, seed) if columns < 32 else embeddings([100] * 8, columns, 0.4, seed)


SPOILED = {
    "copies": lambda x, rng: x[:3].repeat(150, 0),
    "near copies": lambda x, rng: x[:3].repeat(150, 0) + 1e-2 * x.std() * rng.normal(size=(450, x.shape[1])),
    "zeros": lambda x, rng: 0 * x[:100],
    "all three times": lambda x, rng: np.r_[x, x],
    "all ten times": lambda x, rng: np.tile(x, (9, 1)),
    "codes for missing": lambda x, rng: np.where(np.eye(5, x.shape[1]), -99999, x[:5]),
    "loud noise": lambda x, rng: 100 * x[:, 1].std() * rng.normal(size=(8, x.shape[1])),
}


@pytest.mark.parametrize("columns", [6, 256])
@pytest.mark.parametrize("kind", SPOILED)
def test_other_rows_keep_their_clusters(kind, columns):
    x, y = clean(columns)
    more = SPOILED[kind](x, np.random.default_rng(1))
    model = fit(np.r_[x, more])
    assert ari(y, model.predict(x)) > 0.98
    assert model.n_components < 25
    assert float(model.counts.sum()) == pytest.approx(len(x) + len(more))
    if kind in ("codes for missing", "loud noise"):
        assert model.n_clusters == len(set(y))
        assert model.outliers(more).all() and model.outliers(x).double().mean() < 0.01


def test_zero_embeddings_are_a_cluster_of_their_own():
    x, y = clean(256)
    x[:80], y[:80] = 0, -1
    assert ari(y, fit(x).predict(x)) == 1


def test_copies_are_counted_beyond_the_sample():
    x = blobs(7000, 5)[0]
    assert float(fit(np.tile(x, (3, 1)), inference=bnp.StreamingVI(passes=1)).posterior.copies) == 3


def test_rows_on_a_lattice_are_no_copies():
    x, y = blobs(1000)
    model = fit(x.round())
    assert (float(model.posterior.copies), ari(y, model.predict(x.round()))) == (1, 1)


def test_whole_weights_equal_repeated_rows():
    x, _ = blobs(100, 4)
    weighted, repeated = bnp.DPMixture().fit(x, sample_weight=np.full(300, 5), seed=0), fit(x.repeat(5, 0))
    torch.testing.assert_close(weighted.log_prob(x), repeated.log_prob(x), atol=0.05, rtol=0)
    torch.testing.assert_close(weighted.counts, repeated.counts)


@pytest.mark.parametrize("scale", [1.0, 1e6])
def test_a_total_beside_its_parts_changes_nothing(scale):
    x, y = blobs(100, gap=7.0)
    x = scale * np.c_[x, x.sum(1)]
    assert ari(y, fit(x).predict(x)) > 0.98


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("columns", "share", "reach"), [(2, 0.05, 30), (2, 0.1, 15), (10, 0.03, 20), (64, 0.05, 10)])
def test_uniform_noise_is_marked_and_is_no_cluster(columns, share, reach, seed, tmp_path):
    rng, y = np.random.default_rng(seed), np.arange(2400) % 4
    centers = np.pad(10.0 * np.array([[0, 0], [1, 0], [0, 1], [1, 1]]), ((0, 0), (0, columns - 2)))
    x = centers[y] + rng.normal(size=(2400, columns))
    noise = centers.mean(0) + rng.uniform(-reach, reach, (int(2400 * share), columns))
    clear = noise[np.linalg.norm(noise[:, None] - centers, axis=2).min(1) > columns**0.5 + 4]
    model = fit(np.r_[x, noise], seed)
    assert model.n_clusters == 4 and ari(y, model.predict(x)) > 0.98
    assert model.outliers(clear).double().mean() > 0.9 and model.outliers(x).double().mean() < 0.01
    model.save(tmp_path / "model")
    assert torch.equal(bnp.load(tmp_path / "model").outliers(noise), model.outliers(noise))


def test_a_small_loose_cluster_is_no_noise():
    rng, y = np.random.default_rng(0), np.repeat([0, 1, 2], [1000, 1000, 100])
    x = np.array([[0, 0], [12, 0], [60, 60]])[y] + np.array([1, 1, 6])[y, None] * rng.normal(size=(2100, 2))
    model = fit(x)
    assert ari(y, model.predict(x)) == 1 and model.outliers(x).double().mean() < 0.01


@pytest.mark.parametrize("columns", [6, 256])
def test_unseen_far_rows_are_outliers_and_still_get_a_label(columns):
    x, _ = clean(columns)
    model, far = fit(x), 50 * np.abs(x).max() * np.eye(3, columns)
    assert model.outliers(far).all() and model.outliers(far).dtype == torch.bool
    assert model.predict(far).max() < model.n_clusters


@pytest.mark.parametrize("seed", range(3))
def test_a_huge_alpha_warns_of_nothing(seed):
    rng, y = np.random.default_rng(0), np.arange(500) % 10
    x = rng.uniform(-10, 10, (10, 2))[y] + rng.uniform(0.2, 1.5, 10)[y, None] * rng.normal(size=(500, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert bnp.DPMixture(alpha=1e5).fit(x, seed=seed).n_clusters >= 1
