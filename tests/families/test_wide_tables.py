"""Flags, categories, amounts and gaps beside round components."""

import numpy as np
import pytest
import scipy.stats
import torch

import torchbnp as bnp
from benchmarks.harness.ranks import on_ranks
from tests.families.test_column_kinds import segments
from tests.families.test_missing import with_gaps
from tests.families.test_mixed import table
from tests.helpers import ari, calibrated, same_state, statistics_of
from torchbnp.families.marginalized import Marginalized

LABELS = np.arange(1200) % 3


def telling(kind, width=40):
    """Columns of noise, the first of which hints at the groups, and columns of this kind that tell them apart."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(len(LABELS), width))
    x[:, 0] += 2 * LABELS
    turns = (LABELS[:, None] + np.arange(15)) % 3
    if kind == "flags":
        extra = rng.random(turns.shape) < np.where(turns == 0, 0.95, 0.05)
    elif kind == "blocks":
        codes = np.where(rng.random((len(x), 5)) < 0.9, turns[:, :5], rng.integers(3, size=(len(x), 5)))
        extra = np.eye(3)[codes].reshape(len(x), -1)
    else:
        extra = rng.lognormal(2 + 1.5 * turns[:, :6], 0.2) * (rng.random((len(x), 6)) < 0.7)
    return np.c_[x, extra]


def test_the_components_centers_and_scatters_are_those_of_their_rows_points():
    x, labels = table()
    x[::7, 4] = np.nan
    x[:, 3] = np.where(labels == 0, 0.0, 5 + x[:, 2])  # an absent amount has no place of its own
    family = calibrated(bnp.Mixed(Marginalized(bnp.TiedGaussian())), x)
    geometry = family.geometry()
    points = geometry.embed(family.encode(torch.as_tensor(x)))
    assert points.shape[1] == len(geometry.sphere().mean) == 3 + 1 + 3 + 2
    centers, scatters = geometry.centers(torch.stack([statistics_of(family, x[labels == k]) for k in range(3)]))
    for k in range(3):
        own = points[labels == k]
        torch.testing.assert_close(centers[k], own.mean(0))
        torch.testing.assert_close(scatters[k], (own - own.mean(0)).square().sum())


@pytest.mark.parametrize("width", [40, 200])
@pytest.mark.parametrize("kind", ["flags", "blocks", "amounts"])
def test_every_kind_of_column_shapes_wide_clusters(kind, width):
    x = telling(kind, width)
    model = bnp.DPMixture().fit(x, seed=0)
    assert isinstance(model.likelihood.gaussian, bnp.TiedGaussian)
    assert ari(LABELS, model.predict(x)) > 0.95


@pytest.mark.parametrize("kind", ["flags", "amounts"])
def test_they_do_so_in_a_stream_with_gaps_and_after_loading(kind, tmp_path):
    x = with_gaps(telling(kind))
    model = bnp.DPMixture(missing="marginalize")
    for batch in np.split(x, 8):
        model.partial_fit(batch)
    assert ari(LABELS, model.predict(x)) > 0.9
    model.save(tmp_path / "model")
    assert same_state(bnp.load(tmp_path / "model").partial_fit(x), model.partial_fit(x))


def test_a_model_stored_without_such_coordinates_opens_and_goes_on():
    x, labels = segments(40)
    x = np.c_[x, np.arange(len(x)) % 2]
    model = bnp.DPMixture().fit(x, seed=0)
    later = ("steps", "amount_scales", "factor_spread", "lows", "spans")
    state = {name: value for name, value in model.state_dict().items() if not name.endswith(later)}
    state["posterior.residuals"] = state["posterior.residuals"][:, :40]
    old = bnp.DPMixture()
    old.load_state_dict(state)
    torch.testing.assert_close(old.log_prob(x), model.log_prob(x))
    assert ari(labels, old.partial_fit(x).predict(x)) > 0.97


def test_a_town_and_its_region_part_no_clusters():
    x, labels = segments(40)
    towns = np.random.default_rng(1).integers(12, size=len(x))
    x = np.c_[x, towns, towns // 3, towns < 6]
    model = bnp.DPMixture(bnp.Mixed(categories=[0] * 40 + [12, 4, 0])).fit(x, seed=0)
    assert ari(labels, model.predict(x)) > 0.97


def many_groups(count, width, rows):
    rng = np.random.default_rng(0)
    labels = rng.integers(count, size=rows)
    return 1.5 * rng.normal(size=(count, width))[labels] + rng.normal(size=(rows, width)), labels


@pytest.mark.parametrize("count", [4, 50])
@pytest.mark.parametrize("batches", [1, 6])
def test_rows_that_lack_the_same_columns_make_no_clusters_of_their_own(count, batches):
    x, labels = many_groups(count, 70, 1500)
    x[::2, 30:] = np.nan
    model = bnp.DPMixture(missing="marginalize")
    for batch in np.split(x, batches):
        model.partial_fit(batch)
    assert ari(labels, model.predict(x)) > 0.98
    assert model.n_components < 1.3 * count


def test_a_settled_gap_has_its_gaussians_moments_and_entropy():
    x = many_groups(2, 5, 40)[0]
    family = calibrated(Marginalized(bnp.TiedGaussian()), x)
    whole = family.encode(torch.as_tensor(x))
    holed = with_gaps(x, 0.3)
    gaps = torch.as_tensor(np.isnan(holed).sum(1)).double()
    rows = family.geometry().settled(family.encode(torch.as_tensor(holed)), whole[:, :5], torch.tensor(0.25))
    expected = family.features(whole)
    expected[:, -2] += 0.25 * gaps
    expected[:, -1] += scipy.stats.norm(scale=0.5).entropy() * gaps
    ((_, products),) = family.kernels().products(rows, expected[:1])
    torch.testing.assert_close(products.label_sums(torch.arange(40), 40), expected)


def test_the_shortlist_ranks_on_the_observed_cells():
    x, _ = many_groups(400, 48, 3000)
    model = bnp.DPMixture(missing="marginalize").fit(x, seed=0)
    assert model.n_components > 256
    rows = np.r_[with_gaps(x[:500], 0.75), x[:20], np.nan * x[:1]]
    torch.testing.assert_close(model.log_prob(rows), model.log_prob(rows, exact=True), atol=0.01, rtol=0)


def _fit_a_shard(rank, group):
    x = with_gaps(np.c_[telling("flags"), telling("amounts")[:, 40:]])
    x[:, 40] = 3 * x[:, 40] - 1
    shard = x[:0] if rank == 2 else x[rank::2]
    model = bnp.DPMixture(missing="marginalize").fit(shard, seed=0, process_group=group)
    family = model.likelihood
    return ari(LABELS, model.predict(x)), family.steps.tolist(), family.coding.lows.tolist()


def test_ranks_agree_on_the_coordinates_though_one_has_no_rows():
    first, *others = on_ranks(3, _fit_a_shard)
    assert first[0] > 0.95
    assert first[2][0] == pytest.approx(-1)
    assert others == [first, first]
