"""Known labels, names, corrections, and cuts by size or range."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import torchbnp as bnp
from benchmarks.harness.ranks import on_ranks
from tests.helpers import ari, blobs, embeddings, same_state
from torchbnp.sklearn import DPClustering


def ids_of(model, x):
    return model.cluster_ids[model.predict(x)].numpy()


def names_of(model, x):
    return np.array(model.cluster_names, object)[model.predict(x)]


def some(y, each, classes=None):
    """``each`` labels for each of the classes, and -1 for all other rows."""
    known = np.full(len(y), -1)
    for label in np.unique(y) if classes is None else classes:
        known[np.flatnonzero(y == label)[:each]] = label
    return known


def nested(rows=60, seed=0):
    """Four families of four kinds each, in 64 columns."""
    rng = np.random.default_rng(seed)
    kinds = rng.permutation(np.repeat(np.arange(16), rows))
    centers = 1.5 * rng.normal(size=(4, 64)).repeat(4, 0) + 1.2 * rng.normal(size=(16, 64))
    return centers[kinds] + rng.normal(size=(len(kinds), 64)), kinds


@pytest.mark.parametrize("data", [blobs(100, 2, 4), embeddings([100] * 4, 64, 0.6)])
def test_labels_name_and_join_clusters_and_leave_other_classes_to_be_found(data):
    x, y = data
    truth = np.array(["pets", "pets", "cars", None])[y]
    known = np.where(some(y, 4) >= 0, truth, None)
    model = bnp.DPMixture().fit(x, known_labels=known, seed=0)
    assert model.n_clusters == 3
    assert np.array_equal(names_of(model, x), truth)
    assert np.array_equal(names_of(model.cut(4).cut(), x), truth)


@pytest.mark.parametrize("data", [blobs(100, 2, 4), embeddings([100] * 4, 64, 0.6)])
def test_labels_beside_rows_that_lie_far_from_all_others(data):
    x, y = np.asarray(data[0]), np.asarray(data[1])
    far = 300 * x.std() * np.random.default_rng(0).normal(size=(2, x.shape[1]))
    known = np.r_[some(y, 4, [0, 1, 2]), -1, -1]
    model = bnp.DPMixture().fit(np.r_[x, far], known_labels=known, seed=0)
    assert model.outliers(far).all()
    assert np.array_equal(names_of(model, x), np.array(["0", "1", "2", None])[y])


def test_labels_set_the_level_of_the_clusters_that_have_none():
    x, kinds = nested()
    fitted = bnp.DPMixture().fit(x, seed=0)
    assert fitted.n_clusters == 16
    model = fitted.add_known_labels(x, some(kinds // 4, 20, [0, 1, 2]))
    assert ari(kinds // 4, model.predict(x)) == 1
    assert (model.n_seen, float(model.counts.sum())) == (len(x), pytest.approx(len(x)))


@pytest.mark.parametrize(
    "convert",
    [
        torch.as_tensor,
        lambda y: np.where(y < 0, np.nan, y),
        lambda y: pd.Series(y, dtype="Int64").mask(y < 0),
        lambda y: [np.nan if label < 0 else str(label) for label in y],
        lambda y: np.where(y < 0, "", y.astype(str)),
    ],
)
def test_every_way_to_say_unknown(convert):
    x, y = blobs(40)
    model = bnp.DPMixture().fit(x, known_labels=convert(some(y, 2)), seed=0)
    assert np.array_equal(names_of(model, x), y.astype(str))


@pytest.mark.parametrize("columns", [2, 40])
def test_two_labels_divide_one_cloud(columns):
    x = np.random.default_rng(0).normal(size=(1000, columns))
    y = (x[:, 0] > 0) * 1
    model = bnp.DPMixture().fit(x, known_labels=some(y, 100), seed=0)
    assert np.mean(names_of(model, x) == y.astype(str)) > 0.8
    assert float(model.counts.sum()) == pytest.approx(1000)


@pytest.mark.parametrize("columns", [2, 40])
def test_no_update_merges_the_components_of_two_labels(columns):
    # The labels say nothing about the rows, so the evidence is all for joining their components again.
    x = np.random.default_rng(0).normal(size=(3300, columns))
    model = bnp.DPMixture().fit(x[:300], seed=0).add_known_labels(x[[0, 0, 0, 0]], ["a", "a", "b", "b"])
    for batch in np.split(x[300:], 6):
        model.partial_fit(batch)
    assert {"a", "b"} <= set(model.cluster_names)


def labels_on_two_of_three_ranks(rank, group):
    x, y = blobs(400, 2, 4)
    known = np.where(some(y, 3) >= 0, np.array(["a", "a", "b", None])[y], None)
    mine = [y == 0, y > 0, y < 0][rank]
    model = bnp.DPMixture().fit(x[mine], known_labels=known[mine], process_group=group, seed=0)
    model.partial_fit(x[mine] + 100, process_group=group)
    model.add_known_labels(*[(x[y == 3], [7] * 400), (None, None)][rank > 0], process_group=group)
    return names_of(model, x).tolist(), ids_of(model, np.r_[x, x + 100]).tolist()


def test_ranks_share_their_labels_and_their_new_clusters():
    results = on_ranks(3, labels_on_two_of_three_ranks)
    assert results[0] == results[1] == results[2]
    names, ids = results[0]
    assert names == np.array(["a", "a", "b", "7"])[blobs(400, 2, 4)[1]].tolist()
    assert min(ids[1600:]) > max(ids[:1600])


def test_a_wrong_label_is_overruled_and_listed():
    x, y = embeddings([80] * 6, 64, 0.5)
    known = some(y, 5)
    wrong = np.flatnonzero(y == 0)[-1]
    known[wrong] = 3
    model = bnp.DPMixture().fit(x, known_labels=known, seed=0)
    assert np.array_equal(names_of(model, x), y.astype(str))
    assert model.doubtful_labels().select([0, 1, 2]).to_pylist() == [{"row": wrong, "label": "3", "suggested": "0"}]


def test_later_labels_keep_ids_and_follow_a_renamed_cluster(tmp_path):
    x, y = blobs(200, 2, 4)
    model = bnp.DPMixture().fit(x[:400], known_labels=some(y[:400], 3, [0]), seed=0)
    before = ids_of(model, x)
    model.rename_cluster(before[y == 0][0], "cats").save(tmp_path / "model")
    model = bnp.load(tmp_path / "model").partial_fit(x[400:600], known_labels=np.full(200, -1))
    model.partial_fit(x[600:], known_labels=np.array([0, 0, 2, -1])[y[600:]])
    assert np.array_equal(names_of(model, x), np.array(["cats", "cats", "2", None])[y])
    assert np.array_equal(ids_of(model, x)[y != 1], before[y != 1])


def test_the_estimator_takes_known_labels_and_ignores_y():
    x, y = blobs()
    assert DPClustering(random_state=0).fit(x, y > 0).n_clusters_ == 3
    assert ari(y > 0, DPClustering(random_state=0).fit(x, known_labels=(y > 0) * 1).labels_) == 1


@pytest.mark.parametrize("wide", [False, True])
def test_a_merge_a_split_and_a_name_last(wide, tmp_path):
    x, kinds = nested(200) if wide else blobs(400, 2, 8)
    model = bnp.DPMixture().fit(x[:1200], seed=0).cut(4)
    first, second, third, fourth = model.cluster_ids[model.component_clusters.bincount().argsort()].tolist()
    model.merge_clusters([second, first]).split_cluster(fourth, 2).rename_cluster(third, "cats")
    before = ids_of(model, x)
    assert set(before) == {second, third, fourth, 4}
    assert np.sum(before[:1200] == fourth) >= np.sum(before[:1200] == 4)
    model.save(tmp_path / "model")
    model = bnp.load(tmp_path / "model")
    for batch in np.split(x[1200:], 5):
        model.partial_fit(batch)
    assert np.array_equal(ids_of(model, x), before)
    assert np.array_equal(names_of(model, x) == "cats", before == third)
    assert model.freeze().cluster_names == model.cluster_names
    assert ari(kinds, model.cut().predict(x)) > 0.99


def test_edits_last_at_the_automatic_level_of_a_young_model():
    x, _ = blobs(1000)
    model = bnp.DPMixture().fit(x[:150], seed=0).merge_clusters([2, 0])
    before = ids_of(model, x)
    for batch in np.split(x[150:], 10):
        model.partial_fit(batch)
    assert np.array_equal(ids_of(model, x), before)


def test_small_groups_join_their_nearest_neighbours():
    rng = np.random.default_rng(0)
    y = np.repeat(np.arange(5), [300, 20, 300, 30, 30])
    x = np.array([[0, 0], [12, 0], [100, 0], [50, 80], [50, 92]])[y] + rng.normal(size=(len(y), 2))
    model = bnp.DPMixture().fit(x, seed=0)
    assert model.n_clusters == 5
    assert ari(np.array([0, 0, 1, 2, 2])[y], model.cut(min_size=50).predict(x)) == 1
    assert model.cut(2, min_size=100).predict(x).bincount().min() >= 300
    assert model.cut(min_size=10_000).n_clusters == 1
    with pytest.raises(ValueError, match="only 3 clusters can have 50 rows"):
        model.cut(4, min_size=50)
    assert model.n_clusters == 1


def test_a_range_picks_the_best_level_inside_it():
    x, kinds = nested()
    model = bnp.DPMixture().fit(x, seed=0)
    assert ari(kinds // 4, model.cut((2, 6)).predict(x)) == 1
    assert ari(kinds, model.cut([10, 100]).predict(x)) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model, x: model.rename_cluster(7, "a"), "no cluster with the id 7"),
        (lambda model, x: model.rename_cluster(0, 5), "string"),
        (lambda model, x: model.merge_clusters([0, 9]), "no cluster with the id 9"),
        (lambda model, x: model.merge_clusters([1, 1]), "two or more"),
        (lambda model, x: model.split_cluster(0.5), "whole number"),
        (lambda model, x: model.split_cluster(0, 40), "40 parts"),
        (lambda model, x: model.cut((6, 2)), "fewest, most"),
        (lambda model, x: model.cut(min_size=0), "min_size"),
        (lambda model, x: model.fit(x, known_labels=[0, 1]), "2 known_labels for 120 rows"),
        (lambda model, x: model.fit(x.tolist(), known_labels=[0, 1]), "2 known_labels for 120 rows"),
        (lambda model, x: model.partial_fit(x.tolist(), known_labels=[0] * 121), "121 known_labels"),
        (lambda model, x: model.partial_fit(x, known_labels=[None] * 120), "unknown"),
        (lambda model, x: model.add_known_labels(x, x[:, 0]), "integers or strings"),
        (lambda model, x: model.fit(iter([x]), known_labels=[0] * 120), "read again"),
    ],
)
def test_a_refused_call_changes_nothing(call, message, fitted):
    model = copy.deepcopy(fitted)
    with pytest.raises(ValueError, match=message):
        call(model, blobs(40)[0])
    assert same_state(model, fitted)


@pytest.fixture(scope="module")
def fitted():
    return bnp.DPMixture().fit(blobs(40)[0], seed=0)
