"""Streams as they come: sorted, late, tiny and drifting."""

import numpy as np
import pytest
import torch
from sklearn.datasets import make_moons

import torchbnp as bnp
from tests.helpers import ari, blobs, same_state


def ids_of(model, x):
    return model.cluster_ids[model.predict(x)]


@pytest.mark.parametrize(
    ("size", "columns", "discount"), [(1, 2, 0.0), (20, 2, 0.3), (100, 10, 0.0), (500, 2, 0.3), (500, 128, 0.0)]
)
def test_a_sorted_stream_finds_late_clusters_and_keeps_early_ids(size, columns, discount):
    rng = np.random.default_rng(size)
    rows, centers = 200 if size == 1 else 1000, 30 * np.eye(4, columns) - 30 * np.eye(4, columns, -2)
    model, seen, ids = bnp.DPMixture(discount=discount), [], []
    for center in centers:
        seen.append(center + rng.normal(size=(rows, columns)))
        for start in range(0, rows, size):
            model.partial_fit(seen[-1][start : start + size])
        ids.append(int(ids_of(model, seen[-1]).mode().values))
    assert len(set(ids)) == model.n_clusters == 4
    assert (ids_of(model, np.concatenate(seen)) == torch.tensor(ids).repeat_interleave(rows)).double().mean() > 0.99
    assert float(model.counts.sum()) == pytest.approx(4 * rows)


def test_single_shuffled_rows_give_the_right_clusters():
    x, y = blobs(200)
    model = bnp.DPMixture()
    for row in x * 1e-4:
        model.partial_fit(row[None])
    assert (model.n_clusters, ari(y, model.predict(x * 1e-4))) == (3, 1)


def test_ids_persist_through_splits_and_reloads(tmp_path):
    x, _ = make_moons(20_000, noise=0.06, random_state=0)
    model = bnp.DPMixture().fit(x[:1000], seed=0)
    before, components = ids_of(model, x[:500]), set(model.component_ids.tolist())
    for batch in np.split(x[1000:], 19):
        model.save(tmp_path / "model")
        model = bnp.load(tmp_path / "model").partial_fit(batch)
    assert model.n_components > len(components)
    assert len(components & set(model.component_ids.tolist())) > len(components) / 2
    assert torch.equal(ids_of(model, x[:500]), before)


def test_the_warm_up_survives_a_reload_and_then_drops_its_rows(tmp_path):
    x, _ = blobs()
    model = bnp.DPMixture().partial_fit(x[:20])
    model.save(tmp_path / "model")
    assert same_state(bnp.load(tmp_path / "model").partial_fit(x[20:100]), model.partial_fit(x[20:100]))
    assert model.state_dict()["extras.early.x"].shape == (100, 2)
    assert model.partial_fit(x[100:]).state_dict()["extras.early.x"].numel() == 0


def test_a_half_life_follows_drift_and_retires_the_dead():
    rng = np.random.default_rng(0)
    model = bnp.DPMixture(inference=bnp.StreamingVI(half_life=500))
    names = set()
    for step in range(150):
        moving = np.array([0.1 * step, 0]) + rng.normal(size=(100, 2))
        dying = np.array([0, 30]) + rng.normal(size=(100 * (step < 30), 2))
        model.partial_fit(np.r_[moving, dying])
        names.add(int(ids_of(model, moving).mode().values))
        assert step != 29 or model.n_clusters == 2
    assert (model.n_clusters, len(names)) == (1, 1)
    # Exponential weights lag by their mean age, which is 6.7 steps here.
    np.testing.assert_allclose(model.weights @ model.means, [14.9 - 0.67, 0], atol=0.2)
    assert float(model.counts.sum()) == pytest.approx(100 / (1 - 0.5**0.2), rel=0.02)


def test_a_tight_cluster_that_appears_inside_a_broad_one_gets_its_own_component_at_once():
    rng = np.random.default_rng(0)
    model = bnp.DPMixture(bnp.Gaussian(1.0, 1e-3, 1e-3, 8)).fit(rng.normal(size=(2000, 6)), seed=0)
    # These rows score as well as the component's own, so no test of their scores would notice them.
    model.partial_fit(1 + 0.01 * rng.normal(size=(100, 6)))
    assert sorted(model.counts.round().tolist()) == [100, 2000]
