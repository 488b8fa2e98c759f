"""Clusters that last through updates, and the table of what changed."""

import copy

import numpy as np
import pytest
import torch

import torchbnp as bnp
from tests.helpers import ari, blobs, calibrated, embeddings, same_state
from torchbnp.clusters import review
from torchbnp.clusters.flow import Flow
from torchbnp.clusters.hierarchy import Hierarchy
from torchbnp.clusters.ids import Memory
from torchbnp.clusters.linkage import Tree
from torchbnp.clusters.state import ClusterState
from torchbnp.posterior.mixture import Mixture
from torchbnp.priors.pitman_yor import PitmanYor


def ids_of(model, x):
    return model.cluster_ids[model.predict(x)].numpy()


def lines(model, earlier):
    return [(line["cluster_id"], line["status"], line["other_id"]) for line in model.changes(earlier).to_pylist()]


@pytest.mark.parametrize("level", [None, 5])
@pytest.mark.parametrize("data", [blobs(500, 2, 6), embeddings([500] * 6, 64, 0.4)])
def test_a_new_kind_gets_a_new_id_and_old_rows_keep_theirs(data, level):
    x, y = data
    old = x[y < 5][:2200]
    earlier = bnp.DPMixture().fit(old, seed=0).cut(level)
    model = copy.deepcopy(earlier).partial_fit(np.r_[x[y < 5][2200:], x[y == 5][:40]])
    assert lines(model, earlier) == [*((cluster, "kept", None) for cluster in range(5)), (5, "new", None)]
    assert np.array_equal(ids_of(model, old), ids_of(earlier, old))
    assert set(ids_of(model, x[y == 5][:40])) == {5}
    assert model.last_update == (1, 0, 0, 0.0)
    sizes = model.changes(earlier).to_pandas()
    np.testing.assert_allclose(sizes.size_before, np.bincount(ids_of(earlier, old), minlength=6), atol=0.01)
    assert sizes["size"].sum() == pytest.approx(2540)


def test_more_rows_of_an_old_kind_are_no_new_cluster():
    x, y = embeddings([400] * 6, 64, 0.4)
    earlier = bnp.DPMixture().fit(np.r_[x[y > 0], x[y == 0][:100]], seed=0)
    model = copy.deepcopy(earlier).partial_fit(x[y == 0][100:])
    assert {status for _, status, _ in lines(model, earlier)} == {"kept"}


def test_clusters_do_not_depend_on_what_was_asked_between_updates(tmp_path):
    x, _ = embeddings([30] * 30, 48, 0.3)
    quiet = bnp.DPMixture().fit(x[:500], seed=0)
    busy = copy.deepcopy(quiet)
    for batch in np.split(x[500:], 4):
        busy.predict(batch)
        busy.save(tmp_path / "model")
        busy = bnp.load(tmp_path / "model").partial_fit(batch)
        quiet.partial_fit(batch)
    assert same_state(busy, quiet)


def test_a_forgotten_cluster_is_gone_and_edits_are_traced():
    x, y = blobs(1500, 2, 4)
    earlier = bnp.DPMixture(inference=bnp.StreamingVI(half_life=300)).fit(x[:600], seed=0)
    first, second, third, fourth = (int(ids_of(earlier, x[y == label][:1])[0]) for label in range(4))
    model = copy.deepcopy(earlier).merge_clusters([first, second]).partial_fit(x[y < 3])
    expected = [(first, "kept", None), (second, "merged", first), (third, "kept", None), (fourth, "gone", None)]
    assert lines(model, earlier) == sorted(expected)
    merged = copy.deepcopy(model)
    assert lines(model.split_cluster(first), merged)[-1] == (4, "split", first)
    assert ari(y[y < 3], model.predict(x[y < 3])) == 1
    with pytest.raises(ValueError, match=r"later\.changes\(earlier\)"):
        earlier.changes(model)


def test_rows_are_traced_through_merges_splits_and_fading():
    posterior = Mixture(calibrated(bnp.Gaussian(), blobs()[0]), PitmanYor(1.0, 0.0))
    posterior.statistics = torch.zeros(0, 1, dtype=torch.float64)
    posterior.append({"statistics": torch.tensor([[8.0], [4.0], [2.0]]).double()})
    with posterior.tracing():
        posterior.fold(torch.tensor([0]), torch.tensor([1]))
        posterior.put(torch.tensor([0]), statistics=9.0)
        posterior.append({"statistics": torch.tensor([[3.0]]).double()}, parents=torch.tensor([0]))
        posterior.fade(0.5)
        flow = Flow.traced(posterior)
    assert sorted(zip(*flow, strict=True)) == [(0, 0, 3.0), (0, 2, 1.0), (1, 0, 1.5), (1, 2, 0.5), (2, 1, 1.0)]


def reviewed(cluster_ids, automatic_counts):
    """The clusters after a regular review with each of these levels, of a tree that pairs four components."""
    tree = Tree(np.array([[0, 1], [2, 3], [0, 2]]))
    state = ClusterState.of(Memory(torch.arange(4), torch.tensor(cluster_ids), torch.tensor(4)))
    for count in automatic_counts:
        hierarchy = Hierarchy(tree, count, [count], np.zeros(4, bool))
        state = review.review(state.but(growth=1.0), hierarchy, np.array([10.0, 20.0, 30.0, 40.0]))
    return state.cluster_ids.tolist()


def test_only_repeated_evidence_splits_and_merges_and_the_larger_part_keeps_the_id():
    assert reviewed([0, 0, 0, 0], [2, 1, 2]) == [0, 0, 0, 0]
    assert reviewed([0, 0, 0, 0], [2, 2]) == [4, 4, 0, 0]
    assert reviewed([0, 1, 2, 3], [2, 4, 2]) == [0, 1, 2, 3]
    assert reviewed([0, 1, 2, 3], [2, 2]) == [1, 1, 3, 3]
