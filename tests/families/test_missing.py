import numpy as np
import pytest
import scipy.stats
import torch

import torchbnp as bnp
from benchmarks.harness.ranks import on_ranks
from tests.families.test_mixed import table
from tests.helpers import ari, blobs, calibrated, same_state, statistics_of
from torchbnp.families.marginalized import Marginalized

GAUSSIANS = [bnp.Gaussian, bnp.DiagonalGaussian, bnp.IsotropicGaussian]


def with_gaps(x, share=0.1):
    return np.where(np.random.default_rng(1).random(x.shape) < share, np.nan, x)


def apart(rows=150):
    """Blobs that any two of their six columns tell apart."""
    rng, labels = np.random.default_rng(0), np.arange(3 * rows) % 3
    return 10.0 * ((labels[:, None] + np.arange(6)) % 3) + rng.normal(size=(len(labels), 6)), labels


@pytest.fixture(params=GAUSSIANS)
def case(request):
    """A family, the statistics of 12 whole rows, and rows with from no gaps to nothing else."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 5)) @ rng.normal(size=(5, 5)) + 3
    family = calibrated(Marginalized(request.param(mean=1.0, kappa=2.0, scale=3.0, dof=8.0)), x)
    rows = with_gaps(x, 0.4)
    rows[0], rows[1] = x[0], np.nan
    return family, statistics_of(family, x[:12])[None], rows


def observed(rows):
    return [(at, row, ~np.isnan(row)) for at, row in enumerate(rows) if not np.isnan(row).all()]


def test_the_marginal_density_is_scipys(case):
    family, statistics, x = case
    rows, kind = family.encode(torch.as_tensor(x)), type(family.gaussian)
    found = (family.predictive(rows, statistics)[:, 0] + family.log_base(rows)).numpy()
    dof = 8 + 12 * (5 if kind is bnp.IsotropicGaussian else 1)
    free = dof - 4 * (kind is bnp.Gaussian)
    mean, shape = family.means(statistics)[0].numpy(), family.covariances(statistics)[0].numpy() * dof / free * 15 / 14
    assert found[1] == pytest.approx(0, abs=1e-9)
    for at, row, seen in observed(x):
        if kind is bnp.DiagonalGaussian:
            oracle = scipy.stats.t.logpdf(row, free, mean, np.sqrt(shape.diagonal()))[seen].sum()
        else:
            oracle = scipy.stats.multivariate_t(mean[seen], shape[seen][:, seen], free).logpdf(row[seen])
        assert found[at] == pytest.approx(oracle)


def test_scores_statistics_and_imputations_are_the_conditional_gaussians(case):
    family, statistics, x = case
    statistics = 1e9 * statistics
    rows, coefficients = family.encode(torch.as_tensor(x)), family.expected(statistics)
    mean, covariance = family.means(statistics)[0].numpy(), family.covariances(statistics)[0].numpy()
    ((_, products),) = family.products(rows, coefficients)
    found, _, scores = products.shares(coefficients)
    # The expected features, entropy included, score the same only under the exact conditional.
    torch.testing.assert_close(products.paired(found).scores(coefficients), scores)
    filled = family.impute(torch.as_tensor(x), statistics, torch.zeros(len(x), 1)).numpy()
    for at, row, seen in observed(x):
        oracle = scipy.stats.multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(row[seen])
        assert float(scores[at] + family.log_base(rows)[at]) == pytest.approx(oracle, abs=1e-6)
        pull = np.linalg.solve(covariance[seen][:, seen], (row - mean)[seen])
        np.testing.assert_allclose(filled[at], mean + covariance[:, seen] @ pull, atol=1e-6)


@pytest.mark.parametrize("likelihood", ["auto", "diagonal_gaussian", "isotropic_gaussian", "mixed"])
def test_rows_with_gaps_are_clustered_whole_and_in_a_stream(likelihood, tmp_path):
    whole, labels = apart()
    x = with_gaps(whole)
    model = bnp.DPMixture(likelihood, missing="marginalize").fit(x, seed=0)
    assert ari(labels, model.predict(x)) > 0.98
    errors = (model.impute(x).numpy() - whole)[np.isnan(x)]
    assert errors.std() == pytest.approx(1, abs=0.2)
    np.testing.assert_array_equal(model.impute(x).numpy()[~np.isnan(x)], whole[~np.isnan(x)])
    model.save(tmp_path / "model")
    assert same_state(bnp.load(tmp_path / "model").partial_fit(x), model.partial_fit(x))
    streamed = bnp.DPMixture(likelihood, missing="marginalize")
    for batch in (whole[:3], *np.split(x, 9)):
        streamed.partial_fit(batch)
    assert ari(labels, streamed.predict(x)) > 0.98


def test_correlations_are_not_weakened_by_the_gaps():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 3000)
    model = bnp.DPMixture(missing="marginalize").fit(with_gaps(x, 0.3), seed=0)
    np.testing.assert_allclose(model.covariances, np.cov(x.T)[None], atol=0.06)


def test_gaps_in_every_kind_of_column_are_summed_out_and_filled():
    whole, labels = table(200)
    whole = np.c_[whole, 2 * labels]
    x = np.c_[whole[:, :2], with_gaps(whole[:, 2:])]
    model = bnp.DPMixture(bnp.Mixed(categories=[0] * 8 + [5]), missing="marginalize").fit(x, seed=0)
    assert ari(labels, model.predict(x)) > 0.98
    filled = model.impute(x).numpy()
    np.testing.assert_array_equal(filled[:, 8], whole[:, 8])
    np.testing.assert_allclose(filled[:, 5:8].sum(1), 1)
    for column in (2, 3, 4):
        assert filled[np.isnan(x[:, column]), column].mean() == pytest.approx(np.nanmean(x[:, column]), rel=0.2)
    rows = whole[[0, 0, 0]]
    rows[:, 4] = 0, 1, np.nan
    densities = model.log_prob(rows).exp()
    assert float(densities[:2].sum() / densities[2]) == pytest.approx(1, abs=1e-5)


def test_gradients_pass_the_gaps():
    x = with_gaps(table()[0])
    rows = torch.tensor(x, requires_grad=True)
    bnp.DPMixture(missing="marginalize").fit(x, seed=0).log_prob(rows).sum().backward()
    assert rows.grad.isfinite().all()
    assert torch.equal(rows.grad[:, :3] != 0, ~rows[:, :3].isnan())


def _fit_a_shard(rank, group):
    whole, labels = table(200)
    x = np.c_[whole[:, :2], with_gaps(whole[:, 2:])]
    shard = x[:0] if rank == 2 else x[(labels == 0) == rank].copy()
    shard[:, 2] = shard[:, 2] if rank else np.nan
    model = bnp.DPMixture(missing="marginalize").fit(shard, seed=0, process_group=group)
    return ari(labels, model.predict(x)), model.likelihood.hurdles.tolist(), model.means.tolist()


def test_ranks_agree_though_one_lacks_a_column_and_one_has_no_rows():
    first, *others = on_ranks(3, _fit_a_shard)
    assert first[0] > 0.98
    assert first[1] == [3]
    assert others == [first, first]


def test_what_cannot_take_gaps_is_refused_by_name():
    x = with_gaps(blobs()[0])
    for inference, name in (("vdp", "VDP"), ("hybrid", "HybridGibbs"), ("collapsed", "CollapsedGibbs")):
        with pytest.raises(ValueError, match=f"{name} does not serve missing"):
            bnp.DPMixture(missing="marginalize").fit(x, inference)
    for family in (bnp.Bernoulli(), bnp.ProjectedGaussian()):
        with pytest.raises(ValueError, match=f"does not serve {type(family).__name__}"):
            bnp.DPMixture(family, missing="marginalize")
    with pytest.raises(ValueError, match="missing must be"):
        bnp.DPMixture(missing="drop")
    with pytest.raises(bnp.DataError, match="marginalize"):
        bnp.DPMixture().fit(x)
    with pytest.raises(bnp.DataError, match="every cell"):
        bnp.DPMixture(missing="marginalize").fit(np.nan * x)
