import itertools
import logging

import numpy as np
import pytest
import scipy.stats
import torch
from sklearn.datasets import load_digits

import torchbnp as bnp
from tests.families import test_contract as contract
from tests.helpers import ari, blobs, calibrated, same_state, statistics_of
from torchbnp.families.column_kinds import find_kinds
from torchbnp.kernels import draws


def table(rows=100, seed=0):
    """Two columns of blobs, and unrelated to them an amount, an often-zero one, a flag and a one-hot block."""
    x, labels = blobs(rows, seed=seed)
    rng, size = np.random.default_rng(seed), len(x)
    amount, spend = rng.lognormal(3, 1, (2, size))
    block = np.eye(3)[rng.integers(3, size=size)]
    return np.c_[x, amount, spend * (rng.random(size) < 0.4), rng.random(size) < 0.5, block], labels


def kinds_of(x, weights=None):
    weights = torch.ones(len(x)) if weights is None else torch.as_tensor(weights)
    return find_kinds(bnp.Sample(torch.as_tensor(x).double(), weights.double(), lambda value: value, len(x)))


@pytest.fixture(params=[bnp.Gaussian(), bnp.IsotropicGaussian(), bnp.ProjectedGaussian(2)], ids=repr)
def case(request):
    x, labels = table()
    family = calibrated(bnp.Mixed(request.param), x)
    return family, torch.as_tensor(x), torch.stack([statistics_of(family, x[labels == k]) for k in range(3)])


@pytest.mark.parametrize(
    "check",
    [
        contract.test_expected_coefficients_are_the_log_normalisers_gradient,
        contract.test_draws_average_to_the_expected_coefficients,
        contract.test_dividing_conserves_statistics_and_proposals_conserve_counts,
        contract.test_empirical_bayes_does_not_lower_the_evidence,
    ],
)
def test_the_contract(case, check):
    check(case)


def test_the_predictive_is_a_ratio_of_normalisers(case):
    for module in case[0].modules():
        if hasattr(module, "jitter"):
            module.jitter = 0 * module.jitter
    contract.test_the_predictive_is_a_ratio_of_normalisers(case)


def test_moments_are_those_of_the_samples_in_the_datas_units():
    rng, x = np.random.default_rng(0), table(400)[0]
    x = np.c_[x, x[:, 2] ** 0.3 * rng.lognormal(0, 0.5, len(x)), np.log(x[:, 2]) - 3, rng.integers(4, size=len(x))]
    x[:, 2:4] **= 0.6
    x[:, 9] += rng.normal(size=len(x))
    family = calibrated(bnp.Mixed(categories=[0] * 10 + [4]), x)
    assert family.scale.columns.tolist() == [2, 3, 8]
    statistics = 1e6 * statistics_of(family, x)[None]
    rows = family.sample(statistics, torch.zeros(100_000, dtype=torch.int64), draws.generator(0))
    gaps = rows - family.means(statistics)
    products = (gaps[:, :, None] * gaps[:, None] - family.covariances(statistics)).flatten(1)
    for errors in (gaps, products):
        assert (errors.mean(0).abs() <= 4.5 * errors.std(0) / len(rows) ** 0.5).all()


def test_the_density_is_normalised_and_differentiable():
    rng = np.random.default_rng(0)
    x = np.c_[rng.lognormal(0, 1, 300), rng.lognormal(0, 1, 300) * (rng.random(300) < 0.5), table()[0][:, 5:]]
    model = bnp.DPMixture().fit(x, seed=0)
    axis = np.exp(np.linspace(-9, 9, 181))
    steps = 0.1 * axis
    total = 0.0
    for block in np.eye(3):
        grid = np.array([[a, b, *block] for a in axis for b in (0, *axis)])
        total += steps @ model.log_prob(grid).exp().view(181, 182).numpy() @ np.r_[1, steps]
    assert total == pytest.approx(1, abs=1e-3)
    amounts, rest = torch.tensor([[0.7, 2.0]], dtype=torch.float64, requires_grad=True), torch.eye(3)[:1]
    assert torch.autograd.gradcheck(lambda own: model.log_prob(torch.cat([own, rest], 1)), amounts)


def test_categories_alone_follow_the_dirichlet_predictive():
    seen = np.array([[0, 1], [2, 1], [2, 0], [2, 1.0]])
    family, support = calibrated(bnp.Mixed(categories=[3, 2]), seen), list(itertools.product(range(3), range(2)))
    found = family.predictive(family.encode(torch.tensor(support)), statistics_of(family, seen)[None])[:, 0]
    counts = np.array([1, 0, 3]), np.array([1, 3])
    means = [scipy.stats.dirichlet(32 * (c + 0.5) / (c + 0.5).sum() + 0.5 + c).mean() for c in counts]
    np.testing.assert_allclose(found.exp(), np.outer(*means).ravel())


def test_auto_finds_and_announces_each_kind_of_column(caplog, tmp_path):
    x, labels = table()
    with caplog.at_level(logging.INFO, "torchbnp"):
        model = bnp.DPMixture().fit(x, seed=0)
    assert "flags: [4]; one-hot blocks: [[5, 6, 7]]; often zero: [3]; log scale: [2, 3]" in caplog.text
    assert ari(labels, model.predict(x)) > 0.98
    model.save(tmp_path / "model")
    assert same_state(bnp.load(tmp_path / "model").partial_fit(x), model.partial_fit(x))


def test_ordinary_tables_pixels_and_rows_of_zeros_are_left_to_the_gaussian():
    x = blobs(200, 4)[0]
    for plain in (x, x + 40, np.r_[x, np.zeros((100, 4))], load_digits().data, x.round(), np.eye(2).repeat(100, 0)):
        assert kinds_of(plain).plain


def test_weights_count_as_repeated_rows():
    x, weights = table()[0], np.random.default_rng(0).integers(1, 4, 300)
    weighted, repeated = kinds_of(x, weights), kinds_of(x.repeat(weights, 0))
    assert weighted[:4] == repeated[:4]
    torch.testing.assert_close(weighted.knees, repeated.knees)


@pytest.mark.parametrize(
    "inference",
    ["vdp", "fast_vdp"]
    + [sampler(sweeps=2) for sampler in (bnp.SplitMerge, bnp.DirectGibbs, bnp.HybridGibbs, bnp.CollapsedGibbs)]
    + [bnp.QuasiDirectGibbs(sweeps=2), bnp.QuasiCollapsedGibbs(sweeps=2)],
    ids=lambda value: getattr(value, "name", value),
)
def test_every_algorithm_serves_it(inference):
    x, labels = table(50)
    assert ari(labels, bnp.DPMixture().fit(x, inference, seed=0).predict(x)) > 0.9


def test_related_flags_part_clusters_that_overlap():
    x, labels = blobs(500, clusters=2, gap=1.0)
    flags = np.random.default_rng(0).random((1000, 8)) < 0.1 + 0.8 * labels[:, None]
    assert bnp.DPMixture().fit(x, seed=0).n_clusters == 1
    assert ari(labels, bnp.DPMixture().fit(np.c_[x, flags], seed=0).predict(np.c_[x, flags])) > 0.95


def test_flags_that_only_echo_each_other_part_no_clusters():
    (x, labels), rng = blobs(300), np.random.default_rng(0)
    x = np.c_[x, (rng.random((900, 1)) < 0.5) ^ (rng.random((900, 8)) < 0.03)]
    model = bnp.DPMixture().fit(x, seed=0)
    assert model.n_components >= 6
    assert ari(labels, model.predict(x)) > 0.98


def test_a_flag_beside_wide_rows_changes_nothing():
    rng, labels = np.random.default_rng(0), np.arange(400) % 5
    x = np.c_[rng.normal(size=(5, 100))[labels] + rng.normal(size=(400, 100)), rng.random(400) < 0.5]
    assert ari(labels, bnp.DPMixture().fit(x, seed=0).predict(x)) > 0.98
    x[rng.random(x.shape) < 0.1] = np.nan
    assert ari(labels, bnp.DPMixture(missing="marginalize").fit(x, seed=0).predict(x)) > 0.98


@pytest.mark.parametrize("seed", range(3))
def test_a_lone_amount_parts_the_zeros_from_the_rest_and_is_sampled_so(seed):
    rng = np.random.default_rng(seed)
    paid = rng.random(2000) < 0.3
    x = (paid * rng.lognormal(6, 0.8, 2000).round(2))[:, None]
    model = bnp.DPMixture().fit(x, seed=seed)
    assert ari(paid, model.predict(x)) > 0.99
    drawn = model.sample(4000, seed)
    assert float(drawn.min()) == 0
    assert float((drawn > 0).double().mean()) == pytest.approx(paid.mean(), abs=4.5 * (0.21 / 4000) ** 0.5)


def test_skewed_groups_are_found_and_reported_in_the_datas_units():
    x, labels = blobs(500, gap=6.0)
    x = np.exp(0.5 * x + 4)
    model = bnp.DPMixture().fit(x, seed=0)
    assert ari(labels, model.predict(x)) > 0.98
    means = np.stack([x[labels == k].mean(0) for k in range(3)])
    np.testing.assert_allclose(model.means[model.means[:, 0].argsort()], means, rtol=0.05)


def test_later_rows_that_break_the_first_rows_pattern_are_taken():
    x, labels = table(300)
    model, later = bnp.DPMixture().fit(x, seed=0), x[:100].copy()
    later[0, 4], later[1, 5:], later[2, 5:], later[3, 2], later[4, 3] = 2, 1, 0, -50, -50
    with pytest.warns(UserWarning, match=r"columns \[4, 5, 6, 7\] were taken for flags"):
        densities, found = model.log_prob(later), model.partial_fit(later).predict(later)
    assert densities.isfinite().all()
    assert densities[:5].max() < densities[5:].min()
    assert ari(np.r_[labels[:3], labels], np.r_[found[:3], model.predict(x)]) > 0.99


def test_a_total_beside_its_skewed_parts_does_not_forbid_the_log_scale():
    parts = np.exp(blobs(100, 2, gap=6.0)[0] * [0.6, -0.6])
    assert kinds_of(np.c_[parts, parts.sum(1)]).knees[:2].all()
