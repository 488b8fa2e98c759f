import numpy as np
import pytest
import torch
from sklearn.datasets import make_circles, make_moons

import torchbnp as bnp
from benchmarks.harness.shapes import ring
from tests.helpers import ari, blobs


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("rows", "columns"), [(100, 2), (5000, 2), (100, 64), (400, 40), (700, 64), (2000, 64)])
def test_one_blob_is_one_cluster(rows, columns, seed):
    assert bnp.DPMixture().fit(blobs(rows, columns, 1, seed)[0], seed=seed).n_clusters == 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("rows", "columns"), [(100, 64), (20, 64), (100, 32), (30, 384), (50, 4096)])
def test_three_far_blobs_are_three_clusters_however_wide(rows, columns, seed):
    rng, labels = np.random.default_rng(seed), np.arange(3 * rows) % 3
    x = 2 * rng.normal(size=(3, columns))[labels] + rng.normal(size=(3 * rows, columns))
    for data in (x, x / np.linalg.norm(x, axis=1, keepdims=True)):
        model = bnp.DPMixture().fit(data, seed=seed)
        assert (model.n_clusters, ari(labels, model.predict(data))) == (3, 1)
    # The shared covariance has two sets of 160 directions, and nothing grows with the square of the columns.
    assert sum(buffer.numel() for buffer in model.buffers()) < (50 + 2 * 160) * columns + 160**2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rows", [30, 1000])
def test_a_ring_round_a_centre_is_thirteen_clusters(rows, seed):
    x, labels = ring(rows, seed)
    model = bnp.DPMixture().fit(x, seed=seed)
    assert (model.n_clusters, ari(labels, model.predict(x))) == (13, 1)


def test_splits_open_a_ring_that_tiny_minibatches_lumped():
    x, labels = ring(100, 0)
    model = bnp.DPMixture().fit(x, bnp.StreamingVI(batch_size=4), seed=0)
    assert ari(labels, model.predict(x)) == 1


@pytest.mark.parametrize(
    "data", [make_moons(1500, noise=0.06, random_state=0), make_circles(1500, noise=0.04, factor=0.4, random_state=0)]
)
def test_curved_clusters_take_many_components(data):
    model = bnp.DPMixture().fit(data[0], seed=0)
    assert model.n_components > 6
    assert (model.n_clusters, ari(data[1], model.predict(data[0]))) == (2, 1)


def test_cuts_are_nested_and_survive_saving(tmp_path):
    x, _ = make_moons(1000, noise=0.06, random_state=0)
    model = bnp.DPMixture().fit(x, seed=0)
    finer = torch.arange(model.n_components)
    for count in range(model.n_components, 0, -1):
        groups = model.cut(count).component_clusters
        assert model.n_clusters == len(groups.unique()) == model.predict_proba(x).shape[1] == count
        assert len(torch.stack([finer, groups]).unique(dim=1).T) == len(finer.unique())
        finer = groups
    summed = (
        torch.zeros(1000, 4).double().index_add(1, model.cut(4).component_clusters, model.predict_proba(x, "component"))
    )
    torch.testing.assert_close(model.predict_proba(x), summed)
    model.save(tmp_path / "model")
    loaded = bnp.load(tmp_path / "model")
    assert torch.equal(loaded.predict(x), model.predict(x))
    assert loaded.cut(None).n_clusters == 2
    with pytest.raises(ValueError, match=r"only \d+ components"):
        model.cut(1000)
    with pytest.raises(ValueError, match="level"):
        model.predict(x, level="tree")


def test_auto_says_what_it_picked(caplog):
    with caplog.at_level("INFO", "torchbnp"):
        model = bnp.DPMixture().fit(blobs(30, 100)[0], seed=0)
    assert "picked TiedGaussian" in caplog.text
    assert isinstance(model.likelihood, bnp.TiedGaussian)
    torch.testing.assert_close(model.covariances.diagonal(dim1=1, dim2=2), model.variances)


@pytest.mark.parametrize("step", [np.full(100, 2.0), 15 * np.eye(100)[0], 15 * np.eye(30)[0]])
def test_clusters_in_a_line_are_found_in_wide_data(step):
    # One long Gaussian fits them nearly as well, and small seeds cannot show that each is narrow along the line.
    labels = np.arange(1000) % 5
    x = labels[:, None] * step + np.random.default_rng(0).normal(size=(1000, len(step)))
    assert ari(labels, bnp.DPMixture().fit(x, seed=0).predict(x)) == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_arc_beside_a_dense_one_stays_apart(seed):
    x, y = make_moons((80, 400), noise=0.07, random_state=seed)
    assert ari(y, bnp.DPMixture().fit(x, seed=seed).predict(x)) > 0.9


def test_thousands_of_narrow_components_need_no_table_of_pairs(monkeypatch):
    monkeypatch.setattr("torchbnp.kernels.neighbors.SCANNED", 4)
    x, y = make_moons(3000, noise=0.06, random_state=0)
    model = bnp.DPMixture().fit(x, seed=0)
    assert model.n_components > 8
    assert ari(y, model.predict(x)) == 1
