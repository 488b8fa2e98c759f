import numpy as np
import pytest
import scipy.signal
import scipy.special
import scipy.stats
import torch

import torchbnp as bnp
from benchmarks.harness import exact
from benchmarks.harness.exact import hybrid_shard
from benchmarks.harness.ranks import on_ranks
from tests.families.cases import CASES, LABELS
from tests.families.test_mixed import table
from tests.helpers import ari, blobs, calibrated, embeddings, same_state
from tests.inference.test_exactness import place
from torchbnp.inference.mcmc import leaders, restaurant
from torchbnp.inference.mcmc.samplers import SAMPLERS
from torchbnp.io.arrays import as_tensor
from torchbnp.kernels import draws, sparse


def chain(sampler, discount=0.0, sweeps=2000, **settings):
    """Gibbs steps alone. Splits and merges have tests of their own, and could hide a fault here."""
    inference = sampler(sweeps=sweeps, burn_in=50, keep_draws=True, split_merges=0, **settings)
    return exact.model(discount).fit(exact.ROWS, inference, seed=0)


@pytest.mark.parametrize("discount", [0.0, 0.4])
@pytest.mark.parametrize(("sampler", "settings"), [(bnp.CollapsedGibbs, {}), (bnp.HybridGibbs, {"workers": 2})])
def test_exact_samplers_match_the_enumerated_posterior(sampler, settings, discount):
    assert exact.worst_error(chain(sampler, discount, **settings).draws.assignments, discount) < exact.LIMIT


def test_the_hybrid_sampler_as_printed_fails_that_test(monkeypatch):
    # With every component instantiated and no anchors, it is algorithm 4 of the paper.
    monkeypatch.setattr(
        leaders, "anchors", lambda turn, uses, priorities, size, group: priorities.new_full((size,), -1)
    )
    assert exact.worst_error(chain(bnp.HybridGibbs, workers=2).draws.assignments) > exact.LIMIT


@pytest.mark.parametrize(
    ("ranks", "discount", "sweeps"), [(2, 0.0, 1200), pytest.param(4, 0.4, 1000, marks=pytest.mark.soak)]
)
def test_the_hybrid_sampler_is_exact_on_real_ranks(ranks, discount, sweeps):
    assert exact.worst_error(np.hstack(on_ranks(ranks, hybrid_shard, discount, sweeps)), discount) < exact.LIMIT


def test_alpha_follows_its_exact_posterior():
    grid = np.linspace(0.01, 14, 80)
    weights = np.exp([scipy.special.logsumexp(exact.posterior(0.0, a)[1]) for a in grid]) * scipy.stats.gamma.pdf(
        grid, 2
    )
    alphas = chain(bnp.CollapsedGibbs, alpha_prior=(2, 1)).trace.kept("alpha")
    assert abs(exact.z_scores(alphas, grid @ weights / weights.sum())) < exact.LIMIT


def test_what_a_bayesian_asks_for_afterwards():
    model = chain(bnp.CollapsedGibbs, sweeps=450, thin=2)
    (every, joints), labels = exact.posterior(), model.draws.assignments.numpy()
    assert labels.shape == (200, 6)
    together = labels[:, :, None] == labels[:, None]
    np.testing.assert_allclose(model.draws.co_clustering([0, 2, 4]), together.mean(0)[::2, ::2])
    estimate = model.draws.point_estimate().numpy()
    losses = ((together - together.mean(0)) ** 2).sum((1, 2))
    assert (((estimate[:, None] == estimate) - together.mean(0)) ** 2).sum() == pytest.approx(losses.min())
    index = [np.flatnonzero((exact.summaries(every) == row).all(1))[0] for row in exact.summaries(labels)]
    np.testing.assert_allclose(model.trace.kept("log_joint"), joints[index])
    assert model.trace.n_components_posterior()[2] == np.mean([len(set(draw)) == 2 for draw in labels])

    def density(z, x=np.array([[0.7]])):  # noqa: B008
        groups = [exact.ROWS[z == k] for k in set(z)]
        seated = sum(len(g) * np.exp(exact.log_marginal(np.r_[g, x]) - exact.log_marginal(g)) for g in groups)
        return (seated + np.exp(exact.log_marginal(x))) / 7

    assert float(model.draws.log_prob([[0.7]]).exp()) == pytest.approx(np.mean([density(z) for z in labels]))
    assert exact.model().fit(exact.ROWS, bnp.CollapsedGibbs(sweeps=4)).draws is None


def test_diagnostics_match_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(4, 20_000))
    chains = scipy.signal.lfilter([1], [1, -0.8], noise)
    assert bnp.effective_sample_size(chains) == pytest.approx(80_000 * 0.2 / 1.8, rel=0.15)
    assert bnp.r_hat(chains) == pytest.approx(1, abs=0.005)
    assert bnp.r_hat([[1.0] * 4]) == 1


FAMILIES = {
    **CASES,
    "tied": (bnp.TiedGaussian, lambda: blobs(100, 40, gap=20)[0]),
    "mixed": (bnp.Mixed, lambda: table()[0]),
}
SCANNED = {
    **{name: case for name, case in FAMILIES.items() if name != "poisson"},
    "rounded": (bnp.Gaussian, lambda: np.c_[blobs(100, 3)[0].round(), np.ones(300)]),
    "rounded diagonal": (bnp.DiagonalGaussian, lambda: np.c_[blobs(100, 3)[0].round(), np.ones(300)]),
    "rounded mixed": (lambda: bnp.Mixed(bnp.DiagonalGaussian()), lambda: table()[0].round()),
    "codes alone": (lambda: bnp.Mixed(categories=[2, 3]), lambda: np.c_[LABELS % 2, np.arange(300) % 3]),
}


@pytest.mark.parametrize("name", SCANNED)
def test_the_compiled_scan_equals_the_tensor_scan(name):
    make, data = SCANNED[name]
    x = sparse.take(as_tensor(data()), slice(40))
    family, rng = calibrated(make(), sparse.take(as_tensor(data()), slice(300))), np.random.default_rng(0)
    rows, labels = family.encode(x), torch.as_tensor(rng.integers(-1, 4, 40))
    statistics = (labels == torch.arange(5)[:, None]).double() @ family.features(rows).to_dense()
    outside = family.predictive(rows, statistics)[:, -1] + torch.as_tensor(rng.normal(size=40))
    outside[0] += 1e3
    arguments = family, rows, statistics, labels, outside, 1e5, 0.3, torch.as_tensor(rng.random(80))
    assert family.scan_form(rows, statistics) is not None
    assert torch.equal(seats := restaurant.scan(*arguments), restaurant.tensor_scan(*arguments))
    assert seats.min() == -1
    assert seats.max() > 3


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("name", FAMILIES)
def test_every_sampler_serves_every_family(sampler, name):
    make, data = FAMILIES[name]
    model = bnp.DPMixture(make()).fit(x := data(), SAMPLERS[sampler](sweeps=6), seed=0)
    assert ari(LABELS, model.predict(x)) > 0.9
    assert float(model.counts.sum()) == model.n_seen == 300
    assert model.partial_fit(x).n_seen == 600


@pytest.mark.parametrize("name", ["gaussian", "sparse multinomial", "tied"])
def test_split_merge_finds_the_clusters_from_one(name):
    make, data = FAMILIES[name]
    model = bnp.DPMixture(make()).fit(x := data(), bnp.SplitMerge(sweeps=60, init="one"), seed=0)
    assert model.trace.n_components[0] == 1
    assert ari(LABELS, model.predict(x, "component")) > 0.98


def test_split_merge_joins_two_halves_of_one_cluster():
    x = blobs(2000, clusters=1)[0]
    start = bnp.DPMixture(bnp.Gaussian(0.0, 0.01, 1.0, 4.0)).fit(x, bnp.SplitMerge(sweeps=1, init="one"), seed=0)
    start.posterior.statistics = start.posterior.statistics / 2
    start.posterior.append({"statistics": start.posterior.statistics})
    assert bnp.DPMixture().fit(x, bnp.SplitMerge(sweeps=3, init=start), seed=0).n_components == 1
    # The exact moves do so by their blind proposals, unless a sweep has left the halves unlike by chance.
    sampler = bnp.HybridGibbs(sweeps=2, init=start, start="cold", split_merges=20)
    assert sum(bnp.DPMixture().fit(x, sampler, seed=seed).counts.max() > 1900 for seed in range(6)) >= 2


def test_the_compiled_sub_cluster_step_equals_the_tensor_one(monkeypatch):
    from torchbnp.kernels import sub_clusters

    x = blobs(7000, gap=3.0)[0]
    chain = exact.chain_of(bnp.DPMixture(), x, bnp.SplitMerge(sweeps=2))
    parameters, uniforms = chain._parameters(draws.generator(0)), np.random.default_rng(0).random((2, len(x)))
    monkeypatch.setattr(sub_clusters, "_CHUNK", 9000)
    first, second = (chain._draw(parameters, draws.generator(1)) for _ in range(2))
    assert all(map(torch.equal, first, second))
    assert not torch.equal(first[1][:9000], first[1][9000:18000])
    monkeypatch.setattr(sub_clusters, "_CHUNK", len(x))
    monkeypatch.setattr(sub_clusters, "uniforms", lambda count, seed: uniforms)
    assert chain._features is not None
    compiled = chain._draw(parameters, draws.generator(0))
    streams, chain._features = iter(torch.as_tensor(uniforms)), None
    monkeypatch.setattr(draws, "uniform", lambda shape, like, source: next(streams))
    monkeypatch.setattr("torchbnp.kernels.blocks.of_rows", lambda *sizes: [slice(0, len(x))])
    for ours, theirs in zip(compiled, chain._draw(parameters, draws.generator(0)), strict=True):
        torch.testing.assert_close(ours.to(theirs.dtype), theirs)
    assert torch.allclose(first[2].sum((0, 1)), compiled[2].sum((0, 1)))


@pytest.mark.parametrize("sampler", [bnp.DirectGibbs, bnp.QuasiDirectGibbs, bnp.QuasiCollapsedGibbs])
def test_approximate_samplers_open_components_at_their_stated_rate(sampler):
    chain, opened = exact.chain_of(exact.flat(3.0), np.zeros((20, 1)), sampler(sweeps=1, init="one")), []
    for index in range(200):
        place(chain, np.zeros(20, int))
        chain.sweep(index, draws.generator(index))
        opened.append(20 - float(chain.posterior.counts[0]))
    assert abs(exact.z_of_mean(opened, 20 * 3 / 23)) < exact.LIMIT


def test_a_sampler_starts_from_a_fitted_model_and_repeats_with_a_seed(tmp_path):
    x, _ = blobs()
    start = bnp.DPMixture(bnp.DiagonalGaussian()).fit(x, seed=0)
    first, second = (bnp.DPMixture().fit(x, bnp.HybridGibbs(sweeps=4, init=start), seed=1) for _ in range(2))
    assert set(start.component_ids.tolist()) <= set(first.component_ids.tolist())
    first.save(tmp_path / "model")
    assert same_state(bnp.load(tmp_path / "model"), second)


def all_samplers(rank, group):
    import os

    from torchbnp.distributed.group import Group

    os.environ["GROUP_RANK"] = str(rank // 2)
    send, targets = Group.send, set()
    Group.send = lambda self, message, to: ("sum" in message and targets.add(to)) or send(self, message, to)
    (x, y), results = blobs(), []
    for name in sorted(set(SAMPLERS) - {"collapsed"}):
        shard = np.split(x, [100, 100, 300])[rank]
        model = bnp.DPMixture().fit(shard, SAMPLERS[name](sweeps=10, keep_draws=True), seed=0, process_group=group)
        assert model.draws.assignments.shape == (5, len(shard))
        results.append((model.means.tolist(), float(model.counts.sum()), ari(y, model.predict(x)) > 0.95))
    with pytest.raises(ValueError, match="CollapsedGibbs runs on one process"):
        bnp.DPMixture().fit(x, "collapsed", process_group=group)
    return results, targets


@pytest.mark.soak
def test_samplers_run_on_two_nodes_and_sum_through_their_leaders():
    results, targets = zip(*on_ranks(4, all_samplers), strict=True)
    assert all(result == results[0] for result in results)
    assert {result[1:] for result in results[0]} == {(450, True)}
    assert targets == ({1, 2}, {0}, {0, 3}, {2})


def lopsided(rank, group):
    """Sorted rows, so that in most moves one rank has none of the rows concerned."""
    scores = []
    for name in ("sparse multinomial", "sparse bernoulli", "projected", "tied", "mixed"):
        (make, data), own = FAMILIES[name], np.flatnonzero((LABELS > 0) == rank)
        model = bnp.DPMixture(make()).fit(data()[own], bnp.HybridGibbs(12, init="one"), seed=0, process_group=group)
        scores.append(ari(LABELS, model.predict(data(), "component")))
    return scores


@pytest.mark.soak
def test_splits_and_merges_serve_every_family_on_ranks_that_hold_different_clusters():
    first, second = on_ranks(2, lopsided)
    assert first == second
    assert min(first) > 0.9


def test_what_is_not_offered_is_refused_by_name():
    with pytest.raises(ValueError, match="SplitMerge does not serve a Pitman-Yor"):
        exact.model(0.3).fit(exact.ROWS, "split_merge")
    with pytest.raises(ValueError, match="HybridGibbs does not take sample_weight"):
        exact.model().fit(exact.ROWS, "hybrid", sample_weight=np.arange(6))
    with pytest.raises(ValueError, match="burn_in"):
        bnp.DirectGibbs(sweeps=5, burn_in=5)
    with pytest.raises(ValueError, match="split_merges serves mixtures"):
        bnp.IBP().fit(exact.ROWS, bnp.HybridGibbs(split_merges=2))
    for name, value in (("split_merges", -1), ("local_sweeps", 0), ("sample_prior", "no")):
        with pytest.raises(ValueError, match=name):
            bnp.HybridGibbs(**{name: value})


@pytest.mark.parametrize("kind", ["one is wider", "one is shifted", "heavy tails", "ties", "an odd length"])
def test_r_hat_is_that_of_arviz(kind):
    arviz = pytest.importorskip("arviz")
    noise = np.random.default_rng(0).normal(size=(4, 400))
    chains = {
        "one is wider": noise * np.c_[[1, 1, 1, 5]],
        "one is shifted": noise + np.c_[[0, 0, 0, 1]],
        "heavy tails": noise / noise[::-1] + np.c_[[0, 0, 3, 3]],
        "ties": (noise + np.c_[[0, 0, 0, 1]]).round(),
        "an odd length": noise[:, :7],
    }[kind]
    assert bnp.r_hat(chains) == pytest.approx(float(arviz.rhat(chains)))


def test_a_chain_whose_rows_never_move_says_that_it_gives_no_posterior(tmp_path):
    x = embeddings([30] * 6, 96, 0.4)[0]
    with pytest.warns(UserWarning, match="gives no posterior"):
        model = bnp.DPMixture().fit(x, bnp.HybridGibbs(sweeps=6), seed=0)
    bnp.save_chain(model, tmp_path)
    with pytest.warns(UserWarning, match="gives no posterior"):
        bnp.load_chain(tmp_path).trace.n_components_posterior()


def test_certainty_among_a_few_full_gaussians_is_no_trap():
    assert not bnp.DPMixture().fit(blobs(40)[0], bnp.HybridGibbs(sweeps=6), seed=0).trace.stuck
