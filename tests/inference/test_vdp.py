import numpy as np
import pytest
import scipy.special
import torch

import torchbnp as bnp
from tests.families.cases import CASES, LABELS
from tests.helpers import ari, blobs, mixture_of, same_state
from tests.inference.test_streaming import curved
from torchbnp.inference.variational.nested import vdp
from torchbnp.inference.variational.nested.cells import RowCells, TreeCells
from torchbnp.inference.variational.nested.family import Nested, log_tail_sum
from torchbnp.kernels import draws

ROUNDING = 1e-9  # of sums of about 1e4 in float64


def nested_on(x, tree, alpha=1.0):
    posterior, weights = mixture_of([x], bnp.Gaussian(), alpha), torch.ones(len(x)).double()
    rows = posterior.family.encode(torch.as_tensor(x))
    return Nested(
        posterior,
        TreeCells(posterior, rows, weights, 3, draws.generator(0)) if tree else RowCells(posterior, rows, weights),
    )


@pytest.mark.parametrize("alpha", [0.3, 1.0, 20.0])
def test_the_tail_equals_a_long_explicit_sum(alpha):
    stick, rest = scipy.special.digamma([1, alpha]) - scipy.special.digamma(1 + alpha)
    assert log_tail_sum(alpha) == pytest.approx(scipy.special.logsumexp(stick + rest * np.arange(10_000)))


def test_the_bound_is_equation_5_with_the_tail_written_out():
    nested = nested_on(blobs(1, 1, gap=2)[0], tree=False, alpha=5.0)
    for _ in range(300):
        nested.update()
    posterior, family, rows = nested.posterior, nested.posterior.family, nested.cells.rows
    assert nested.tail[0] > 0.01
    a, b = (
        np.r_[1 + float(posterior.counts), np.ones(999)],
        np.r_[5 + float(nested.tail[0]), np.full(999, 5.0)],
    )
    stick, rest = scipy.special.digamma([a, b]) - scipy.special.digamma(a + b)
    statistics = torch.nn.functional.pad(posterior.statistics, (0, 0, 0, 999))
    scores = (family.features(rows) @ family.expected(statistics).T).numpy() + stick + np.cumsum(rest) - rest
    stick_divergence = (a[0] - 1) * stick[0] + (b[0] - 5) * rest[0] - scipy.special.betaln(a[0], b[0]) - np.log(5)
    divergence = float(statistics[0] @ family.expected(statistics[0]) - family.log_evidence(statistics[0]))
    assert nested.bound() == pytest.approx(scipy.special.logsumexp(scores, 1).sum() - stick_divergence - divergence)


@pytest.mark.parametrize("tree", [False, True])
def test_the_free_energy_never_rises(tree):
    nested, generator, bounds = nested_on(curved(1000), tree), draws.generator(0), []
    for _ in range(6):
        for step in (nested.update, nested.adapt, nested.update):
            step()
            bounds.append(nested.bound())
        if tree:
            nested.cells.expand(nested.cells.divisible.nonzero()[::2, 0], generator)
            nested.update()
            bounds.append(nested.bound())
        state = nested.posterior.snapshot()
        splits = nested.try_splits(torch.arange(nested.posterior.size), 2, generator)
        nested.split(splits.only(splits.gains.argmax()[None]))
        if nested.bound() < bounds[-1]:
            nested.posterior.restore(state)
        bounds.append(nested.bound())
    assert nested.posterior.size > 4
    assert np.diff(bounds).min() > -ROUNDING


@pytest.mark.parametrize("tree", [False, True])
def test_the_reported_bound_never_falls(tree):
    bounds = []
    bnp.DPMixture().fit(
        curved(1000),
        bnp.VDP(tree),
        callbacks=[lambda m, progress: bounds.append(progress.metrics["elbo"])],
    )
    assert len(bounds) > 8
    assert np.diff(bounds).min() > -ROUNDING


def test_a_fully_expanded_tree_equals_exact_vdp():
    x = curved(400)
    exact, expanded = (bnp.DPMixture().fit(x, inference) for inference in (bnp.VDP(), bnp.VDP(tree=True, slack=0)))
    assert exact.n_components > 4
    assert expanded.elbo == pytest.approx(exact.elbo, rel=1e-10)
    torch.testing.assert_close(expanded.means, exact.means)


def test_more_slack_gives_a_lower_bound():
    x = curved(5000)
    assert bnp.DPMixture().fit(x, bnp.VDP(True, slack=10)).elbo < bnp.DPMixture().fit(x, bnp.VDP(True, slack=0.01)).elbo


@pytest.mark.parametrize("parts", [2, 4])
def test_a_split_adds_to_the_bound_what_its_trial_said(parts):
    nested = nested_on(curved(600), tree=False)
    nested.update()
    before, splits = nested.bound(), nested.try_splits(torch.arange(1), parts, draws.generator(0))
    nested.split(splits)
    assert nested.posterior.size == parts
    assert nested.bound() - before == pytest.approx(float(splits.gains))


@pytest.mark.parametrize("method", ["vdp", "fast_vdp"])
@pytest.mark.parametrize("side", [5, pytest.param(7, marks=pytest.mark.soak), pytest.param(10, marks=pytest.mark.soak)])
def test_growth_goes_on_until_every_blob_of_a_grid_is_found(method, side):
    y = np.arange(100 * side**2) % side**2
    x = 10 * np.c_[y // side, y % side] + np.random.default_rng(0).normal(size=(len(y), 2))
    assert ari(y, bnp.DPMixture().fit(x, method).predict(x)) > 0.97


def test_the_tree_keeps_to_its_budget_and_the_last_cycle_reads_the_rows(monkeypatch):
    sizes, update = [], Nested.update
    monkeypatch.setattr(Nested, "update", lambda n, **tail: (sizes.append(len(n.cells.weights)), update(n, **tail)))
    monkeypatch.setattr(vdp, "_CHEAP_FEATURES", 0)
    bnp.DPMixture().fit(curved(2000), "fast_vdp")
    assert 200 < max(sizes[:-1]) < 500  # 250, and the rows of the last nodes that were too small to keep
    assert sizes[-1] == 2000


@pytest.mark.parametrize("method", ["vdp", "fast_vdp"])
def test_wide_rows_are_clustered_with_the_default_family(method):
    rng, y = np.random.default_rng(0), np.arange(600) % 12
    x = rng.normal(size=(12, 96))[y] + rng.normal(size=(600, 96))
    model = bnp.DPMixture().fit(x, method)
    assert ari(y, model.predict(x)) > 0.97
    assert (model.n_seen, float(model.counts.sum())) == (600, pytest.approx(600))


@pytest.mark.parametrize("method", ["vdp", "fast_vdp"])
def test_duplicates_constant_columns_and_weights(method, tmp_path):
    x, y = blobs(60)
    x, weights = np.c_[x, np.ones(180)], np.arange(180) % 4
    model = bnp.DPMixture().fit(x, method, sample_weight=weights)
    repeated = bnp.DPMixture().fit(np.repeat(x, weights, 0), method)
    assert ari(y, model.predict(x)) == ari(y, repeated.predict(x)) == 1
    assert float(model.counts.sum()) == pytest.approx(weights.sum())
    assert model.elbo == pytest.approx(repeated.elbo, abs=3e-3 * weights.sum())  # each stops within the tolerance
    assert same_state(model, bnp.DPMixture().fit(x, method, sample_weight=weights))
    model.save(tmp_path / "model")
    assert bnp.load(tmp_path / "model").partial_fit(x[y == 0] + np.array([0, 50, 0])).n_clusters == 4
    assert bnp.DPMixture().fit(x[:1], method).n_components == 1


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("tree", [False, True])
def test_every_family_is_served_or_refused_by_name(name, tree):
    make, data = CASES[name]
    if tree and make().accepts_sparse:
        with pytest.raises(ValueError, match=f"does not serve {type(make()).__name__}"):
            bnp.DPMixture(make()).fit(data(), bnp.VDP(tree))
    else:
        assert ari(LABELS, bnp.DPMixture(make()).fit(data(), bnp.VDP(tree)).predict(data())) > 0.98
