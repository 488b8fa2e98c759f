"""The covariance that wide components share, and the level and the start that go with it."""

import random

import numpy as np
import pytest
import torch

import torchbnp as bnp
from benchmarks.harness import shapes
from examples import samples
from tests.helpers import ari, embeddings
from tests.models.test_embeddings import nested, turned
from torchbnp.engines.bottom_up import covariance
from torchbnp.families.shared_covariance import Columns, Moments, Whitening


def labels(x, **settings):
    return bnp.DPMixture(**settings).fit(x, seed=0).predict(x)


def streamed(x, size, **settings):
    model = bnp.DPMixture(**settings)
    for start in range(0, len(x), size):
        model.partial_fit(x[start : start + size])
    return model


def test_the_columns_units_change_no_label():
    x, _ = embeddings([60] * 15, 128, 0.35)
    units = 10.0 ** np.random.default_rng(0).uniform(-2, 2, x.shape[1])
    assert ari(labels(x), labels(x * units + 7)) > 0.99


@pytest.mark.parametrize("columns", [33, 80])
@pytest.mark.parametrize("groups", [2, 4])
def test_a_few_telling_columns_are_found_in_a_standardised_table(columns, groups):
    x, y = shapes.blobs(1200, columns, groups, 9)
    assert ari(y, labels((x - x.mean(0)) / x.std(0))) > 0.99


def test_loud_columns_of_noise_hide_nothing():
    x, y = embeddings([120] * 8, 200, 0.3)
    x[:, :4] = np.random.default_rng(1).normal(size=(len(x), 4))
    assert ari(y, labels(x)) > 0.99


def test_factors_that_all_rows_share_hide_nothing():
    rng, y = np.random.default_rng(3), np.arange(1600) % 4
    x = 2 * rng.normal(size=(1600, 2)) @ rng.normal(size=(2, 70)) + rng.normal(size=(1600, 70))
    assert ari(y, labels(x + 1.2 * rng.normal(size=(4, 70))[y])) > 0.97


def test_a_column_that_is_nearly_always_zero_does_not_make_later_rows_outliers():
    x, y = embeddings([100] * 5, 60, 0.6)
    x[:, 0], x[0, 0] = 0, 1e-5
    model = bnp.DPMixture(bnp.TiedGaussian()).fit(x, seed=0)
    later = x.copy()
    later[:, 0] = 0.1
    assert (model.log_prob(x) - model.log_prob(later)).max() < 3
    assert ari(y, model.predict(later)) == 1


def test_a_whitening_is_the_map_that_numpy_makes_of_it():
    rng = np.random.default_rng(0)
    residuals = torch.tensor(rng.normal(size=(500, 12)) @ rng.normal(size=(12, 12)))
    probes = torch.tensor(rng.normal(size=(12, 5)))
    moments = Moments.unpack(Moments.of(residuals, probes, 500).pack(), probes)
    whitening = Whitening.fit(moments, probes, Columns(torch.ones(12), torch.zeros(12)))
    matrix = whitening.apply(torch.eye(12).double())
    torch.testing.assert_close(whitening.undo(matrix), torch.eye(12).double())
    assert float(whitening.log_volume()) == pytest.approx(-np.linalg.slogdet(matrix)[1])
    assert float(whitening.spread(moments, probes)) == pytest.approx(float((residuals @ matrix).square().sum()))
    assert np.linalg.cond(residuals @ matrix) < np.linalg.cond(residuals / residuals.std(0))


def test_a_new_covariance_leaves_the_statistics_that_the_rows_would_give():
    x, y = nested(rows=1500)
    posterior = bnp.DPMixture().fit(x[:400], seed=0).posterior
    x, ones, y = torch.tensor(x), torch.ones(1500).double(), torch.tensor(y)

    def sums():
        rows = posterior.family.encode(x)
        return rows, posterior.statistics_of(rows, ones, y, 20), posterior.family.log_base(rows).sum()

    rows, statistics, posterior.constant = sums()
    posterior.keep(posterior.ids[:0])
    posterior.append({"statistics": statistics})
    residuals = rows - posterior.family.geometry().centers(statistics)[0][y]
    posterior.moments = posterior.family.geometry().residual_moments(residuals, torch.tensor(1480.0))
    covariance.renew(posterior)
    new_rows, expected, constant = sums()
    assert (new_rows - rows).abs().max() > 0.1
    torch.testing.assert_close(posterior.statistics[:, :-1], expected[:, :-1])
    torch.testing.assert_close(posterior.statistics[:, -1].sum(), expected[:, -1].sum())
    torch.testing.assert_close(posterior.constant, constant)


def test_a_stream_learns_a_covariance_that_its_first_rows_did_not_have(tmp_path):
    x, _ = embeddings([900] * 10, 48, 0.7)
    x[2200:, :6] += 0.3 * np.random.default_rng(1).normal(size=(6800, 6))
    streamed(x[:2200], 2200).save(tmp_path / "model")
    model = bnp.load(tmp_path / "model")
    before = model.variances[0]
    for batch in np.split(x[2200:], 17):
        model.partial_fit(batch)
    growth = model.variances[0] / before
    assert growth[:6].min() > 3 * growth[6:].max()


def test_thousands_of_columns_need_no_square_matrix():
    x, y = embeddings([30] * 10, 4096, 0.5)
    model = bnp.DPMixture().fit(x, seed=0)
    assert ari(y, model.predict(x)) == 1
    assert sum(value.numel() for value in model.state_dict().values()) < 4096**2 / 10


def test_a_stream_whose_first_rows_are_nearly_all_from_different_clusters():
    x, y = embeddings([12] * 600, 96, 0.55)
    assert ari(y, streamed(x, 300).cut(None).predict(x)) > 0.95


def test_the_discount_acts_on_the_first_minibatch():
    x = turned(shapes.cloud(1000, 34, 0.3)[0] * np.r_[np.full(8, 10), np.ones(26)])
    whole = bnp.StreamingVI(batch_size=1000, passes=1, merges=False)
    sizes = [bnp.DPMixture(discount=d).fit(x, whole, seed=0).n_components for d in (0.0, 0.8)]
    assert sizes[1] > sizes[0]


def test_neither_the_seed_nor_the_order_changes_a_small_fit():
    x, _ = nested(rows=1500)
    order = np.random.default_rng(0).permutation(1500)
    first, second = bnp.DPMixture().fit(x, seed=0), bnp.DPMixture().fit(x[order], seed=1)
    assert ari(first.predict(x, "component"), second.predict(x, "component")) > 0.99


def test_bursts_of_near_copies_and_their_subjects_are_both_levels():
    rng, burst = np.random.default_rng(2), np.arange(1440) // 15
    x = 0.75 * rng.normal(size=(6, 256))[burst % 6] + 0.55 * rng.normal(size=(96, 256))[burst]
    model = bnp.DPMixture().fit(x + 0.3 * rng.normal(size=(1440, 256)), seed=0)
    assert model.n_clusters == 6
    assert 96 in model.levels


def test_rows_seen_once_are_no_clusters_however_many():
    x, y = embeddings([50] * 6 + [1] * 400, 256, 0.6)
    model = bnp.DPMixture().fit(turned(x), seed=0)
    assert (model.n_clusters, ari(y[y < 6], model.predict(turned(x))[y < 6])) == (6, 1)


@pytest.mark.parametrize("rows", [30, 150])
def test_texts_from_templates_cluster_by_theme_and_not_by_template(rows):
    rng = random.Random(3)
    themes = [theme for theme in samples.THEMES for _ in range(rows)]
    texts = [samples.message(theme, rng) for theme in themes]
    assert ari(np.unique(themes, return_inverse=True)[1], labels(texts)) > 0.9


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int64, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_wide_rows_of_any_type_are_fitted_updated_and_judged(dtype, metric):
    rng, y = np.random.default_rng(0), np.arange(300) % 3
    x = torch.tensor(rng.uniform(40, 200, (3, 48))[y] + 6 * rng.normal(size=(300, 48))).round().to(dtype)
    model = bnp.DPMixture(metric=metric).fit(x[:200], seed=0).partial_fit(x[200:])
    assert ari(y, model.assign(x).cluster) == 1
    torch.testing.assert_close(model.novelty(x).double(), model.novelty(x.float()).double(), atol=0.02, rtol=0)


def test_a_file_in_another_order_and_with_another_seed_gives_the_model_of_the_array(tmp_path):
    x = embeddings([250] * 20, 48, 0.3)[0].astype("f4")
    np.save(tmp_path / "rows.npy", x[::-1])
    from_file = bnp.DPMixture().fit(tmp_path / "rows.npy", seed=1)
    torch.testing.assert_close(from_file.log_prob(x), bnp.DPMixture().fit(x, seed=0).log_prob(x))
