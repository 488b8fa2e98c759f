"""Geweke's (2004) test: drawing data given the values, and then the values given the data, must keep their prior."""

import functools
import math

import numpy as np
import pytest
import scipy.stats
import torch

import torchbnp as bnp
from benchmarks.harness import exact
from tests.families.test_mixed import table
from tests.helpers import blobs, calibrated, statistics_of
from torchbnp.kernels import draws

soak = functools.partial(pytest.param, marks=pytest.mark.soak)
CODES = np.random.default_rng(0).integers([2, 3], size=(50, 2))
FIRST = np.random.default_rng(0).normal([3, -1], [2.0, 0.5], (50, 2))  # the rows that place the hyperprior


def assert_uniform(quantiles):
    """A chain of (steps, values) quantiles under the prior must have the first two moments of uniform ones."""
    quantiles = np.array(quantiles).reshape(len(quantiles), -1)
    moments = np.c_[quantiles - 0.5, (quantiles - 0.5) ** 2 - 1 / 12]
    assert np.abs(exact.z_scores(moments, 0.0)).max() < exact.LIMIT


@pytest.mark.parametrize(
    ("make", "steps"),
    [
        (bnp.Gaussian, 600),
        (bnp.DiagonalGaussian, 600),
        *(soak(make, 3000) for make in (bnp.Gaussian, bnp.DiagonalGaussian, bnp.IsotropicGaussian)),
    ],
)
def test_a_gaussian_prior_keeps_its_hyperprior(make, steps):
    family, rng, quantiles = calibrated(make(), FIRST), np.random.default_rng(0), []
    family.jitter, overall = 0 * family.jitter, statistics_of(family, FIRST)
    variances = FIRST.var(0).mean().repeat(2) if make is bnp.IsotropicGaussian else FIRST.var(0)
    for step in range(steps):
        mean, kappa, scale, dof = (value.numpy() for value in family.hyperparameters().values())
        if make is bnp.Gaussian:
            covariances = scipy.stats.invwishart.rvs(float(dof), scale, 2, rng)
            spreads = scipy.stats.chi2.cdf(3 * scale.diagonal() / (dof * variances), 3)
            # The correlation of a Wishart matrix with 3 degrees of freedom is uniform.
            correlation = scale[0, 1] / np.sqrt(scale.diagonal().prod())
            own = [*spreads, (1 + correlation) / 2, (63 * np.log10(dof / 4) + rng.random()) / 64]
        else:
            groups = 2 if make is bnp.DiagonalGaussian else 1
            covariances = (scale / rng.chisquare(dof, (2, groups)))[:, None] * np.eye(2)
            own = scipy.stats.expon.cdf(scale / (dof * variances))
        quantiles.append([*scipy.stats.norm.cdf(mean, FIRST.mean(0), variances**0.5), -np.expm1(-kappa), *own])
        rows = [rng.multivariate_normal(rng.multivariate_normal(mean, c / kappa), c, 2) for c in covariances]
        family.resample_prior(torch.stack([statistics_of(family, x) for x in rows]), overall, draws.generator(step))
    assert_uniform(quantiles[20:])


@pytest.mark.parametrize("steps", [300, soak(2000)])
@pytest.mark.parametrize("make", [bnp.Bernoulli, bnp.Multinomial])
def test_a_discrete_prior_keeps_its_hyperprior(make, steps):
    family, rng, quantiles = calibrated(make(), np.eye(4)), np.random.default_rng(0), []
    for step in range(steps):
        prior, weakest = family.prior.numpy(), float(family.weakest)
        quantiles.append(scipy.stats.expon.cdf(prior.sum(-1).mean(), weakest, weakest + 2))
        if make is bnp.Bernoulli:
            rows = rng.random((2, 3, 4)) < rng.beta(*prior.T, (2, 1, 4))
        else:
            rows = rng.multinomial(3, rng.dirichlet(prior, (2, 1)), (2, 3))
        statistics = torch.stack([statistics_of(family, x) for x in rows])
        family.resample_prior(statistics, statistics.sum(0), draws.generator(step))
    assert_uniform(quantiles)


def test_the_strengths_of_flags_keep_their_hyperprior():
    family, rng, quantiles = calibrated(bnp.Mixed(categories=[2, 3]), CODES), np.random.default_rng(0), []
    levels = family.levels
    for step in range(600):
        quantiles.append((np.log2(2 * levels.strengths.numpy()) / 2 + rng.random(2)) / 5)
        priors = np.split((levels.strengths[levels.owners] * levels.shares + 0.5).numpy(), levels.starts[1:].tolist())
        counts = [np.full((3, 1), 8.0), *(rng.multinomial(8, rng.dirichlet(prior, 3)) for prior in priors)]
        statistics = torch.as_tensor(np.hstack(counts))
        family.resample_prior(statistics, statistics.sum(0), draws.generator(step))
    assert_uniform(quantiles)


SIZES = np.array([12, 5, 3])  # of the HDP's groups
MODELS = {
    "dp": (bnp.DPMixture, lambda rng, alpha: exact.seat(rng, 20, alpha).max() + 1),
    "pitman_yor": (lambda: bnp.DPMixture(discount=0.4), lambda rng, alpha: exact.seat(rng, 20, alpha, 0.4).max() + 1),
    "ibp": (lambda: bnp.IBP(c=2.0), lambda rng, alpha: rng.poisson(alpha * 2 / (2 + np.arange(20))).sum()),
    "gamma_poisson": (lambda: bnp.GammaPoisson(c=2.0), lambda rng, alpha: rng.poisson(alpha * math.log1p(20 / 2))),
    "hdp": (bnp.HDP, lambda rng, alpha: sum(exact.seat(rng, size, alpha).max() + 1 for size in SIZES)),
}


@pytest.mark.parametrize("name", [*MODELS, "grouped hdp"])
def test_alpha_keeps_its_prior(name, monkeypatch):
    """Alpha sees the data only through the number of components, or for the HDP of tables."""
    (make, count), rng, quantiles = MODELS[name.split()[-1]], np.random.default_rng(0), []
    x, options = rng.poisson(3, (20, 2)), {"group_ids": np.arange(3).repeat(SIZES)} if "grouped" in name else {}
    x = np.c_[SIZES - 1, np.ones(3)] if name == "hdp" else x
    for kind in ("hybrid.HybridChain", "buffet.BuffetChain", "franchise.FranchiseChain"):
        monkeypatch.setattr(f"torchbnp.inference.mcmc.{kind}.sweep", lambda *arguments: None)
    chain = exact.chain_of(make(), x, bnp.HybridGibbs(sweeps=1, init="one"), **options)
    for step in range(900):
        drawn, posterior = count(rng, chain.alpha), chain.posterior
        if name == "hdp":
            posterior.statistics = torch.tensor([[float(drawn)]])
        elif name == "grouped hdp":
            posterior.tables = torch.tensor([float(drawn)])
        else:
            posterior.ids = torch.arange(drawn)
        chain.resample_alpha(2.0, 1.5, draws.generator(step))
        quantiles.append(scipy.special.gammainc(2.0, 1.5 * chain.alpha))
    assert_uniform(quantiles)


def test_the_concentrations_of_topics_keep_their_hyperprior_when_left_out(monkeypatch):
    monkeypatch.setattr("torchbnp.inference.mcmc.franchise.FranchiseChain.sweep", lambda *arguments: None)
    chain = exact.chain_of(bnp.HDP(), np.c_[SIZES - 1, np.ones(3)], bnp.HybridGibbs(sweeps=1, init="one"))
    posterior, rng, quantiles = chain.posterior, np.random.default_rng(0), []
    assert 1 not in (chain.alpha, posterior.process.alpha)
    for step in range(1200):
        dishes = exact.seat(rng, MODELS["hdp"][1](rng, chain.alpha), posterior.process.alpha)
        posterior.statistics = torch.as_tensor(np.bincount(dishes)).double()[:, None]
        posterior.ids = torch.arange(dishes.max() + 1)
        chain.resample_concentrations(draws.generator(step))
        quantiles.append(-np.expm1([-chain.alpha, -posterior.process.alpha / 10]))
    assert_uniform(quantiles)


def test_given_values_stay_and_each_draw_has_its_own_prior():
    x, sampler = blobs(20)[0], bnp.CollapsedGibbs(sweeps=6, burn_in=2, keep_draws=True)
    for make in (bnp.Gaussian, bnp.DiagonalGaussian):
        for name, value in (("mean", 1.0), ("kappa", 0.3), ("dof", 7.0), ("scale", 2.0)):
            model = bnp.DPMixture(make(**{name: value})).fit(x, sampler, seed=0)
            assert float(model.likelihood.hyperparameters()[name].max()) == pytest.approx(value)
    densities = []

    def record(model, progress):
        densities.append(model.log_prob(x + 3))

    model = bnp.DPMixture().fit(x, sampler, seed=0, callbacks=[record])
    torch.testing.assert_close(model.draws.log_prob(x + 3), torch.stack(densities[2:]).logsumexp(0) - math.log(4))


@pytest.mark.parametrize("sampled", [True, False])
def test_every_part_of_a_mixed_prior_moves_after_burn_in_if_it_is_sampled(sampled):
    sampler, states = bnp.HybridGibbs(sweeps=8, burn_in=2, sample_prior=sampled), []
    model = bnp.DPMixture(bnp.Mixed(bnp.ProjectedGaussian(2)))
    model.fit(table(30)[0], sampler, seed=0, callbacks=[lambda m, _: states.append(m.likelihood.snapshot())])
    for name in ("gaussian.head.prior", "levels.strengths", "amounts.column.prior"):
        assert any(not torch.equal(state[name], states[1][name]) for state in states[2:]) == sampled
