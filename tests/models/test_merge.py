"""Joining mixtures that were fitted apart."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchbnp as bnp
from examples.poisson import Poisson
from tests.helpers import ari, blobs, calibrated, embeddings, same_state, statistics_of
from torchbnp.families.conversion import convert
from torchbnp.families.marginalized import Marginalized


def fit(x, *arguments, **options):
    return bnp.DPMixture(*arguments, **options).fit(x, seed=0)


def table(rows, seed):
    rng = np.random.default_rng(seed)
    amounts = rng.lognormal(3, 1, rows)
    spent = rng.lognormal(5, 1, rows) * (rng.random(rows) < 0.6)
    return np.c_[rng.normal(size=rows), amounts, rng.random(rows) < 0.3, spent]


@pytest.mark.parametrize("make", [bnp.Gaussian, bnp.DiagonalGaussian, bnp.IsotropicGaussian, Marginalized])
def test_converted_statistics_are_those_of_the_same_rows(make):
    x = blobs(50, 4)[0]
    source = calibrated(make(), x)
    target = calibrated(make(), 3 * x[:40] + 7)
    converted = convert(statistics_of(source, x)[None], source, target)
    torch.testing.assert_close(converted.statistics[0], statistics_of(target, x))
    bases = [family.log_base(family.encode(torch.as_tensor(x))).sum() for family in (source, target)]
    torch.testing.assert_close(converted.log_base, bases[1] - bases[0])


def test_a_shared_covariance_converts_sums_exactly_and_scatter_nearly():
    x, y = embeddings([60] * 4, 64, 0.5)
    source = calibrated(bnp.TiedGaussian(), x)
    target = calibrated(bnp.TiedGaussian(), 3 * x[:150] * np.linspace(1, 2, 64) + 1)
    converted = convert(statistics_of(source, x[y == 0])[None], source, target).statistics
    exact = statistics_of(target, x[y == 0])[None]
    torch.testing.assert_close(converted[:, :-1], exact[:, :-1])
    scatters = [float(target.geometry().centers(statistics)[1]) for statistics in (converted, exact)]
    assert scatters[0] == pytest.approx(scatters[1], rel=0.1)


def test_log_scales_convert_nearly():
    x = table(3000, 0)
    source = calibrated(bnp.Mixed(), x)
    target = calibrated(bnp.Mixed(), table(1000, 1) * [2, 1.5, 1, 0.7])
    assert len(source.hurdles) and not torch.equal(source.scale.knees, target.scale.knees)
    converted = convert(statistics_of(source, x)[None], source, target).statistics[0]
    torch.testing.assert_close(converted / len(x), statistics_of(target, x) / len(x), atol=0.02, rtol=0.02)


@pytest.mark.parametrize("columns", [3, 96])
def test_shared_clusters_are_matched_and_the_first_keeps_its_ids_and_names(columns):
    x, y = blobs(300, 3, 4) if columns == 3 else embeddings([120] * 4, columns, 0.6)
    part = np.arange(len(x)) % 3
    masks = [(part == 0) & (y < 3), (part == 1) & (y > 0), part == 2]
    first, second, third = (fit(x[mask]) for mask in masks)
    ids = first.cluster_ids[first.predict(x[masks[0]])]
    first.rename_cluster(int(ids[0]), "ours")
    second.rename_cluster(int(second.cluster_ids[second.predict(x[y == 3])[0]]), "theirs")
    before = bnp.DPMixture()
    before.load_state_dict(first.state_dict())

    merged = bnp.merge([first, second, third])
    assert ari(y, merged.predict(x)) == 1
    assert torch.equal(merged.cluster_ids[merged.predict(x[masks[0]])], ids)
    assert merged.cluster_names[merged.predict(x[masks[0]])[0]] == "ours"
    assert merged.cluster_names[merged.predict(x[y == 3])[0]] == "theirs"
    assert merged.n_components < first.n_components + second.n_components
    assert merged.n_seen == sum(mask.sum() for mask in masks) == round(float(merged.counts.sum()))
    assert same_state(first, before)
    assert round(float(merged.partial_fit(x).counts.sum())) == merged.n_seen


@pytest.mark.parametrize("make", [bnp.Multinomial, Poisson])
def test_counts_add_up(make):
    y = np.arange(200) % 2
    x = np.random.default_rng(0).poisson(np.array([[1, 20, 3], [15, 2, 9]])[y]).astype(float)
    merged = bnp.merge([fit(x[:60], make()), fit(x[60:], make())])
    assert ari(y, merged.predict(x)) > 0.97
    np.testing.assert_allclose(merged.posterior.statistics.sum(0)[1:], x.sum(0))


def test_models_that_do_not_go_together_are_refused():
    x = blobs(40, 3)[0]
    named = fit(pd.DataFrame(x, columns=["age", "mass", "height"]))
    refusals = {
        "'height', 'width'": [named, fit(pd.DataFrame(x, columns=["age", "mass", "width"]))],
        "another order": [named, fit(pd.DataFrame(x, columns=["mass", "age", "height"]))],
        "3 and 2 columns": [named, fit(x[:, :2])],
        "likelihoods differ": [named, fit(x, bnp.DiagonalGaussian())],
        "main directions": [fit(x, bnp.ProjectedGaussian(2)), fit(x[:90], bnp.ProjectedGaussian(2))],
        "metric='euclidean'": [named, fit(x, metric="cosine")],
        "twice": [named, named],
        "at least one": [],
        "is a IBP": [named, bnp.IBP()],
    }
    for cause, models in refusals.items():
        with pytest.raises(ValueError, match=cause):
            bnp.merge(models)


def test_wide_streams_merge_and_go_on():
    x, y = embeddings([120] * 4, 96, 0.6)
    models = [bnp.DPMixture(), bnp.DPMixture()]
    for index, batch in enumerate(np.split(x[:400], 4)):
        models[index % 2].partial_fit(batch)
    merged = bnp.merge(models).partial_fit(x[400:])
    assert merged.n_seen == round(float(merged.counts.sum())) == len(x)
    assert ari(y, merged.predict(x)) == 1
