"""The steps of the bottom-up learner, each by itself, where no rollback can hide a fault."""

import numpy as np
import pytest
import torch

import torchbnp as bnp
from benchmarks.harness import shapes
from tests.helpers import batch_of, embeddings
from tests.models.test_embeddings import turned
from torchbnp.engines.bottom_up.learner import BottomUpLearner
from torchbnp.inference.variational.learner import Moves


def regrouped(x, labels):
    """A fitted posterior whose components are these groups of rows."""
    posterior = bnp.DPMixture().fit(x, seed=0).posterior
    rows = posterior.family.encode(torch.tensor(x))
    statistics = posterior.statistics_of(rows, torch.ones(len(x)).double(), torch.tensor(labels), labels.max() + 1)
    posterior.keep(posterior.ids[:0])
    posterior.append({"statistics": statistics, "log_empty": -28 * statistics[:, 0]})
    return posterior


def test_a_later_pass_gives_each_row_to_its_best_component():
    x, y = embeddings([40] * 12, 64, 0.6)
    misplaced = np.where(np.arange(len(y)) % 10 == 0, (y + 1) % 12, y)
    posterior = regrouped(x, misplaced)
    sums = BottomUpLearner(Moves()).sweeper(posterior, 0, torch.Generator())(batch_of(x))
    means = posterior.family.means(sums["statistics"])
    assert sums["statistics"][:, 0].tolist() == [40] * 12
    np.testing.assert_allclose(means, [x[y == label].mean(0) for label in range(12)], atol=0.02)


def test_later_passes_mend_what_small_minibatches_got_wrong():
    x = turned(shapes.cloud(2000, 64, 1.5)[0])
    # The first further pass has no earlier bound to fall back on, so the second must gain too.
    bounds = [bnp.DPMixture().fit(x, bnp.StreamingVI(100, passes), seed=0).elbo for passes in (2, 3)]
    assert bounds[0] < bounds[1]


@pytest.mark.parametrize(("merges", "size"), [(True, 12), (False, 36)])
def test_revising_merges_the_pieces_of_a_component(merges, size):
    x, y = embeddings([40] * 12, 64, 0.6)
    posterior = regrouped(x, 3 * y + np.arange(len(y)) % 3)
    BottomUpLearner(Moves(merges=merges)).revise(posterior, torch.Generator())
    assert posterior.size == size
    assert float(posterior.counts.sum()) == len(x)


@pytest.mark.parametrize(("splits", "size"), [(True, 2), (False, 1)])
def test_a_component_that_took_in_a_second_group_row_by_row_splits(splits, size):
    x = np.random.default_rng(0).normal(size=(2100, 200))
    x[1500:] += 5 / 200**0.5
    model = bnp.DPMixture(inference=bnp.StreamingVI(splits=splits)).fit(x[:1500], seed=0)
    for batch in np.split(x[1500:], 300):
        model.partial_fit(batch)
    assert int((model.counts > 100).sum()) == size
    assert float(model.counts.sum()) == pytest.approx(2100)
