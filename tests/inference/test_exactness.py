"""The exact samplers with the default prior, with splits and merges, and with local sweeps."""

import functools
from unittest import mock

import numpy as np
import pytest
import torch

import torchbnp as bnp
from benchmarks.harness import exact
from benchmarks.harness.ranks import on_ranks
from tests.helpers import ari, blobs
from tests.models import test_features as features
from tests.models import test_hdp as hdp
from torchbnp.inference.mcmc.franchise import FranchiseChain
from torchbnp.inference.mcmc.hybrid import HybridChain
from torchbnp.kernels import draws

soak = functools.partial(pytest.param, marks=pytest.mark.soak)
INTEGERS = np.c_[[0.0, 7, 1, 3, 9, 2], np.full((6, 4), 5.0)]  # with four constant columns


def place(chain, labels):
    """Put a mixture's chain at the partition with these labels 0..K-1."""
    chain.labels = torch.as_tensor(labels)
    chain.posterior.keep(torch.arange(0))
    chain.take(chain.posterior.statistics_of(chain.rows, chain.weights, chain.labels, int(labels.max()) + 1))


def shard(rank, group, make, x, sampler, **options):
    x = x if group is None else np.array_split(x, group.size())[rank]
    return make().fit(x, sampler, seed=0, process_group=group, **options).draws.assignments.numpy()


def assignments(ranks, function, *arguments):
    return function(0, None, *arguments) if ranks == 1 else np.hstack(on_ranks(ranks, function, *arguments))


def error(labels, truth):
    return np.abs(exact.z_scores(exact.summaries(labels), truth)).max()


def rounded_posterior(family, x, sampled):
    rounding = (family.jitter * family.unit**2).numpy()
    assert (rounding > 0.05).all()
    if sampled:
        prior = exact.hyperprior_draws(np.random.default_rng(0), 40_000, x.mean(0), x.var(0) + rounding)
    else:
        prior = [value.numpy()[None] for value in family.hyperparameters().values()]
    if isinstance(family, bnp.Gaussian):
        return exact.expected_summaries(lambda own: exact.log_rounded_marginal(x[own], *prior, rounding))
    mean, kappa, scale, dof = prior
    return exact.expected_summaries(
        lambda own: sum(
            exact.log_rounded_marginal(x[own][:, at], mean[:, at], kappa, scale[:, None, at], dof, rounding[at])
            for at in np.arange(x.shape[1])[:, None]
        )
    )


@pytest.mark.parametrize(
    ("sampler", "likelihood", "sampled", "ranks", "sweeps"),
    [
        (bnp.HybridGibbs, bnp.Gaussian, False, 1, 400),
        soak(bnp.CollapsedGibbs, bnp.Gaussian, False, 1, 2000),
        soak(bnp.CollapsedGibbs, bnp.Gaussian, True, 1, 2000),
        soak(bnp.HybridGibbs, bnp.DiagonalGaussian, False, 1, 2000),
        soak(bnp.HybridGibbs, bnp.Gaussian, True, 1, 2000),
        soak(bnp.HybridGibbs, bnp.Gaussian, False, 2, 900),
        soak(bnp.HybridGibbs, bnp.Gaussian, True, 2, 900),
    ],
)
def test_the_default_prior_on_integer_and_constant_columns(sampler, likelihood, sampled, ranks, sweeps):
    """As the variational fit learned it, or sampled; its integral is then taken over draws from the hyperprior."""
    start = bnp.DPMixture(likelihood()).fit(x := INTEGERS[:, : 2 if sampled else 5], seed=0)
    inference = sampler(sweeps=sweeps, burn_in=30 * sampled, keep_draws=True, init=start, sample_prior=sampled)
    truth = rounded_posterior(start.likelihood, x, sampled)
    assert truth[-1] > 1.1
    assert error(assignments(ranks, shard, bnp.DPMixture, x, inference), truth) < exact.LIMIT


def grouped(rank, group, family, x, sampler, gibbs):
    own = np.ones(6, bool) if group is None else (hdp.GROUPS > 0) == rank
    model = bnp.HDP(family, hdp.ALPHA, hdp.GAMMA)
    with mock.patch.object(FranchiseChain, "sweep", FranchiseChain.sweep if gibbs else redraw_tables):
        model.fit(x[own], sampler, group_ids=hdp.GROUPS[own], seed=0, process_group=group)
    return model.draws.assignments.numpy()


def redraw_tables(chain, index, generator):
    """A sweep that moves no row."""
    moves = chain.moves(chain, index, generator)
    moves._halves = moves._weights[:1]
    moves.store(chain.posterior.statistics, 0, 0, 0)


@pytest.mark.parametrize(("ranks", "sweeps"), [soak(1, 2000), soak(2, 700)])
def test_the_grouped_hdp_on_integer_and_constant_columns(ranks, sweeps):
    start = bnp.HDP(bnp.Gaussian()).fit(INTEGERS, bnp.HybridGibbs(20), group_ids=hdp.GROUPS, seed=0)
    family = start.likelihood
    prior, rounding = [v.numpy()[None] for v in family.hyperparameters().values()], (family.jitter * family.unit**2)
    truth = hdp.exact_franchise(lambda own: exact.log_rounded_marginal(INTEGERS[own], *prior, rounding.numpy())[0])
    sampler = bnp.HybridGibbs(sweeps, 0, keep_draws=True, init=start, sample_prior=False, split_merges=0)
    assert truth[-1] > 1.1
    assert error(assignments(ranks, grouped, bnp.Gaussian(), INTEGERS, sampler, True), truth) < exact.LIMIT


def moves_alone(rank, group, sampler):
    with mock.patch.object(HybridChain, "sweep", lambda *arguments: None):
        return shard(rank, group, functools.partial(exact.model, 0.4), exact.ROWS, sampler)


@pytest.mark.parametrize(("ranks", "sweeps"), [(1, 450), soak(1, 2000), soak(2, 700)])
def test_splits_and_merges_alone_reach_the_enumerated_posterior(ranks, sweeps):
    sampler = bnp.HybridGibbs(sweeps, 20, keep_draws=True, init="one", split_merges=3)
    assert exact.worst_error(assignments(ranks, moves_alone, sampler), 0.4) < exact.LIMIT


@pytest.mark.parametrize(("ranks", "sweeps"), [soak(1, 2000), soak(2, 700)])
def test_splits_and_merges_alone_reach_the_enumerated_franchise(ranks, sweeps):
    sampler = bnp.HybridGibbs(sweeps, 20, keep_draws=True, init="one", split_merges=3)
    labels = assignments(ranks, grouped, bnp.Gaussian(0.0, 0.1, 1.0, 3.0), exact.ROWS, sampler, False)
    assert error(labels, hdp.exact_franchise(lambda own: exact.log_marginal(exact.ROWS[own]))) < exact.LIMIT


def drift(sampler, rows, alpha, step, trials):
    """How far one step moves K from exact draws of a Pitman-Yor partition, in standard errors. It should not."""
    rng, changes = np.random.default_rng(0), []
    chain = exact.chain_of(exact.flat(alpha, 0.4), rng.normal(size=(rows, 1)), sampler)
    for index in range(trials):
        place(chain, labels := exact.seat(rng, rows, alpha, 0.4))
        step(chain, index, draws.generator(index))
        changes.append(chain.posterior.size - labels.max() - 1)
    assert np.any(changes)
    return abs(exact.z_of_mean(changes))


@pytest.mark.parametrize(
    "sampler",
    [bnp.CollapsedGibbs(1, init="one"), *(bnp.HybridGibbs(1, init="one", local_sweeps=count) for count in (1, 3))],
)
def test_a_sweep_keeps_the_number_of_components_of_a_large_partition(sampler):
    assert drift(sampler, 400, 100.0, lambda chain, *arguments: chain.sweep(*arguments), 150) < exact.LIMIT


@pytest.mark.soak
def test_splits_and_merges_keep_it_when_they_fit_a_sample_of_the_rows(monkeypatch):
    monkeypatch.setattr("torchbnp.inference.mcmc.exact_moves._FITTED_ROWS", 4)
    monkeypatch.setattr("torchbnp.inference.mcmc.exact_moves._PASS_ROWS", 5)
    sampler = bnp.CollapsedGibbs(1, init="one", split_merges=4)
    assert drift(sampler, 16, 2.0, lambda chain, *arguments: chain.moves(chain, *arguments).run(), 1000) < exact.LIMIT


def five_blobs(rank, group, seeds):
    """The worst ARI: of blobs in general position, and of a zigzag in 2 of the 20 columns."""
    scores = []
    for seed in seeds:
        rng, (zigzag, labels) = np.random.default_rng(seed), blobs(100, 20, 5, seed)
        for x in (rng.normal(0, 3, (5, 20))[labels] + rng.normal(size=(500, 20)), zigzag):
            own = x if group is None else np.array_split(x, 2)[rank]
            sampler = bnp.HybridGibbs(sweeps=100 if len(seeds) > 1 else 40, init="one")
            model = bnp.DPMixture().fit(own, sampler, seed=seed, process_group=group)
            scores.append(ari(labels, model.predict(x, "component")))
    return np.array(scores)


@pytest.mark.parametrize(("ranks", "seeds"), [(1, 1), soak(1, 5), soak(2, 5)])
def test_five_blobs_in_20_columns_are_found_from_one_component(ranks, seeds):
    assert assignments(ranks, five_blobs, range(seeds)).min() > 0.98


@pytest.mark.soak
@pytest.mark.parametrize("kind", ["mixture", "words", "binary", "counts"])
def test_local_sweeps_are_exact(monkeypatch, kind):
    monkeypatch.setattr(bnp, "HybridGibbs", sampler := functools.partial(bnp.HybridGibbs, local_sweeps=4))
    if kind == "mixture":
        inference = sampler(sweeps=2000, burn_in=50, keep_draws=True, split_merges=0)
        worst = exact.worst_error(shard(0, None, exact.model, exact.ROWS, inference))
    elif kind == "words":
        truth = hdp.exact_franchise(lambda own: hdp.log_words(hdp.WORDS[own]))
        worst = error(hdp.tiny_chain(0, None, "words", 2000), truth)
    elif kind == "binary":
        worst = exact.z_scores(np.c_[features.tiny_chain(0, None, sampler, 2000)], features.exact_buffet())
    else:
        worst = exact.z_scores(np.c_[features.count_chain(0, None, 2000)], features.weighted_prior_draws())
    assert np.abs(worst).max() < exact.LIMIT


def test_local_sweeps_redraw_the_leading_rows_that_often(monkeypatch):
    from torchbnp.inference.mcmc import restaurant

    monkeypatch.setattr(restaurant, "scan", scan := mock.Mock(wraps=restaurant.scan))
    bnp.DPMixture().fit(blobs()[0], bnp.HybridGibbs(sweeps=1, local_sweeps=3), seed=0)
    assert len(scan.call_args.args[-1]) == 3 * len(scan.call_args.args[1]) > 0
