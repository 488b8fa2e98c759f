import itertools

import numpy as np
import pytest
import scipy.cluster.hierarchy
import scipy.optimize
import torch
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics import silhouette_score

from tests.helpers import ari
from torchbnp.clusters.ids import inherit
from torchbnp.clusters.levels import Silhouettes, best
from torchbnp.clusters.linkage import Graph, Tree, link


@pytest.mark.parametrize("seed", range(3))
def test_linkage_is_scipys_average_linkage_of_the_repeated_rows(seed):
    rng = np.random.default_rng(seed)
    points, sizes = rng.normal(size=(30, 3)), rng.integers(1, 4, 30)
    first, second = np.triu_indices(30, 1)
    graph = Graph(first, second, (100 - pdist(points)) * sizes[first] * sizes[second])
    tree = Tree(link(graph, sizes.astype(float), np.zeros((0, 2), np.int64)))
    theirs = scipy.cluster.hierarchy.linkage(points.repeat(sizes, 0), "average")
    for count in range(1, 31):
        assert ari(scipy.cluster.hierarchy.fcluster(theirs, count, "maxclust"), tree.groups(count).repeat(sizes)) == 1


def test_equal_links_still_join():
    first, second = np.array(list(itertools.combinations(range(9), 2))).T
    tree = Tree(link(Graph(first, second, np.ones(36)), np.ones(9), np.zeros((0, 2), np.int64)))
    assert [len(set(tree.groups(count))) for count in range(1, 10)] == list(range(1, 10))


def test_silhouettes_are_scikit_learns_on_squared_distances():
    rng = np.random.default_rng(0)
    points, groups = rng.normal(size=(60, 5)), np.arange(60) % 4
    points[:, 0] += 2 * groups
    squares = squareform(pdist(points, "sqeuclidean"))
    # A point that is as far from itself as from its fellows, on average, leaves their mean as it is.
    alone = [squares[at, groups == groups[at]].sum() / 14 for at in range(60)]
    ours = Silhouettes(torch.tensor(points).float(), torch.ones(60).double(), torch.tensor(alone))(groups)
    assert ours == pytest.approx(silhouette_score(squares, groups, metric="precomputed"), abs=1e-5)


@pytest.mark.parametrize("shape", [(6, 9), (9, 6)])
def test_ids_keep_as_much_weight_as_the_dense_assignment(shape):
    rng = np.random.default_rng(0)
    shared = rng.random(shape) * (rng.random(shape) < 0.3)
    ids, next_id = inherit(torch.tensor(shared), torch.arange(shape[1]), 100, torch.ones(shape[0]))
    kept = ids < 100
    best = shared[scipy.optimize.linear_sum_assignment(shared, maximize=True)].sum()
    assert shared[kept.numpy(), ids[kept].numpy()].sum() == pytest.approx(best)
    assert (len(ids.unique()), next_id) == (shape[0], 100 + int((~kept).sum()))


def test_the_level_is_the_finest_clear_peak_or_else_the_highest():
    counts = [2**power for power in range(1, 12)]
    nothing = dict.fromkeys(counts, 0.0)
    assert best({**nothing, 2: 0.5, 64: 0.3}) == 64
    assert best({**nothing, 2: 0.5, 64: 0.1}) == 2
    assert best({**nothing, 8: 0.6, 16: 0.4, 32: 0.3}) == 8  # a slope is no peak
    assert best({**nothing, 4: 0.1, 1024: 0.11}) == 4
    assert best({2: -0.2, 3: -0.1}) == 3
