"""Flags of any two values, columns of a few values, declared categories, and gaps in one-hot blocks."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch

import torchbnp as bnp
from tests.families.test_mixed import kinds_of, table
from tests.helpers import ari, blobs, same_state


def segments(width, rows=900, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.arange(rows) % 3
    centers = 7 * np.linalg.qr(rng.normal(size=(width, 3)))[0].T
    return centers[labels] + rng.normal(size=(rows, width)), labels


def test_recoding_the_flags_changes_nothing_but_their_units(tmp_path):
    x, _ = table()
    spans = np.array([1, 1, 1, 1, 2.7, 0.3, 5, 1])
    lows = np.array([0, 0, 0, 0, -1.1, 4, 0, 2007])
    recoded = lows + spans * x
    # As batches, which keep their order. That of an array follows its values.
    plain = bnp.DPMixture().fit([x], seed=0)
    model = bnp.DPMixture().fit([recoded], seed=0)
    torch.testing.assert_close(model.log_prob(recoded), plain.log_prob(x))
    np.testing.assert_allclose(model.means, lows + spans * plain.means.numpy())
    np.testing.assert_allclose(model.covariances, plain.covariances.numpy() * np.outer(spans, spans), atol=1e-9)
    np.testing.assert_allclose(model.sample(50, seed=0), lows + spans * plain.sample(50, seed=0).numpy())
    torch.testing.assert_close(model.log_prob(recoded.astype("f4")).double(), plain.log_prob(x), atol=1e-3, rtol=0)
    model.save(tmp_path / "model")
    assert same_state(bnp.load(tmp_path / "model").partial_fit(recoded), model.partial_fit(recoded))


def test_a_third_value_or_a_single_odd_cell_makes_no_flag():
    x = blobs(100)[0]
    two = np.where(np.arange(300) % 2, 3.0, 7.0)
    assert kinds_of(np.c_[x, two]).variables == [[2]]
    assert kinds_of(np.c_[x, np.r_[two[:-1], 5.0]]).plain
    assert kinds_of(np.c_[x, np.r_[np.full(299, 3.0), 7.0]]).plain


@pytest.mark.parametrize("width", [4, 20, 60])
@pytest.mark.parametrize("values", [(-0.7, 1.4), (2007, 2008, 2009), (1, 2, 3, 4, 5), (2000, 2005, 2015)], ids=str)
def test_a_column_of_a_few_values_makes_no_clusters(width, values):
    x, labels = segments(width)
    x = np.c_[x, np.random.default_rng(1).choice(values, len(x))]
    assert ari(labels, bnp.DPMixture().fit(x, seed=0).predict(x)) > 0.97


@pytest.mark.parametrize("missing", ["error", "marginalize"])
@pytest.mark.parametrize(("width", "kind"), [(4, bnp.Gaussian), (60, bnp.TiedGaussian)])
def test_declaring_categories_leaves_the_choice_of_the_gaussian_to_the_data(width, kind, missing, tmp_path):
    x, labels = segments(width, 300)
    x = np.c_[x, np.arange(300) % 4]
    model = bnp.DPMixture(bnp.Mixed(categories=[0] * width + [4]), missing=missing).fit(x, seed=0)
    model.save(tmp_path / "model")
    for fitted in (model, bnp.load(tmp_path / "model").fit(x, seed=0)):
        gaussian = fitted.likelihood.gaussian
        assert type(getattr(gaussian, "gaussian", gaussian)) is kind
        assert ari(labels, fitted.predict(x)) > 0.97


def test_multinomial_refuses_categories():
    frame = pd.DataFrame(np.random.default_rng(0).poisson(3, (60, 3)), columns=list("abc"))
    frame["shop"] = pd.Categorical(["north", "south", "west"] * 20)
    with pytest.raises(bnp.DataError, match=r"columns \[3\] hold categories"):
        bnp.DPMixture(bnp.Multinomial()).fit(frame)


@pytest.fixture(params=[4, 3], ids=["complete", "one dropped"])
def block(request):
    """A model of two columns and a block with gaps, and all the values that the block can have."""
    rng = np.random.default_rng(0)
    x, labels = blobs(1000, clusters=2)
    outcomes = np.eye(4)[:, : request.param]
    chances = np.array([[0.5, 0.1, 0.1, 0.3], [0.1, 0.2, 0.4, 0.3]])
    cells = outcomes[rng.multinomial(1, chances[labels]).argmax(1)]
    cells[rng.random(cells.shape) < 0.2] = np.nan
    model = bnp.DPMixture(missing="marginalize").fit(np.c_[x, cells], seed=0)
    return model, np.c_[np.tile(x.mean(0), (4, 1)), outcomes]


def test_a_block_with_gaps_has_the_probability_of_the_outcomes_that_it_allows(block):
    model, whole = block
    densities = model.log_prob(whole).exp().numpy()
    for pattern in itertools.product([False, True], repeat=whole.shape[1] - 2):
        hidden = np.r_[False, False, pattern]
        rows = np.where(hidden, np.nan, whole)
        allowed = (whole[:, None] == whole)[..., ~hidden].all(2) * densities
        np.testing.assert_allclose(model.log_prob(rows).exp(), allowed.sum(1), rtol=1e-5)
        np.testing.assert_allclose(model.freeze()(torch.as_tensor(rows))[2].exp(), allowed.sum(1), rtol=1e-5)


def test_the_gaps_of_a_block_are_filled_with_their_conditional_chances(block):
    model, whole = block
    rows = model.likelihood.encode(torch.as_tensor(whole))
    joint = model.posterior.log_joint(rows)[:, :-1].exp().sum(1).numpy()
    row = whole[1:2].copy()
    row[0, 3:] = np.nan
    expected = joint[1:] @ whole[1:] / joint[1:].sum()
    np.testing.assert_allclose(model.impute(row)[0, 2:], expected[2:], atol=1e-6)


def test_gaps_do_not_make_a_dropped_level_seem_rare(block):
    model, _ = block
    first_three = float((model.weights @ model.means)[2:5].sum())
    assert first_three == pytest.approx(0.7, abs=4 * (0.21 / 1000) ** 0.5)


def test_messages_name_no_internal_class():
    x = blobs()[0]
    calls = [
        lambda: bnp.DPMixture().fit(1e200 * x),
        lambda: bnp.DPMixture(missing="marginalize").fit(1e200 * x),
        lambda: bnp.DPMixture("gausian"),
        lambda: bnp.DPMixture(missing="marginalize").fit(torch.as_tensor(x).to_sparse_csr()),
    ]
    for call in calls:
        with pytest.raises(ValueError) as error:
            call()
        assert not any(name in str(error.value) for name in ("Unchosen", "NoColumns", "Marginalized"))
    assert "Unchosen" not in repr(bnp.DPMixture(bnp.Mixed())) + repr(bnp.DPMixture())


def test_the_last_bits_of_a_dead_column_are_no_flag():
    x = segments(40)[0]
    assert kinds_of(np.c_[x, 6e-8 * (np.arange(len(x)) % 2)]).plain


@pytest.mark.parametrize("seed", range(3))
def test_values_clipped_at_zero_make_no_clusters_of_their_own(seed):
    rng = np.random.default_rng(seed)
    labels = np.arange(3000) % 3
    bright = np.arange(11) % 3 == labels[:, None]
    dim = rng.exponential(0.3, bright.shape) * (rng.random(bright.shape) < 0.45)
    x = np.where(bright, rng.normal(4, 0.5, bright.shape), dim)
    model = bnp.DPMixture().fit(x, seed=seed)
    assert ari(labels, model.predict(x)) > 0.99
    assert model.variances.min() > 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_table_of_customers_gives_its_segments(seed):
    rng = np.random.default_rng(seed)
    segment = rng.integers(4, size=2000)
    frame = pd.DataFrame(
        {
            "income": rng.lognormal(np.array([9.5, 10.5, 11.5, 10.5])[segment], 0.15).round(2),
            "age": rng.normal(np.array([24, 38, 52, 70])[segment], 3).round(),
            "visits": rng.normal(np.array([40, 12, 25, 55])[segment], 3).round(),
            "refunds": rng.lognormal(3, 1, 2000).round(2) * (rng.random(2000) < 0.3),
            "newsletter": 1.0 + (rng.random(2000) < 0.5),
            "member": 1.0 * (rng.random(2000) < np.array([0.1, 0.9, 0.9, 0.2])[segment]),
            "joined": rng.integers(2020, 2024, 2000).astype(float),
            "region": pd.Categorical(rng.choice(list("NESW"), 2000)),
            "plan": pd.Categorical(np.where(rng.random(2000) < 0.8, segment, rng.integers(4, size=2000))),
        }
    ).mask(rng.random((2000, 9)) < 0.05)
    assert ari(segment, bnp.DPMixture(missing="marginalize").fit(frame, seed=seed).predict(frame)) > 0.97
