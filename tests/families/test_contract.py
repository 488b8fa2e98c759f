"""What every family must satisfy. Add a family to ``CASES`` to hold it to the same."""

import itertools

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.stats
import torch

import torchbnp as bnp
from examples.poisson import Poisson
from tests.families.cases import CASES, LABELS
from tests.helpers import ari, calibrated, same_state, statistics_of
from torchbnp.io.arrays import as_tensor
from torchbnp.kernels import draws, sparse


@pytest.fixture(params=CASES)
def case(request):
    make, data = CASES[request.param]
    x = as_tensor(data())
    family = calibrated(make(), x)
    groups = [sparse.take(x, torch.as_tensor(np.flatnonzero(k == LABELS)[: 5 + 20 * k])) for k in range(3)]
    return family, x, torch.stack([statistics_of(family, group) for group in groups])


def test_expected_coefficients_are_the_log_normalisers_gradient(case):
    family, _, statistics = case
    torch.testing.assert_close(family.expected(statistics), bnp.Family.expected(family, statistics))


def test_the_predictive_is_a_ratio_of_normalisers(case):
    family, x, statistics = case
    if hasattr(family, "jitter"):
        # The blur of the training rows is not applied to the rows that are scored.
        for part in (family, getattr(family, "head", family)):
            part.jitter = 0 * part.jitter
    rows = family.encode(x)
    ratio = bnp.Family.density(family, statistics).scores(rows)
    torch.testing.assert_close(family.density(statistics).scores(rows), ratio)


def test_draws_average_to_the_expected_coefficients(case):
    family, _, statistics = case
    drawn = family.draw(statistics[1].expand(4000, -1), draws.generator(0))
    error = (drawn.mean(0) - family.expected(statistics[1])).abs()
    assert (error <= 4.5 * drawn.std(0) / 4000**0.5 + 1e-9).all()


def test_samples_average_to_the_means(case):
    family, _, statistics = case
    rows = family.sample(statistics, torch.full((4000,), 2), draws.generator(0))
    if isinstance(family, bnp.Multinomial):
        rows = rows / rows.sum(1, keepdim=True)
    assert ((rows.mean(0) - family.means(statistics)[2]).abs() <= 4.5 * rows.std(0) / 4000**0.5).all()


def test_dividing_conserves_statistics_and_proposals_conserve_counts(case):
    family, _, statistics = case
    whole = statistics.sum(0, keepdim=True)
    torch.testing.assert_close(family.divide(whole, statistics[None, :2]).sum(1), whole)
    for parts in (2, 5):
        proposed = family.propose(statistics, parts, draws.generator(0))
        torch.testing.assert_close(proposed[..., 0].sum(1), statistics[:, 0])
        assert family.log_normalizer(proposed).isfinite().all()


def test_empirical_bayes_does_not_lower_the_evidence(case):
    family, _, statistics = case
    before = family.log_evidence(statistics).sum()
    family.adapt(statistics)
    assert family.log_evidence(statistics).sum() >= before


@pytest.mark.parametrize("name", CASES)
def test_a_mixture_finds_the_clusters_and_survives_saving(name, tmp_path):
    make, data = CASES[name]
    model = bnp.DPMixture(make()).fit(x := data(), seed=0)
    assert ari(LABELS, model.predict(x)) > 0.98
    model.save(tmp_path / "model")
    assert same_state(bnp.load(tmp_path / "model").partial_fit(x), model.partial_fit(x))
    streamed = bnp.DPMixture(make())
    for start in range(0, 300, 30):
        streamed.partial_fit(x[start : start + 30])
    assert ari(LABELS, streamed.predict(x)) > 0.95


@pytest.mark.parametrize("family", [bnp.DiagonalGaussian(), bnp.IsotropicGaussian(), bnp.ProjectedGaussian(1)])
def test_continuous_densities_integrate_to_one(family):
    x = np.random.default_rng(0).normal(size=(60, 2)) @ [[30.0, 2.0], [0.0, 5.0]] + 100
    angle = np.linspace(-np.pi / 2, np.pi / 2, 802)[1:-1]
    axis, step = 100 + 30 * np.tan(angle), 30 / np.cos(angle) ** 2 * (angle[1] - angle[0])
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    density = bnp.DPMixture(family).fit(x, seed=0).log_prob(grid).exp().view(800, 800).numpy()
    assert step @ density @ step == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("family", "support"),
    [
        (bnp.Bernoulli(), list(itertools.product([0, 1], repeat=4))),
        (bnp.Multinomial(), [row for row in itertools.product(range(6), repeat=3) if sum(row) == 5]),
    ],
)
def test_discrete_probabilities_sum_to_one(family, support):
    support = np.array(support, dtype=float)
    model = bnp.DPMixture(family).fit(support[[0, 0, 0, 1, 5, -1, -1, -1, -2]], seed=0)
    assert float(model.log_prob(support).exp().sum()) == pytest.approx(1)


def predictive(family, seen, x):
    family = calibrated(family, seen)
    rows = family.encode(torch.as_tensor(x))
    return family.predictive(rows, statistics_of(family, seen)[None])[:, 0] + family.log_base(rows)


def test_predictives_match_scipy():
    rng = np.random.default_rng(0)
    seen, x = rng.poisson(3, (6, 3)).astype(float), rng.poisson(3, (4, 3)).astype(float)
    oracle = scipy.stats.dirichlet_multinomial.logpmf(x, 0.5 + seen.sum(0), x.sum(1))
    np.testing.assert_allclose(predictive(bnp.Multinomial(0.5), seen, x), oracle)
    oracle = scipy.stats.betabinom.logpmf(x > 3, 1, 2 + (seen > 3).sum(0), 0.5 + (seen <= 3).sum(0)).sum(1)
    np.testing.assert_allclose(predictive(bnp.Bernoulli(2, 0.5), seen > 3, x > 3), oracle)
    rate = 1 / seen.mean() + 6
    oracle = scipy.stats.nbinom.logpmf(x, 1 + seen.sum(0), rate / (rate + 1)).sum(1)
    np.testing.assert_allclose(predictive(Poisson(), seen, x), oracle)
    mean = (2 * 1 + seen.sum(0)) / 8
    squares = 6 * seen.var(0) + 2 * 6 / 8 * (seen.mean(0) - 1) ** 2
    oracle = scipy.stats.t.logpdf(x, 10, mean, np.sqrt((3 + squares) * 9 / 8 / 10)).sum(1)
    np.testing.assert_allclose(predictive(bnp.DiagonalGaussian(1, 2, 3, 4), seen, x), oracle)
    oracle = scipy.stats.multivariate_t(mean, (3 + squares.sum()) * 9 / 8 / 22 * np.eye(3), 22).logpdf(x)
    np.testing.assert_allclose(predictive(bnp.IsotropicGaussian(1, 2, 3, 4), seen, x), oracle)


def test_sparse_counts_are_never_made_dense():
    # Dense, these would take 40 GB.
    rng, labels = np.random.default_rng(0), np.arange(100_000) % 2
    columns = (rng.integers(0, 20, (100_000, 8)) + 49_000 * labels[:, None]).ravel()
    x = scipy.sparse.csr_matrix((np.ones(800_000), (np.repeat(np.arange(100_000), 8), columns)), (100_000, 50_000))
    model = bnp.DPMixture(bnp.Multinomial(0.01)).fit(x, bnp.StreamingVI(25_000, 2), seed=0)
    assert ari(labels, model.predict(x)) > 0.99


@pytest.mark.parametrize(
    ("family", "x", "cause"),
    [
        (bnp.Multinomial(), [[1, 2], [0, -1]], "row 1, column 1 is -1.*not negative"),
        (bnp.Multinomial(), scipy.sparse.csr_matrix([[1, 0], [0, 0], [0.5, 0]]), "row 2, column 0 is 0.5.*fractional"),
        (bnp.Bernoulli(), [[0, 2]], "0 or 1"),
        (bnp.Gaussian(), scipy.sparse.eye(3), "needs dense rows"),
        (bnp.Gaussian(), np.zeros((3, 20_000)), "memory.*likelihood='auto'"),
    ],
)
def test_unsuitable_data_is_named(family, x, cause):
    with pytest.raises(ValueError, match=cause):
        bnp.DPMixture(family).fit(x)
