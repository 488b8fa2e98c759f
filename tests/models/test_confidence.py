"""Probabilities, novelty and outliers."""

import copy
import warnings

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

import torchbnp as bnp
from benchmarks.harness import shapes
from benchmarks.harness.running import ROOT
from tests.helpers import ari, embeddings
from torchbnp.engines import engine_for


def texts(rows, seed=0, columns=96):
    """Unit rows that vary as real embeddings do: in few ways round each of 12 close topics, and by uneven amounts."""
    fixed, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    centers, axes = fixed.normal(size=(12, 5)) @ fixed.normal(size=(5, columns)), fixed.normal(size=(12, 6, columns))
    y = rng.integers(12, size=rows)
    x = 0.6 * centers[y] + 0.45 * np.einsum("nd,ndc->nc", rng.normal(size=(rows, 6)), axes[y])
    x += rng.lognormal(-0.5, 0.3, (rows, 1)) * rng.normal(size=(rows, columns))
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32)


def random_vectors(rows, columns=96, seed=5):
    x = np.random.default_rng(seed).normal(size=(rows, columns))
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32)


@pytest.fixture(scope="module")
def model():
    return bnp.DPMixture().fit(np.r_[texts(3000), random_vectors(15)], seed=0)


def share_above(model, x):
    return float((model.novelty(x) > 0.95).double().mean())


def test_one_ordinary_row_in_twenty_is_above_095_fitted_or_not(model):
    assert 0.02 < share_above(model, texts(3000)) < 0.08
    assert 0.02 < share_above(model, texts(3000, seed=1)) < 0.08
    assert model.outliers(texts(3000, seed=1)).double().mean() <= 0.01


@pytest.mark.parametrize(
    "make",
    [
        lambda: shapes.blobs(4000, 3, 4, 8)[0],
        lambda: shapes.blobs(4000, 24, 20, 12)[0],
        lambda: embeddings([400] * 10, 400, 0.6)[0],
        lambda: embeddings([20] * 200, 200, 0.6)[0],
    ],
    ids=["narrow", "small full components", "wide", "small wide components"],
)
def test_novelty_means_the_same_for_fitted_and_new_rows_at_every_width(make):
    x = np.random.default_rng(0).permutation(make())
    found = bnp.DPMixture().fit(x[:2000], seed=0)
    # Each median has a standard error of 0.011.
    assert abs(float(found.novelty(x[:2000]).median()) - 0.5) < 0.05
    assert abs(float(found.novelty(x[2000:]).median()) - 0.5) < 0.12


@pytest.mark.parametrize("seed", [5, 6], ids=["fitted", "new"])
def test_random_vectors_are_novel_and_outliers(model, seed):
    x = random_vectors(15, seed=seed)
    assert model.novelty(x).min() > 0.99
    assert model.outliers(x).all()


def test_a_crowd_of_unrelated_rows_is_marked():
    x, y = embeddings([50] * 8 + [1] * 500, 256, 0.6)
    marked = bnp.DPMixture().fit(x, seed=0).outliers(x).numpy()
    assert marked[y >= 8].all() and not marked[y < 8].any()


def test_the_calibration_follows_a_stream_and_is_stored(tmp_path):
    stream = bnp.DPMixture()
    for seed in range(2, 26):
        stream.partial_fit(texts(250, seed))
    assert 0.02 < share_above(stream, texts(3000, seed=1)) < 0.08
    stream.save(tmp_path / "model")
    loaded, x = bnp.load(tmp_path / "model"), texts(250, 25)
    assert torch.equal(loaded.novelty(x), stream.novelty(x))
    assert torch.equal(loaded.predict_proba(x), stream.predict_proba(x))


def test_gaps_do_not_make_rows_novel():
    x, _ = embeddings([300] * 5, 64, 0.6)
    hidden = np.random.default_rng(0).random(x.shape) < 0.5
    found = bnp.DPMixture(missing="marginalize").fit(x[:1000], seed=0)
    assert share_above(found, np.where(hidden, np.nan, x)[1000:]) < 0.2


def test_a_model_of_an_earlier_release_says_that_its_novelty_is_a_guess():
    old = bnp.load(ROOT / "tests/saved/v2_dp_tied.safetensors")
    x = old.sample(200, seed=1)
    with pytest.warns(UserWarning, match="rows drawn from the model"):
        assert 0.3 < old.novelty(x).median() < 0.7
    assert old.assign(x).novelty is None


def test_leaving_a_row_out_is_refitting_its_component_without_it():
    x, _ = embeddings([6] * 30, 64, 0.7)
    posterior = bnp.DPMixture().fit(x, seed=0).posterior
    family = posterior.family
    rows = family.encode(torch.tensor(x))
    homes = posterior.log_joint(rows)[:, :-1].argmax(1)
    gains, _ = engine_for(posterior).left_out(posterior, rows, homes, torch.ones(len(x), dtype=torch.bool))
    whole = posterior.statistics[homes]
    rest = whole - family.features(rows)
    with_it, without = (family.density(s).scores(rows).diagonal() + s[:, 0].log() for s in (whole, rest))
    torch.testing.assert_close(gains, 1.2 * (with_it - without), atol=0.05, rtol=0)


def test_probabilities_tell_which_rows_a_refit_moves(model):
    x, count = texts(2000, seed=1), 40
    own = copy.deepcopy(model).cut(count)
    probabilities, labels = own.predict_proba(x).max(1)
    others = bnp.DPMixture().fit(texts(3000)[:2400], seed=0).cut(count).predict(x)
    table = torch.zeros(count, count).index_put_((others, labels), torch.ones(len(x)), accumulate=True)
    stays = table.argmax(1)[others] == labels
    assert stays.double().mean() < 0.9
    assert stays[probabilities > 0.95].double().mean() > 0.85 > 0.6 > stays[probabilities < 0.6].double().mean()
    assert roc_auc_score(stays, probabilities) > 0.7


def test_predict_freeze_and_assign_agree_with_the_probabilities(model):
    x = torch.tensor(texts(500, seed=1))
    probabilities, assigned = model.predict_proba(x), model.assign(x)
    labels, frozen, _ = model.freeze()(x)
    assert (probabilities.amax(1) < 0.9).any()
    assert torch.equal(model.predict(x), probabilities.argmax(1)) and torch.equal(labels, model.predict(x))
    torch.testing.assert_close(frozen, probabilities, atol=1e-4, rtol=0)
    torch.testing.assert_close(assigned.probability, probabilities.amax(1))
    torch.testing.assert_close(assigned.novelty, model.novelty(x))
    torch.testing.assert_close(model.predict_proba(x, "component"), model(x).exp(), atol=2e-3, rtol=0)


@pytest.mark.parametrize("columns", [3, 40])
def test_where_the_model_is_right_its_confidence_is_its_accuracy(columns):
    x, y = shapes.blobs(12_000, columns, 3, 4.2)
    probabilities, labels = bnp.DPMixture().fit(x[:6000], seed=0).cut(3).predict_proba(x[6000:]).max(1)
    accuracy = sum(np.bincount(y[6000:][labels == label]).max() for label in range(3)) / 6000
    assert 0.9 < accuracy < 0.99
    assert abs(float(probabilities.mean()) - accuracy) < 0.02


def test_slices_of_a_cloud_are_less_stable_than_clusters(model):
    def stabilities(count):
        own, x = copy.deepcopy(model).cut(count), texts(3000)
        assigned = own.assign(x)
        means = torch.bincount(assigned.cluster, assigned.probability) / torch.bincount(assigned.cluster)
        return own.report_view().stability(own.component_clusters, means)

    assert stabilities(12).median() > stabilities(40).median() + 0.1


def test_the_cosine_metric_ignores_lengths_and_is_advised_where_they_rule(tmp_path):
    x, y = embeddings([100] * 8, 128, 0.4)
    x *= np.random.default_rng(1).lognormal(0, 0.9, (800, 1)).astype(np.float32)
    with pytest.warns(UserWarning, match="metric='cosine'"):
        bnp.DPMixture().fit(x, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bnp.DPMixture(metric="cosine").fit(x[:400], seed=0).partial_fit(x[400:]).save(tmp_path / "model")
        bnp.DPMixture().fit(shapes.line(15 * np.eye(100)[0])[0], seed=0)
    loaded = bnp.load(tmp_path / "model")
    assert ari(y, loaded.predict(x)) == 1
    torch.testing.assert_close(loaded.log_prob(7 * x), loaded.log_prob(x), atol=0.01, rtol=0)
    torch.testing.assert_close(loaded.freeze()(torch.tensor(7 * x))[2], loaded.log_prob(x), atol=0.01, rtol=0)
    with pytest.raises(ValueError, match="metric must be"):
        bnp.DPMixture(metric="manhattan")
