import itertools

import numpy as np
import pytest
import scipy.cluster.hierarchy
import torch
from scipy.spatial.distance import cdist

import torchbnp as bnp
from tests.helpers import ari, blobs, mixture_of
from torchbnp.engines.top_down.sweep import Sweep
from torchbnp.kernels import neighbors, repeats, ward


@pytest.fixture(params=["int8", "float32"])
def precision(request, monkeypatch):
    monkeypatch.setattr(neighbors, "_has_byte_products", lambda: request.param == "int8")


def test_the_scan_agrees_with_scipy():
    rng = np.random.default_rng(0)
    queries, points, precisions, bonuses = (rng.random(shape) for shape in ((50, 7), (80, 7), 80, 80))
    costs = cdist(queries, points, "sqeuclidean") * precisions - bonuses
    values, positions = neighbors.scan(
        *map(torch.tensor, (queries, points)), 5, *map(torch.tensor, (precisions, bonuses))
    )
    np.testing.assert_array_equal(positions, costs.argsort(1)[:, :5])
    np.testing.assert_allclose(values, np.sort(costs)[:, :5], atol=1e-12)


@pytest.mark.parametrize("size", [300, 5000])
def test_the_index_finds_what_the_scan_finds_even_with_no_structure_to_file_by(precision, size):
    generator = torch.Generator().manual_seed(0)
    points = 50 + torch.randn(size, 96, generator=generator)
    queries = points[:300] + 0.7 * torch.randn(300, 96, generator=generator)
    precisions, bonuses = (0.9 + 0.2 * torch.rand(size, generator=generator) for _ in range(2))
    index = neighbors.Index(points, 80.0, precisions, bonuses)
    found = index.nearest(queries, 4)
    assert torch.equal(found[:, 0], neighbors.scan(queries - 50, points - 50, 1, precisions, bonuses)[1][:, 0])
    assert (found.sort(1).values.diff(dim=1) > 0).all()
    assert torch.equal(index.nearest(queries[7:9], 4), found[7:9])


@pytest.mark.parametrize("noise", [1e-2, 0.5])
def test_each_point_finds_its_twin_and_never_itself(precision, noise):
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(2000, 64, generator=generator).repeat(2, 1) + noise * torch.randn(
        4000, 64, generator=generator
    )
    found = neighbors.among(points, 3)
    indices = torch.arange(4000)
    assert (found != indices[:, None]).all()
    assert (found[:, 0] == (indices + 2000) % 4000).double().mean() > 0.98


def test_agglomeration_on_a_full_graph_is_scipys_ward():
    # In one column, spaced so that no two merges cost nearly the same.
    points = (1.5 ** np.arange(20))[np.random.default_rng(0).permutation(20), None].astype(np.float32)
    others = np.array([np.delete(np.arange(20), i) for i in range(20)])
    joins, made = ward.agglomerate(points.copy(), np.ones(20), others)
    theirs = scipy.cluster.hierarchy.ward(points)
    np.testing.assert_allclose(np.sort(made[:, 2]), theirs[:, 2] ** 2 / 2, rtol=1e-4)
    assert ward.accumulate(joins, np.zeros(20), made[:, 2].copy())[-1] == pytest.approx(20 * points.var(), rel=1e-4)


def test_fixed_items_never_merge():
    points = np.array([[0.0], [0.1], [0.04], [5.0]], np.float32)
    joins, _ = ward.agglomerate(points, np.ones(4), np.array([[0, 1, 3], [0, 1, 2]]))
    assert joins.tolist() == [[0, 2], [1, 3]]


@pytest.mark.parametrize("seed", range(5))
def test_the_best_cut_is_the_best_of_all(seed):
    joins, scores = (
        np.array([[0, 1], [2, 3], [0, 4], [0, 2], [5, 6]]),
        np.random.default_rng(seed).normal(size=12),
    )
    members = [{i} for i in range(7)] + [{0, 1}, {2, 3}, {0, 1, 4}, {0, 1, 2, 3, 4}, {5, 6}]
    subsets = (nodes for count in range(1, 8) for nodes in itertools.combinations(range(12), count))
    cuts = [nodes for nodes in subsets if sorted(i for node in nodes for i in members[node]) == list(range(7))]
    best = max(cuts, key=lambda nodes: scores[list(nodes)].sum())
    labels, chosen = ward.best_cut(joins, scores)
    assert sorted(chosen) == list(best)
    assert ari(labels, [next(node for node in best if i in members[node]) for i in range(7)]) == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_equal_rows_are_found_and_no_others(dtype):
    x = torch.tensor([[1.0, -1.0], [-1.0, 1.0], [0.0, 2.0], [1.0, -1.0], [-0.0, 2.0], [1.0, 1.0]], dtype=dtype)
    assert [part.tolist() for part in repeats.distinct(x)] == [[0, 1, 2, 5], [0, 1, 2, 0, 2, 3]]


def test_the_compiled_sweep_is_the_torch_one():
    x, y = blobs(100, 3, gap=2.0)
    posterior = mixture_of([x[y == label] for label in range(3)], bnp.Gaussian())
    rows = posterior.family.encode(torch.tensor(x[np.abs(x - x.mean(0)).max(1) < 2]))
    weights, sweep = torch.linspace(0.5, 2, len(rows)).double(), Sweep(posterior)
    ours, theirs = sweep.compiled(rows, weights), sweep(rows, weights, test_novelty=True)
    torch.testing.assert_close(ours.sums, theirs.sums)
    assert torch.equal(ours.owners, theirs.owners)
    assert sweep.compiled(rows + 100, weights) is None
