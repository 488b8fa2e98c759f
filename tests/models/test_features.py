import itertools
import math

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch

import torchbnp as bnp
from benchmarks.harness import exact
from benchmarks.harness.planted import planted, recovered
from benchmarks.harness.ranks import on_ranks
from tests.helpers import same_state
from torchbnp.inference.variational.features import learner

ROWS, ALPHA, C = np.array([[1.6, 0.2], [1.4, -1.5], [-0.2, -1.2]]), 0.7, 2.0
HISTORIES = np.array(list(itertools.product([0, 1], repeat=3))[1:])


def log_joints(rows):
    """Each way to say how many features have each history, and its log joint with the rows."""
    numbers = np.array([n for n in itertools.product(range(5), repeat=7) if sum(n) <= 9])
    users = HISTORIES.sum(1)
    weights = scipy.stats.poisson.logpmf(numbers, ALPHA * C * scipy.special.beta(users, 3 - users + C)).sum(1)
    covariances = np.einsum("nh,hi,hj->nij", numbers, HISTORIES, HISTORIES) + 0.25 * np.eye(3)
    weights -= np.linalg.slogdet(covariances)[1] + np.einsum("id,nij,jd->n", rows, np.linalg.inv(covariances), rows) / 2
    return numbers, weights - 3 * math.log(2 * math.pi)


def exact_buffet():
    """The posterior means of the number of features and of each row's."""
    numbers, weights = log_joints(ROWS)
    return scipy.special.softmax(weights) @ np.c_[numbers.sum(1), numbers @ HISTORIES]


@pytest.mark.parametrize("rows", [ROWS, 0.1 * ROWS, np.array([[3, 0.1], [2.9, 0], [3.1, -0.1]]), 2 * ROWS])
def test_the_bound_is_just_below_the_enumerated_evidence(rows):
    model = bnp.IBP(ALPHA, C, likelihood=bnp.LinearGaussian(0.5, 1.0)).fit(rows, seed=0)
    assert 0 < scipy.special.logsumexp(log_joints(rows)[1]) - model.elbo < 5


def test_the_bound_of_one_certain_feature_is_its_joint():
    rows = np.array([[2.5, 0.1], [2.4, 0], [0.1, -0.1]])
    model = bnp.IBP(ALPHA, C, likelihood=bnp.LinearGaussian(0.5, 1.0)).fit(rows, seed=0)
    numbers, joints = log_joints(rows)
    assert model.n_components == 1
    assert model.elbo == pytest.approx(joints[(numbers == (HISTORIES == [1, 1, 0]).all(1)).all(1)][0], abs=0.01)


def tiny_chain(rank, group, sampler, sweeps):
    model = bnp.IBP(ALPHA, C, likelihood=bnp.LinearGaussian(0.5, 1.0))
    rows = ROWS if group is None else np.array_split(ROWS, 2)[rank]
    model.fit(rows, sampler(sweeps=sweeps, burn_in=50, keep_draws=True), seed=0, process_group=group)
    return model.trace.kept("n_components").numpy(), (model.draws.assignments >= 0).sum(2).numpy()


@pytest.mark.parametrize("sampler", [bnp.CollapsedGibbs, bnp.HybridGibbs])
def test_samplers_match_the_enumerated_posterior(sampler):
    assert np.abs(exact.z_scores(np.c_[tiny_chain(0, None, sampler, 3000)], exact_buffet())).max() < exact.LIMIT


@pytest.mark.soak
def test_the_hybrid_sampler_matches_it_on_two_ranks():
    (sizes, first), (_, second) = on_ranks(2, tiny_chain, bnp.HybridGibbs, 1200)
    assert np.abs(exact.z_scores(np.c_[sizes, first, second], exact_buffet())).max() < exact.LIMIT


COUNTS = np.array([[3], [0], [2]])


def weighted_prior_draws(count=400_000):
    """The gamma-Poisson posterior means, by weighting draws from the prior with their likelihood."""
    rng = np.random.default_rng(0)
    sizes = rng.poisson(ALPHA * math.log1p(3 / C), count)
    uses = (
        rng.multinomial(rng.logseries(3 / (3 + C), (count, 12)), [1 / 3] * 3)
        * (np.arange(12) < sizes[:, None])[..., None]
    )
    rates = 0.2 + np.einsum("nki,nk->ni", uses, rng.gamma(1.5, 1.0, (count, 12)))
    weights = scipy.stats.poisson.pmf(COUNTS[:, 0], rates).prod(1)
    return weights @ np.c_[sizes, uses.sum(1)] / weights.sum()


def count_chain(rank, group, sweeps):
    model = bnp.GammaPoisson(ALPHA, C, likelihood=bnp.LinearPoisson(1.5, 1.0, 0.2))
    rows = COUNTS if group is None else np.array_split(COUNTS, 2)[rank]
    model.fit(rows, bnp.HybridGibbs(sweeps=sweeps, burn_in=50, keep_draws=True), seed=0, process_group=group)
    return model.trace.kept("n_components").numpy(), (model.draws.assignments >= 0).sum(2).numpy()


@pytest.mark.soak
def test_the_gamma_poisson_sampler_matches_its_posterior_on_one_and_two_ranks():
    truth = weighted_prior_draws()
    assert np.abs(exact.z_scores(np.c_[count_chain(0, None, 4000)], truth)).max() < exact.LIMIT
    (sizes, first), (_, second) = on_ranks(2, count_chain, 1200)
    assert np.abs(exact.z_scores(np.c_[sizes, first, second], truth)).max() < exact.LIMIT


@pytest.mark.parametrize("data", [lambda seed: bnp.datasets.cambridge(seed=seed), planted])
@pytest.mark.parametrize("inference", ["streaming", bnp.HybridGibbs(sweeps=20)])
@pytest.mark.parametrize("seed", range(2))
def test_planted_features_are_recovered(data, inference, seed):
    x, uses, truth = data(seed)
    model = bnp.IBP().fit(x, inference, seed=seed)
    worst, size = recovered(model, truth)
    assert worst > 0.9
    assert size <= len(truth) + 2
    clean = np.asarray(uses, dtype=float) @ np.asarray(truth)
    assert np.mean((model.reconstruct(x).numpy() - clean) ** 2) < 0.05
    assert model.predict(x).dtype == torch.bool


def on_shards(rank, group):
    x, _, truth = bnp.datasets.cambridge()
    models = [
        bnp.IBP().fit(x[rank::4], i, seed=0, process_group=group) for i in ("streaming", bnp.HybridGibbs(sweeps=16))
    ]
    return [(*recovered(model, truth), model.n_seen, model.components.tolist()) for model in models]


def test_four_ranks_match_their_features():
    results = on_ranks(4, on_shards)
    assert all(result == results[0] for result in results)
    assert all(worst > 0.9 and size <= 6 and seen == 1000 for worst, size, seen, _ in results[0])


def test_a_stream_finds_a_late_feature_and_learns_the_noise(tmp_path):
    x, uses, truth = bnp.datasets.cambridge(4000)
    model = bnp.IBP()
    for batch in x[uses[:, 0].long().argsort(stable=True)].split(200):
        model.partial_fit(batch)
    assert recovered(model, truth) == (pytest.approx(1, abs=0.02), 4)
    assert float(model.likelihood.noise.sqrt()) == pytest.approx(0.5, abs=0.02)
    model.save(tmp_path / "model")
    assert same_state(bnp.load(tmp_path / "model").partial_fit(x[:50]), model.partial_fit(x[:50]))


def fit_without_first_births(rank, group):
    x, _, truth = bnp.datasets.cambridge()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learner.FeatureLearner, "infer", infer_without_births)
        rows = x if group is None else x[rank::2]
        models = [bnp.IBP().fit(rows, bnp.StreamingVI(passes=n), seed=0, process_group=group) for n in (1, None)]
    return models[0].n_components, *recovered(models[1], truth)


def infer_without_births(self, posterior, batch, generator, infer=learner.FeatureLearner.infer):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learner, "_BIRTH_ROUNDS", 0)
        return infer(self, posterior, batch, generator)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.soak)])
def test_later_passes_add_the_features_that_the_first_missed(ranks):
    for first, worst, size in (
        [fit_without_first_births(0, None)] if ranks == 1 else on_ranks(2, fit_without_first_births)
    ):
        assert first == 0
        assert worst > 0.9
        assert size <= 6


def test_log_prob_is_just_below_the_enumerated_density():
    x, _, _ = bnp.datasets.cambridge()
    model = bnp.IBP().fit(x, seed=0)
    patterns = np.array(list(itertools.product([0, 1], repeat=model.n_components)))
    priors = scipy.stats.bernoulli.logpmf(patterns, model.counts.numpy() / 1001).sum(1)
    noise = float(model.likelihood.noise.sqrt())
    fits = scipy.stats.norm.logpdf(x[:50, None].numpy(), patterns @ model.components.numpy(), noise).sum(2)
    gap = scipy.special.logsumexp(fits + priors, 1) - model.log_prob(x[:50].double()).numpy()
    assert gap.min() > 0
    assert gap.max() < 0.3


def test_pure_noise_has_no_features_and_still_predicts():
    x = np.random.default_rng(0).normal(size=(300, 10))
    model = bnp.IBP().fit(x, seed=0)
    assert model.predict(x).shape == (300, 0)
    assert float(model.log_prob(x).mean()) == pytest.approx(scipy.stats.norm.logpdf(x).sum(1).mean(), abs=0.05)


def test_features_of_counts_are_recovered():
    rng, truth = np.random.default_rng(0), 6 * bnp.datasets.cambridge()[2].numpy()
    x = rng.poisson(rng.poisson(0.6, (600, 4)) @ truth)
    model = bnp.GammaPoisson().fit(x, bnp.HybridGibbs(sweeps=40), seed=0)
    assert recovered(model, truth)[0] > 0.9
    assert np.corrcoef(model.reconstruct(x).flatten(), x.flatten())[0, 1] > 0.85
    with pytest.raises(ValueError, match="do not serve GammaPoisson"):
        model.partial_fit(x)
    with pytest.raises(ValueError, match="SplitMerge does not serve IBP"):
        bnp.IBP().fit(x, "split_merge")


@pytest.mark.parametrize("offset", [0.5, -4.0, 30.0])
@pytest.mark.parametrize("method", ["streaming", "batches", bnp.HybridGibbs(sweeps=6)])
def test_a_constant_in_every_row_is_one_more_feature(offset, method):
    rng = np.random.default_rng(5)
    uses = rng.random((400, 5)) < 0.25
    x = offset + uses @ rng.normal(size=(5, 60)) + 0.3 * rng.normal(size=(400, 60))
    model = bnp.IBP()
    if method == "batches":
        for batch in np.split(x, 4):
            model.partial_fit(batch)
    else:
        model.fit(x, method, seed=0)
    agreement = (model.predict(x).numpy()[:, :, None] == uses[:, None]).mean(0)
    assert model.n_components == 6
    assert agreement.max(0).min() > 0.99
