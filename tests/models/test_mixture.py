import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
import torch

import torchbnp as bnp
from tests.helpers import ari, blobs, same_state

X, Y = blobs()

ORDINARY = {
    "tiny": X * 1e-6,
    "huge": X * 1e6,
    "far float32": (X + 1e5).astype(np.float32),
    "other units": X * [1, 1e4],
    "constant column": np.c_[X, np.full(len(X), 7.3)],
    "sum column": np.c_[X, X.sum(1)],
    "sum column float32": np.c_[X, X.sum(1)].astype(np.float32),
    "integers": X.round().astype(np.int64),
    "float16": X.astype(np.float16),
    "bfloat16": torch.tensor(X).bfloat16(),
    "one column": X[:, :1],
    "data frame": pd.DataFrame(X, columns=["a", "b"]),
    "lists": X.tolist(),
    "reversed view": X[:, ::-1],
    "big endian": X.astype(">f8"),
}


@pytest.fixture(scope="module")
def model():
    return bnp.DPMixture().fit(X, seed=0)


@pytest.mark.parametrize("case", ORDINARY)
@pytest.mark.parametrize("seed", [0, 1])
def test_ordinary_data_gives_the_right_clusters(case, seed):
    fitted = bnp.DPMixture().fit(ORDINARY[case], seed=seed)
    assert ari(Y, fitted.predict(ORDINARY[case])) == 1
    assert fitted.log_prob(ORDINARY[case]).isfinite().all()


def test_two_repeated_points_are_two_clusters():
    x = np.repeat([[0.0, 1.0], [2.0, 5.0]], 100, 0)
    assert ari(np.repeat([0, 1], 100), bnp.DPMixture().fit(x, seed=0).predict(x)) == 1


@pytest.mark.parametrize("x", [X[:5], X[:1], X[:1, :1], np.ones((30, 3))])
def test_very_little_data_fits(x):
    fitted = bnp.DPMixture().fit(x, seed=0)
    assert float(fitted.counts.sum()) == pytest.approx(len(x))
    assert fitted.n_components <= len(np.unique(x, axis=0))
    assert fitted.log_prob(x).isfinite().all()


@pytest.mark.parametrize("discount", [0.0, 0.5])
def test_the_density_integrates_to_one_and_samples_follow_it(discount):
    fitted = bnp.DPMixture(alpha=5.0, discount=discount).fit(1000 * X[:30, :1], seed=0)
    angle = np.linspace(-np.pi / 2, np.pi / 2, 200_001)[1:-1]
    grid = 1e4 * np.tan(angle)
    density = fitted.log_prob(grid[:, None]).exp().numpy() * 1e4 / np.cos(angle) ** 2
    cdf = scipy.integrate.cumulative_trapezoid(density, angle, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-6)
    assert scipy.stats.kstest(fitted.sample(20_000, seed=0)[:, 0], lambda v: np.interp(v, grid, cdf)).pvalue > 1e-4


def test_results_have_the_documented_shapes_and_units(model):
    assert model(X).shape == (450, 3)
    torch.testing.assert_close(model(X).exp().sum(1), torch.ones(450).double())
    assert torch.equal(model.predict(X), model.predict_proba(X).argmax(1))
    assert model.log_prob(X.astype(np.float32)).dtype == torch.float32
    assert torch.equal(model.sample(4, seed=1), model.sample(4, seed=1))
    order = model.means[:, 0].argsort()
    np.testing.assert_allclose(model.means[order], [X[k == Y].mean(0) for k in range(3)], atol=0.01)
    np.testing.assert_allclose(model.covariances[order], [np.cov(X[k == Y].T) for k in range(3)], atol=0.05)
    np.testing.assert_allclose(model.weights, 1 / 3)


def test_partial_fit_learns_a_stream():
    streamed = bnp.DPMixture()
    for batch in np.split(X, 15):
        assert streamed.partial_fit(batch) is streamed
    assert (streamed.n_seen, ari(Y, streamed.predict(X))) == (450, 1)
    assert float(streamed.counts.sum()) == pytest.approx(450)


def test_a_tuple_is_batches_unless_it_is_rows_with_their_labels():
    x = torch.as_tensor(X)
    for data in (x.split(225), list(x.split(100)), (x, Y), [x, torch.as_tensor(Y)], (x, np.eye(3)[Y])):
        assert bnp.DPMixture().partial_fit(data).n_seen == 450


def spoiled(value):
    x = X[:20].copy()
    x[13, 1] = value
    return x


BAD = [
    ({"batch": spoiled(np.nan)}, "row 13, column 1 is NaN"),
    ({"batch": spoiled(-np.inf)}, "row 13, column 1 is infinite"),
    ({"batch": spoiled(1e200)}, "row 13, column 1 is 1e"),
    ({"batch": [X[:100], spoiled(np.nan)]}, "row 113, column 1 is NaN"),
    ({"batch": np.ones((4, 3))}, "3 columns, but the model's width is 2"),
    ({"batch": X[:0]}, "no rows"),
    ({"batch": X[0]}, r"shape \(rows, columns\)"),
    ({"batch": X + 1j}, "complex"),
    ({"batch": [[1.0, 2.0], [3.0]]}, "differ in length"),
    ({"batch": pd.DataFrame({"a": [1.0], "name": ["x"]})}, "column 'name'"),
    ({"batch": X[:3], "sample_weight": [1, -1, 1]}, "sample_weight of row 1 is -1"),
    ({"batch": X[:3], "sample_weight": [1, 1, np.nan]}, "sample_weight of row 2 is NaN"),
    ({"batch": X[:3], "sample_weight": [1, 1]}, "each of the 3 rows"),
]


@pytest.mark.parametrize(("arguments", "cause"), BAD)
def test_a_refused_batch_is_named_and_changes_nothing(model, arguments, cause):
    twin = bnp.DPMixture()
    twin.load_state_dict(model.state_dict())
    with pytest.raises(ValueError, match=cause):
        twin.partial_fit(**arguments)
    assert same_state(twin, model)


def test_a_fit_that_fails_midway_leaves_the_old_model(model):
    twin = bnp.DPMixture()
    twin.load_state_dict(model.state_dict())
    with pytest.raises(ValueError, match="row 9013, column 1 is NaN"):
        twin.fit(iter([*[X] * 20, spoiled(np.nan)]))
    with pytest.raises(ValueError, match="zero for every row"):
        twin.fit(X, sample_weight=np.zeros(450))
    assert same_state(twin, model)


@pytest.mark.parametrize(
    "use", [lambda m: m.predict(X), lambda m: m.sample(1), lambda m: m.means, lambda m: m.save("x")]
)
def test_an_unfitted_model_says_so(use):
    with pytest.raises(bnp.NotFittedError, match="not fitted"):
        use(bnp.DPMixture())


@pytest.mark.parametrize("settings", [{"alpha": 0}, {"discount": 1}, {"likelihood": "cauchy"}, {"inference": "em"}])
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        bnp.DPMixture(**settings)


def test_a_wider_frame_of_numbered_columns_is_refused():
    with pytest.raises(ValueError, match="3 columns"):
        bnp.DPMixture().fit(pd.DataFrame(X), seed=0).predict(pd.DataFrame(np.c_[X, X[:, 0]]))
