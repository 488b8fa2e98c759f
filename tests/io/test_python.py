"""DataFrames, texts and DataLoaders, as a model takes them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchbnp as bnp
from tests.helpers import blobs
from torchbnp.io import opening
from torchbnp.io.layout import Layout, merged

X, Y = blobs(20)
ROWS = torch.as_tensor(X)
FRAME = pd.DataFrame(X, columns=["u", "v"])


@pytest.fixture(scope="module")
def model():
    return bnp.DPMixture().fit(FRAME.assign(CustomerID=np.arange(60) * 3, name="x"), seed=0)


def test_named_columns_are_matched_everywhere(model, tmp_path):
    swapped, expected = FRAME.assign(extra=1.0)[["v", "extra", "u"]], model.log_prob(X)
    swapped.to_csv(tmp_path / "new.csv", index=False)
    model.save(tmp_path / "model.safetensors")
    twin = bnp.load(tmp_path / "model.safetensors")
    for data in (swapped, tmp_path / "new.csv", [swapped[:9], swapped[9:]], pa.table(swapped), pd.DataFrame(X)):
        torch.testing.assert_close(twin.log_prob(data), expected)
    plain = bnp.load(tmp_path / "model.safetensors").partial_fit(X)
    torch.testing.assert_close(twin.partial_fit(swapped).means, plain.means)
    for method in (twin.predict, twin.partial_fit):
        with pytest.raises(bnp.DataError, match="lacks the column 'v'"):
            method(FRAME.rename(columns={"v": "w"}))


def test_a_stream_of_frames_follows_its_first():
    model = bnp.DPMixture().fit(iter([FRAME[:30], FRAME[30:][["v", "u"]]]), seed=0)
    torch.testing.assert_close(model.means, bnp.DPMixture().fit(iter([X]), seed=0).means)


def test_a_frame_says_what_it_leaves_out_and_may_hold_vectors(model, caplog):
    for vectors in (list(X), list(ROWS), list(map(str, X.tolist()))):
        frame = pd.DataFrame({"n_tokens": Y, "embedding": vectors})
        torch.testing.assert_close(bnp.DPMixture().fit(frame, seed=0).means, model.means)
    assert "'n_tokens' is left out" in caplog.text


def test_a_model_without_names_takes_a_frame_of_its_width_as_it_is():
    model = bnp.DPMixture().fit(X, seed=0)
    torch.testing.assert_close(model.log_prob(pd.DataFrame(X, columns=["id", "target"])), model.log_prob(X))


def test_categorical_columns_reach_the_family_as_codes(monkeypatch):
    seen, choose = [], bnp.DPMixture._choose_family
    monkeypatch.setattr(bnp.DPMixture, "_choose_family", lambda self, s: seen.append(s) or choose(self, s))
    frame = FRAME.assign(size=pd.Categorical.from_codes(Y, ["small", "medium", "large"]))
    model = bnp.DPMixture().fit(frame, seed=0)
    assert (seen[-1].categories, seen[-1].x[:, 2].tolist()) == ((0, 0, 4), Y.tolist())
    assert model._checked(FRAME[:2].assign(size=["large", "huge"]))[:, 2].tolist() == [2, 3]
    with pytest.raises(bnp.DataError, match="'size' holds categories"):
        bnp.IBP().fit(frame)


def test_ranks_agree_on_columns_levels_and_words():
    first, second = Layout(["a", "k"], None, [None, ["y"]]), Layout(["k", "a"], None, [["x"], None])
    assert merged([Layout(), first, second]) == Layout(["a", "k"], None, [None, ["x", "y"]])
    assert merged([Layout(["b"], text="t"), Layout(["a"], text="t")]).names == ["a", "b"]
    with pytest.raises(bnp.DataError, match="'k', 'z' is on some ranks"):
        merged([first, Layout(["a", "z"])])


@pytest.mark.parametrize("target", [torch.as_tensor(Y), ROWS + 1, ROWS, torch.ones(60, 1)])
@pytest.mark.filterwarnings("ignore:the two tensors")
def test_a_pair_from_a_loader_is_one_batch(model, target):
    pair = next(iter(DataLoader(TensorDataset(ROWS, target), 60)))
    assert bnp.DPMixture().partial_fit(pair).n_seen == 60
    assert model.predict(pair).tolist() == model.predict(X).tolist()


@pytest.mark.parametrize(
    "sample",
    [
        lambda row: row.tolist(),
        lambda row: (row.tolist(), 1),
        lambda row: {"id": "a", "embedding": row.tolist(), "label": 1},
        lambda row: {"pixels": row, "input_ids": np.arange(5)},
    ],
)
def test_a_loader_is_never_transposed_and_may_yield_dicts(model, sample):
    samples = list(map(sample, X))
    for size in (2, 6):  # with 2 a batch is square
        torch.testing.assert_close(model.log_prob(DataLoader(samples, size)), model.log_prob(X))
    torch.testing.assert_close(model.log_prob(next(iter(DataLoader(samples, 6)))), model.log_prob(X[:6]))
    assert bnp.DPMixture().fit(DataLoader(samples, 6), seed=0).means.shape[1] == 2


def test_an_unclear_batch_says_what_to_do(model):
    with pytest.warns(UserWarning, match=r"torch\.stack\(batch, 1\)"):
        bnp.DPMixture().partial_fit(next(iter(DataLoader(X.tolist(), 6))))
    with pytest.raises(bnp.DataError, match=r"'query', 'passage'.*batch\[key\]"):
        model.predict({"query": ROWS, "passage": ROWS})


def test_weights_are_refused_with_a_shuffling_loader_unless_they_travel():
    weights = (Y == 0).astype(float)
    with pytest.raises(bnp.DataError, match="shuffles"):
        bnp.DPMixture().fit(DataLoader(ROWS, 16, shuffle=True), sample_weight=weights)
    samples = [{"x": row, "sample_weight": weight} for row, weight in zip(X, weights, strict=True)]
    for data, given in ((DataLoader(samples, 16, shuffle=True), None), (DataLoader(ROWS, 16), weights)):
        model = bnp.DPMixture().fit(data, sample_weight=given, seed=0)
        np.testing.assert_allclose(model.weights @ model.means, X[Y == 0].mean(0), atol=0.2)


def test_topics_take_texts_or_a_header_as_their_vocabulary():
    model = bnp.HDP().fit(["parcel late courier"] * 9 + ["login password locked"] * 9, seed=0)
    assert model.vocabulary == ["courier", "late", "locked", "login", "parcel", "password"]
    torch.testing.assert_close(
        model.transform(["Late parcel, unheard"]), model.transform(np.array([[0.0, 1, 0, 0, 1, 0]]))
    )
    assert model.fit(pd.DataFrame({"tea": [9, 8, 7], "class": [0, 1, 0], "pot": 2})).vocabulary == [
        "tea",
        "class",
        "pot",
    ]


@pytest.mark.parametrize(
    "wrap", [lambda frame: frame, lambda frame: (frame, np.zeros(len(frame))), lambda f: iter([f])]
)
def test_the_first_data_is_opened_once(wrap, monkeypatch):
    calls, open_frame = [], opening.open_frame
    monkeypatch.setattr(opening, "open_frame", lambda *args: calls.append(args) or open_frame(*args))
    assert bnp.DPMixture().partial_fit(wrap(FRAME)).n_seen == len(FRAME)
    assert len(calls) == 1
