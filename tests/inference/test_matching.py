"""Component identification and the central update."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch

import torchbnp as bnp
from benchmarks.harness.exact import log_marginal
from tests.helpers import batch_of, blobs, mixture_of, statistics_of
from torchbnp.engines import engine_for
from torchbnp.engines.bottom_up.learner import BottomUpLearner
from torchbnp.engines.top_down import merges, trials
from torchbnp.engines.top_down.learner import TopDownLearner
from torchbnp.inference.variational import campbell, matching
from torchbnp.inference.variational.campbell import Central, address
from torchbnp.inference.variational.central import RevisingCentral
from torchbnp.inference.variational.learner import Moves
from torchbnp.kernels import draws


@pytest.mark.parametrize("solver", ["scipy", "lapsolver"])
@pytest.mark.parametrize("seed", range(8))
def test_identification_maximises_equation_5_by_brute_force(solver, seed):
    rng, alpha = np.random.default_rng(seed), 2.0
    groups = [rng.normal(rng.uniform(-8, 8), 0.7, (rng.integers(1, 7), 1)) for _ in range(7)]
    old, new = groups[:3], groups[3:]
    central = mixture_of(old, bnp.Gaussian(0.0, 0.1, 1.0, 3.0), alpha)
    statistics = torch.stack([statistics_of(central.family, group) for group in new])

    def objective(homes):
        merged = [
            np.concatenate([own, *(g for g, h in zip(new, homes, strict=True) if h == at)])
            for at, own in enumerate(old)
        ]
        merged += [group for group, home in zip(new, homes, strict=True) if home < 0]
        return sum(log_marginal(g) + np.log(alpha) + scipy.special.gammaln(len(g)) for g in merged)

    best = max(set(itertools.permutations([0, 1, 2, -1, -1, -1, -1], 4)), key=objective)
    assert tuple(campbell.identify(central, torch.arange(3), statistics, -28 * statistics[:, 0], solver)) == best


def test_a_solver_that_repeats_a_pair_is_caught(monkeypatch):
    monkeypatch.setattr(scipy.optimize, "linear_sum_assignment", lambda costs: (np.zeros(3, int), np.zeros(3, int)))
    with pytest.raises(RuntimeError, match="not a permutation"):
        matching.best_assignment(torch.eye(3))


def update_against(posterior, x):
    learner, batch = TopDownLearner(Moves(False, False)), batch_of(x)
    return address(learner.infer(posterior.fork(), batch, draws.generator(0))._replace(rows=len(x)), posterior)


def test_two_workers_that_find_the_same_clusters_are_matched():
    x, y = blobs(100, gap=40)
    posterior = mixture_of([x[y == 0]], bnp.Gaussian(0.0, 1e-3, 4.0, 6.0))
    updates = [update_against(posterior, x[y > 0][half::2]) for half in (0, 1)]
    central = Central(posterior, "scipy")
    for update in updates:
        central.absorb(update)
    assert central.matchings == 1
    np.testing.assert_allclose(posterior.counts, 100)


def test_an_update_finds_components_that_merged_or_split_meanwhile():
    x, y = blobs(200, gap=40)
    lump = np.concatenate([x[y == 1], x[y == 2]])
    posterior = mixture_of([x[y == 0][:100], x[y == 0][100:], lump], bnp.Gaussian(0.0, 1e-3, 4.0, 6.0))
    halves = torch.stack([statistics_of(posterior.family, x[y == label]) for label in (1, 2)])
    posterior.put(torch.tensor([2]), proposals=halves[None], parts=halves[None])
    late = update_against(posterior, x[:60])
    posterior.clock = posterior.clock + 1
    assert (merges.merge(posterior), trials.split(posterior, draws.generator(0), whole=True)) == (1, 1)
    RevisingCentral(posterior, TopDownLearner(Moves(False, False)), "scipy", None).absorb(late)
    order = posterior.family.means(posterior.statistics)[:, 0].argsort()
    np.testing.assert_allclose(posterior.counts[order], 200 + np.bincount(y[:60]), atol=1e-6)


def twins(family, count, columns):
    """A posterior of ``count`` components, and in another order the statistics of half of them and of as many more."""
    rng = np.random.default_rng(0)
    centers = 6 * rng.normal(size=(count * 3 // 2, 1, columns))
    central = mixture_of(list(centers[:count] + rng.normal(size=(count, 4, columns))), family)
    if central.family.sphere() is not None:
        central.adapt_prior()
    order = torch.as_tensor(rng.permutation(count) + count // 2)
    rows = central.family.encode(torch.as_tensor(centers[order] + rng.normal(size=(count, 3, columns))).flatten(0, 1))
    statistics = central.family.features(rows).view(count, 3, -1).sum(1)
    return central, statistics, order.masked_fill(order >= count, -1)


@pytest.mark.parametrize(("family", "columns"), [(bnp.Gaussian(0.0, 0.03, 6.0, 8.0), 4), (bnp.TiedGaussian(), 40)])
def test_sparse_matching_agrees_with_the_full_matrix(family, columns):
    central, statistics, _ = twins(family, 60, columns)
    recent, log_empty = torch.arange(5, 60), -28 * statistics[:, 0]
    candidates = engine_for(central).learner(Moves()).candidates(central, recent, statistics)
    homes = matching.identify_sparsely(central, recent, candidates, statistics, log_empty)
    assert torch.equal(homes, campbell.identify(central, recent, statistics, log_empty, "scipy"))
    assert 20 < (homes >= 0).sum() < 55


def test_thousands_of_new_components_are_matched_from_a_few_scores_each(monkeypatch):
    central, statistics, truth = twins(bnp.TiedGaussian(), 3000, 40)
    score, scored = type(central).matching_scores, []
    monkeypatch.setattr(type(central), "matching_scores", lambda *a: scored.append(a[2].numel()) or score(*a))
    new = {"statistics": statistics, "log_empty": -28 * statistics[:, 0]}
    homes = RevisingCentral(central, BottomUpLearner(Moves()), "scipy", None)._identify(
        torch.arange(3000), new, "scipy"
    )
    assert (homes == truth).double().mean() > 0.99
    assert sum(scored) < 10 * 3000


def test_rows_for_a_fine_component_that_has_gone_join_their_nearest_or_stand_alone():
    central, statistics, truth = twins(bnp.TiedGaussian(), 60, 40)
    strays = {"statistics": statistics, "log_empty": -28 * statistics[:, 0]}
    assert torch.equal(BottomUpLearner(Moves()).place_stale(central, strays)[0], truth)
