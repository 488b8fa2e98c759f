"""The int8 search for neighbours, forced on every processor. It only runs unasked with VNNI."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from torchbnp.kernels import neighbors, selection


@pytest.fixture
def only_bytes(monkeypatch):
    """Force int8, and fail if a float32 search could have mended its answer."""
    monkeypatch.setattr(neighbors, "_has_byte_products", lambda: True)
    keep_best = mock.Mock(wraps=selection.keep_best)
    monkeypatch.setattr(selection, "keep_best", keep_best)
    yield
    assert {call.args[0].dtype for call in keep_best.call_args_list} == {np.dtype(np.int32)}


def grouped_points(groups, members, columns):
    """Groups far from the origin, with rows of unequal lengths, so that each has its own scale."""
    rng = np.random.default_rng(0)
    centers = rng.normal(size=(groups, columns)) * rng.uniform(0.7, 1.5, (groups, 1))
    noise = 0.3 * rng.normal(size=(groups * members, columns))
    return (20 + centers.repeat(members, 0) + noise).astype(np.float32)


def rounding_error(queries, points):
    """Six standard deviations of what rounding to bytes adds to a squared distance, for each query.

    A cell's error is uniform over one step, which is 1/127 of its row's largest magnitude.
    """
    origin = points.mean(0)
    queries = queries - origin
    points = points - origin
    from_queries = np.abs(queries).max(1) * np.linalg.norm(points, axis=1).max()
    from_points = np.abs(points).max() * np.linalg.norm(queries, axis=1)
    return 6 * 2 * np.hypot(from_queries, from_points) / (127 * 12**0.5)


def assert_nearest(found, costs, error):
    """Each rank's neighbour costs what the exact one does, unless rounding could swap the two."""
    exact = np.sort(costs, axis=1)[:, : found.shape[1]]
    excess = np.take_along_axis(costs, found.numpy(), 1) - exact
    assert (np.abs(excess) <= error[:, None]).all()
    assert (found.sort(1).values.diff(dim=1) > 0).all()


@pytest.mark.parametrize("columns", [2, 37, 128])
def test_the_codes_are_the_rounded_rows(columns):
    rng = np.random.default_rng(0)
    origin = rng.normal(size=columns).astype(np.float32)
    rows = rng.normal(size=(50, columns)) * np.logspace(-2, 4, 50)[:, None]
    rows = (origin + rows).astype(np.float32)
    rows[0] = origin
    coded = neighbors._Coded.of(torch.tensor(rows), torch.tensor(origin), as_bytes=True)
    scales, squares = coded.measures.numpy().T

    centered = (rows - origin).astype(np.float64)
    steps = np.abs(centered).max(1) / 127
    assert coded.values.dtype == torch.int8
    np.testing.assert_allclose(scales[1:], steps[1:], rtol=1e-6)
    np.testing.assert_allclose(squares, (centered**2).sum(1), rtol=1e-5)
    errors = np.abs(coded.values.numpy() * scales[:, None] - centered)
    assert (errors <= 0.501 * steps[:, None]).all()


@pytest.mark.parametrize("groups", [100, 600], ids=["scanned", "filed"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_index_finds_the_exact_neighbours(only_bytes, groups, weighted):
    rng = np.random.default_rng(1)
    points = grouped_points(groups, 4, 48)
    noise = np.linspace(0, 1, 100)[:, None] * rng.normal(size=(100, 48))
    queries = (points[::4][:100] + noise).astype(np.float32)
    costs = cdist(queries, points, "sqeuclidean")
    terms = []
    if weighted:
        precisions = rng.uniform(0.7, 1, len(points)).astype(np.float32)
        bonuses = rng.uniform(0, 3, len(points)).astype(np.float32)
        costs = costs * precisions - bonuses
        terms = [torch.tensor(precisions), torch.tensor(bonuses)]
    radius = 10.0
    index = neighbors.Index(torch.tensor(points), radius, *terms)
    found = index.nearest(torch.tensor(queries), 6)

    # The index may miss a neighbour only if it has found another within the radius.
    error = rounding_error(queries, points)
    far = costs.min(1) > radius + error
    assert 20 < far.sum() < 80
    assert_nearest(found[far], costs[far], error[far])
    first_costs = costs[np.arange(100), found[:, 0].numpy()]
    assert (first_costs <= np.maximum(costs.min(1), radius) + error).all()


def test_points_find_their_exact_neighbours_among_each_other(only_bytes):
    points = grouped_points(200, 4, 48)
    costs = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(costs, np.inf)
    found = neighbors.among(torch.tensor(points), 6)
    assert_nearest(found, costs, rounding_error(points, points))
