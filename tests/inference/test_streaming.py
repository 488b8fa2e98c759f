import numpy as np
import pytest
import scipy.special
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchbnp as bnp
from benchmarks.harness.exact import log_crp, log_marginal, partitions
from tests.helpers import ari, blobs, mixture_of, same_state
from torchbnp.engines.top_down.sweep import Sweep
from torchbnp.kernels import blocks


def curved(rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, 9, rows)
    return np.c_[angle * np.cos(angle), angle * np.sin(angle)] + 0.4 * rng.normal(size=(rows, 2))


@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_the_bound_never_falls_on_a_full_pass(discount):
    bounds = []

    def record(model, progress):
        if progress.stage == "pass":
            bounds.append(progress.metrics["elbo"])

    model = bnp.DPMixture(discount=discount).fit(curved(), bnp.StreamingVI(200, 30), seed=0, callbacks=[record])
    assert len(bounds) == 29
    assert np.diff(bounds).min() >= 0
    assert np.diff(bounds)[:8].min() > 0
    assert model.elbo == bounds[-1]


def test_the_bound_of_one_component_is_its_closed_form():
    x = np.random.default_rng(0).normal(3, 0.5, (40, 1))
    model = bnp.DPMixture(bnp.Gaussian(0.0, 0.1, 1.0, 3.0), alpha=2.0).fit(x, seed=0)
    assert model.n_components == 1
    assert model.elbo == pytest.approx(log_marginal(x) + scipy.special.betaln(41, 2) - scipy.special.betaln(1, 2))


def test_the_bound_is_just_below_the_enumerated_evidence():
    x = np.array([-9.2, -9.0, -8.7, -9.4, 7.0, 7.5, 7.1])[:, None]
    joints = [
        log_crp(labels, 1.0) + sum(log_marginal(x[np.equal(labels, k)]) for k in set(labels))
        for labels in partitions(7)
    ]
    model = bnp.DPMixture(bnp.Gaussian(0.0, 0.1, 1.0, 3.0)).fit(x, seed=0)
    # The sticks also have to come in one order, which has the probability 4/8 * 3/4.
    assert max(joints) + np.log(3 / 8) - 1e-9 <= model.elbo < scipy.special.logsumexp(joints)


def test_integer_weights_equal_repeated_rows():
    x, _ = blobs(80)
    weights = np.random.default_rng(0).integers(0, 4, len(x))
    inference = bnp.StreamingVI(passes=30)
    weighted = bnp.DPMixture().fit(x, inference, sample_weight=weights, seed=0)
    repeated = bnp.DPMixture().fit(np.repeat(x, weights, 0), inference, seed=1)
    assert weighted.elbo == pytest.approx(repeated.elbo, rel=1e-7)
    torch.testing.assert_close(weighted.log_prob(x), repeated.log_prob(x), atol=1e-5, rtol=0)


def test_one_seed_gives_one_result_and_global_state_is_untouched():
    x, state = curved(), torch.get_rng_state()
    first = bnp.DPMixture().fit(x, seed=5)
    assert same_state(first, bnp.DPMixture().fit(x, seed=5, callbacks=[lambda model, progress: None]))
    assert not same_state(first, bnp.DPMixture().fit(x, seed=6))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("passes", [1, 3, None])
def test_no_row_counts_twice_with_a_shuffling_loader(passes):
    x, y = blobs(400)
    loader = DataLoader(TensorDataset(torch.as_tensor(x), torch.as_tensor(y)), 64, shuffle=True)
    model = bnp.DPMixture().fit(loader, bnp.StreamingVI(256, passes), seed=0)
    assert model.n_seen == 1200
    assert float(model.counts.sum()) == pytest.approx(1200)
    assert ari(y, model.predict(x)) > 0.99


def test_one_pass_reads_each_row_once():
    x, reads = blobs(400)[0], []

    class Counted:
        def __iter__(self):
            for start in range(0, len(x), 100):
                reads.append(start)
                yield x[start : start + 100]

    bnp.DPMixture().fit(Counted(), bnp.StreamingVI(passes=1))
    assert reads == list(range(0, 1200, 100))
    assert bnp.DPMixture().fit(iter(Counted())).n_seen == 1200
    with pytest.raises(ValueError, match="one-shot"):
        bnp.DPMixture().fit(iter(Counted()), bnp.StreamingVI(passes=2))


def test_an_iterable_that_runs_dry_keeps_its_first_pass():
    batches = iter(np.split(blobs()[0], 5))

    class Disguised:
        def __iter__(self):
            return batches

    with pytest.warns(UserWarning, match="0 rows when read again"):
        model = bnp.DPMixture().fit(Disguised())
    assert float(model.counts.sum()) == pytest.approx(450)


def test_central_splits_find_what_small_minibatches_cannot():
    x, y = blobs(3000, columns=8, clusters=2, gap=3.5)
    with_splits = bnp.DPMixture().fit(x, bnp.StreamingVI(20, 1), seed=0)
    without = bnp.DPMixture().fit(x, bnp.StreamingVI(20, 1, splits=False), seed=0)
    assert ari(y, with_splits(x).argmax(1)) > 0.8
    assert with_splits.elbo > without.elbo


@pytest.mark.parametrize("solver", ["scipy", "lapsolver"])
def test_matching_is_what_keeps_many_workers_right(solver):
    x, _ = blobs(200, clusters=12, gap=15)

    def density(**settings):
        inference = bnp.StreamingVI(100, 1, solver=solver, splits=False, merges=False, **settings)
        model = bnp.DPMixture(bnp.Gaussian(0.0, 1e-4, 3.0, 5.0)).fit(x, inference, seed=0)
        assert float(model.counts.sum()) == pytest.approx(len(x))
        return float(model.log_prob(x).mean())

    matched = density(simulated_workers=16)
    assert matched > density() - 0.1
    assert matched > density(simulated_workers=16, matching=False) + 1


@pytest.mark.parametrize(("thickness", "dtype"), [(1.0, torch.float32), (1e-4, torch.float64)])
def test_float32_is_used_only_where_it_is_accurate(thickness, dtype):
    rng = np.random.default_rng(0)
    groups = [rng.normal(size=(4000, 10)) * thickness + 2 * rng.normal(size=10) for _ in range(8)]
    posterior = mixture_of(groups, bnp.Gaussian(kappa=1e-9, scale=thickness**2))
    family = posterior.family
    rows = family.encode(torch.as_tensor(np.concatenate(groups)))
    assert blocks.precision(family.expected(posterior.statistics), posterior.statistics, len(rows)) == dtype
    scores = family.features(rows) @ family.expected(posterior.statistics).T
    exact = (scores + posterior.process.expected_log_weights(posterior.counts)[0]).softmax(1).T @ family.features(rows)
    swept = Sweep(posterior)(rows, torch.ones(len(rows)).double()).sums["statistics"]
    torch.testing.assert_close(family.covariances(swept), family.covariances(exact), atol=1e-3 * thickness**2, rtol=0)
    assert float(swept[:, 0].sum()) == pytest.approx(len(rows), abs=1e-6)


@pytest.mark.parametrize(
    "settings", [{"batch_size": 0}, {"passes": 1.5}, {"solver": "greedy"}, {"half_life": -1}, {"matching": "no"}]
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        bnp.StreamingVI(**settings)
