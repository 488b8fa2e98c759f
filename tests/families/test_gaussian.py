"""The normal-inverse-Wishart family against textbook formulas and SciPy."""

import numpy as np
import pytest
import scipy.stats
import torch

import torchbnp as bnp
from tests.helpers import calibrated, statistics_of
from torchbnp.kernels import draws

MEAN, KAPPA, DOF = np.array([4.0, -1.0, 90.0]), 0.7, 5.5
SCALE = np.array([[2.0, 0.3, 1.0], [0.3, 1.0, -2.0], [1.0, -2.0, 400.0]])
X = np.random.default_rng(0).normal(size=(12, 3)) * [1, 2, 30] + [5, 0, 100]


def textbook(x):
    """The posterior's mean, kappa, scale and dof."""
    if not len(x):
        return MEAN, KAPPA, SCALE, DOF
    n, gap = len(x), x.mean(0) - MEAN
    scale = SCALE + (x - x.mean(0)).T @ (x - x.mean(0)) + KAPPA * n / (KAPPA + n) * np.outer(gap, gap)
    return (KAPPA * MEAN + x.sum(0)) / (KAPPA + n), KAPPA + n, scale, DOF + n


def student(x):
    mean, kappa, scale, dof = textbook(x)
    return scipy.stats.multivariate_t(mean, scale * (kappa + 1) / (kappa * (dof - 2)), dof - 2)


@pytest.fixture
def family():
    return calibrated(bnp.Gaussian(MEAN, KAPPA, SCALE, DOF), X)


@pytest.mark.parametrize("components", [1, 4])
def test_the_predictive_is_scipys_student_t(family, components):
    rows = family.encode(torch.as_tensor(X))
    statistics = statistics_of(family, X[:7]).expand(components, -1)
    ours = family.predictive(rows, statistics)[:, 0] + family.log_base(rows)
    np.testing.assert_allclose(ours, student(X[:7]).logpdf(X), rtol=1e-10)


def test_the_evidence_is_the_product_of_sequential_predictives(family):
    ours = family.log_evidence(statistics_of(family, X)) + family.log_base(family.encode(torch.as_tensor(X))).sum()
    assert float(ours) == pytest.approx(sum(student(X[:n]).logpdf(X[n]) for n in range(len(X))), rel=1e-10)


def test_means_covariances_and_the_prior_are_in_the_datas_units(family):
    mean, _, scale, dof = textbook(X)
    statistics = statistics_of(family, X)[None]
    np.testing.assert_allclose(family.means(statistics)[0], mean)
    np.testing.assert_allclose(family.covariances(statistics)[0], scale / dof)
    family.adapt(statistics)
    for name, given in {"mean": MEAN, "kappa": KAPPA, "scale": SCALE, "dof": DOF}.items():
        np.testing.assert_allclose(family.hyperparameters()[name], given)


def test_expected_scores_match_scipys_posterior_draws(family):
    mean, kappa, scale, dof = textbook(X)
    rng = np.random.default_rng(1)
    scores = [
        scipy.stats.multivariate_normal(rng.multivariate_normal(mean, sigma / kappa), sigma).logpdf(X[0])
        for sigma in scipy.stats.invwishart(dof, scale).rvs(3000, rng)
    ]
    rows = family.encode(torch.as_tensor(X[:1]))
    ours = family.features(rows) @ family.expected(statistics_of(family, X)) + family.log_base(rows)
    assert abs(float(ours) - np.mean(scores)) < 4 * scipy.stats.sem(scores)


def test_samples_follow_the_student_t(family):
    drawn = family.sample(statistics_of(family, X[:3])[None], torch.zeros(5000).long(), draws.generator(0))
    oracle, direction = student(X[:3]), np.array([1.0, -2.0, 0.1])
    marginal = scipy.stats.t(oracle.df, oracle.loc @ direction, np.sqrt(direction @ oracle.shape @ direction))
    assert scipy.stats.kstest(drawn.numpy() @ direction, marginal.cdf).pvalue > 1e-4


def test_empirical_bayes_recovers_the_generating_prior():
    rng, count = np.random.default_rng(2), 400
    sigmas = scipy.stats.invwishart(DOF, SCALE).rvs(count, rng)
    groups = [rng.multivariate_normal(rng.multivariate_normal(MEAN, s / 0.05), s, 100) for s in sigmas]
    family = calibrated(bnp.Gaussian(dof=DOF), np.concatenate(groups))
    statistics = torch.stack([statistics_of(family, group) for group in groups])
    for _ in range(30):
        family.adapt(statistics)
    learned = family.hyperparameters()
    # Each is in effect a mean of chi-squared variables, with this many degrees of freedom in all.
    np.testing.assert_allclose(learned["scale"].diag(), SCALE.diagonal(), rtol=4 * np.sqrt(2 / (count * (DOF - 2))))
    np.testing.assert_allclose(learned["kappa"], 0.05, rtol=4 * np.sqrt(2 / (count * 3)))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"kappa": 0}, "kappa"),
        ({"dof": 2}, "dof must be above 2"),
        ({"mean": [1, 2]}, "mean has shape"),
        ({"mean": float("nan")}, "mean must be finite"),
        ({"scale": -1.0}, "positive definite"),
        ({"scale": np.ones((2, 2))}, "scale has shape"),
    ],
)
def test_a_bad_prior_is_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        bnp.DPMixture(bnp.Gaussian(**settings)).fit(X)
