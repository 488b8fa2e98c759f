"""Hundreds of components: finding them in few columns, and scoring a row against only some."""

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch

import torchbnp as bnp
from benchmarks.harness import shapes
from tests.helpers import ari, embeddings, mixture_of
from torchbnp.engines.bottom_up.learner import BottomUpLearner
from torchbnp.engines.top_down.shortlist import ShapedShortlist
from torchbnp.engines.top_down.sweep import Sweep
from torchbnp.inference.variational.learner import Moves
from torchbnp.kernels import neighbors
from torchbnp.posterior.scorer import Scorer


@pytest.mark.parametrize("passes", [1, None])
def test_a_grid_with_more_clusters_than_seeds_is_found(passes):
    x, y = shapes.grid(24, 15_000)
    model = bnp.DPMixture().fit(x, bnp.StreamingVI(passes=passes), seed=0)
    assert model.n_clusters == 24**2
    assert ari(y, model.predict(x)) > 0.999


def test_a_few_wild_cells_do_not_hide_a_grid():
    x, y = shapes.grid(24, 15_000)
    x[:3, 0] = 1e30
    assert ari(y[3:], bnp.DPMixture().fit(x, seed=0).predict(x[3:])) > 0.999


@pytest.mark.parametrize(("side", "lines"), [(10, 1), (20, 2), (11, 11)])
def test_evenly_spaced_clusters_are_not_taken_for_an_even_density(side, lines):
    x, y = shapes.grid(side, 40 * side * lines, lines=lines)
    assert ari(y, bnp.DPMixture().fit(x, seed=0).predict(x)) > 0.99


def test_a_grid_that_comes_late_is_found():
    x, y = shapes.grid(26, 10_000)
    early = (x < 115).all(1)
    model = bnp.DPMixture().partial_fit(x[early]).partial_fit(x[~early])
    assert ari(y, model.predict(x)) > 0.99


def test_near_copies_are_not_clusters_and_slices_of_a_blob_are_not_components():
    x, y = shapes.blobs(1500, 4, 3, 10)
    near = x.repeat(5, 0) + 1e-3 * np.random.default_rng(0).normal(size=(7500, 4))
    assert ari(y, bnp.DPMixture().fit(near, seed=0).predict(x)) == 1
    assert bnp.DPMixture().fit(shapes.cloud(60_000, 1, 0)[0], seed=0).n_components == 1


def tilted(gap, size=600):
    """Thin components that point every way, and one that covers them all."""
    rng = np.random.default_rng(0)
    groups = [
        rng.uniform(0, gap * size ** (1 / 3), 3) + rng.normal(size=(20, 3)) @ rng.normal(size=(3, 3)) / 2
        for _ in range(size)
    ]
    groups.append(rng.uniform(0, gap * size ** (1 / 3), (200, 3)))
    return mixture_of(groups, bnp.Gaussian(kappa=1e-4, scale=0.1, dof=6.0)), torch.tensor(np.concatenate(groups))


def test_no_component_left_off_a_shortlist_scores_above_its_ceiling():
    posterior, x = tilted(5)
    family, rows = posterior.family, posterior.family.encode(x[::7])
    scores = family.features(rows) @ family.expected(posterior.statistics).T
    scores += posterior.process.expected_log_weights(posterior.counts)[0]
    listed, ceilings = ShapedShortlist.of(posterior)(rows, 8)
    assert (scores.scatter(1, listed, -torch.inf).amax(1) <= ceilings + 1e-3).all()
    assert (ceilings < scores.amax(1)).double().mean() > 0.5


@pytest.mark.parametrize(("gap", "kept"), [(30, True), (10, True), (1, False)])
def test_a_sweep_by_shortlists_gives_the_sums_of_a_full_one(gap, kept, monkeypatch):
    posterior, x = tilted(gap)
    rows, weights = posterior.family.encode(x), torch.linspace(0.5, 2, len(x)).double()
    sweep = Sweep(posterior, overlaps=True)
    short = sweep(rows, weights, test_novelty=True)
    assert (sweep._shortlist is not None) == kept
    monkeypatch.setattr(ShapedShortlist, "of", lambda posterior: None)
    full = Sweep(posterior, overlaps=True)(rows, weights, test_novelty=True)
    for name in ("statistics", "parts", "entropy", "merge_losses"):
        torch.testing.assert_close(short.sums[name], full.sums[name], atol=0.02, rtol=0.01)


@pytest.mark.parametrize("gap", [30, 1])
def test_the_density_by_shortlists_is_scipys_whether_components_overlap_or_not(gap):
    posterior, x = tilted(gap)
    family, x = posterior.family, x[::41].clone().requires_grad_()
    statistics = posterior.with_prior()
    kappas, dofs = 1e-4 + statistics[:, 0].numpy(), 6 + statistics[:, 0].numpy()
    parameters = zip(family.means(statistics), family.covariances(statistics).numpy(), kappas, dofs, strict=True)
    terms = [
        scipy.stats.multivariate_t(mean, spread * dof * (1 + 1 / kappa) / (dof - 2), dof - 2).logpdf(x.detach())
        for mean, spread, kappa, dof in parameters
    ]
    exact = scipy.special.logsumexp(np.array(terms).T + posterior.seating().numpy(), 1)
    scorers = Scorer(posterior, ShapedShortlist.of(posterior)), Scorer(posterior)
    found, full = (scorer(x, lambda scores: scores.joint.logsumexp(1)) for scorer in scorers)
    errors = exact - found.detach().numpy()
    assert errors.min() > -1e-6 and errors.max() < 0.01
    torch.testing.assert_close(*(torch.autograd.grad(own.sum(), x) for own in (found, full)), atol=0.01, rtol=0.01)


def test_a_search_shared_by_ranks_makes_the_merges_of_one_process(monkeypatch):
    monkeypatch.setattr(neighbors, "SCANNED", 16)
    x, y = embeddings([30] * 20, 64, 0.7)
    whole = bnp.DPMixture().fit(x, seed=0).posterior
    rows, pieces = whole.family.encode(torch.tensor(x)), torch.tensor(3 * y + np.arange(len(y)) % 3)
    whole.keep(whole.ids[:0])
    # The first is empty, so the others move up when it is dissolved.
    whole.append({"statistics": whole.statistics_of(rows, torch.ones(len(x)).double(), pieces + 1, 61)})
    learner, totals = BottomUpLearner(Moves()), {"statistics": whole.statistics}
    found = sum(learner.search(whole, totals, slice(rank, None, 3))["neighbors"] for rank in range(3))
    alone, shared = whole.fork(), whole.fork()
    learner.replace(alone, totals, -np.inf, torch.Generator())
    # The lists alone are enough, so no second search can mend them.
    monkeypatch.setattr(neighbors, "among", lambda points, count, some: torch.full((len(points), count), -1))
    learner.replace(shared, {**totals, "neighbors": found}, -np.inf, torch.Generator())
    assert shared.size == 20
    torch.testing.assert_close(shared.statistics, alone.statistics)
