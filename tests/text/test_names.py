"""The names of clusters."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import torchbnp as bnp
from tests.text.messages import THEMES, messages
from torchbnp.report import description, phrases
from torchbnp.report.gathering import Gathered


def rows_for(themes):
    """Rows that cluster by theme, whatever the language."""
    return 30.0 * np.eye(4)[themes] + np.random.default_rng(0).normal(size=(len(themes), 4))


@pytest.fixture(scope="module")
def model():
    return bnp.DPMixture().fit(rows_for(messages()[1]), seed=0).cut(4)


def by_theme(model, table):
    return table.take(model.predict(rows_for(np.arange(4))).numpy()).to_pydict()


@pytest.mark.parametrize(
    ("language", "empty"),
    [
        ("en", "the today didn"),
        ("de", "die das ist heute"),
        ("ru", "не опять"),
        ("zh", "的 谢谢"),
        ("ja", "今日"),
        ("hi", "है आज"),
    ],
)
def test_names_and_keywords_in_any_language(model, language, empty):
    texts, themes = messages(language)
    found = by_theme(model, model.describe(rows_for(themes), texts))
    for word, name, keywords in zip(THEMES[language], found["name"], found["keywords"], strict=True):
        assert word in name and len(name.split()) <= 5
        assert word in keywords[:2] and not set(empty.split()) & set(keywords)


def test_a_name_is_a_phrase_that_tells_a_cluster_from_its_neighbors(model):
    themes = np.arange(120) % 4
    phrases = ["top up failed", "top up limit", "card not working", "card didn't arrive"]
    texts = [f"Hi, my {phrases[theme]}, order {row}" for row, theme in enumerate(themes)]
    assert by_theme(model, model.describe(rows_for(themes), texts))["name"] == phrases


def test_clusters_of_the_same_texts_have_distinct_names(model):
    themes = np.arange(40) % 4
    names = model.describe(rows_for(themes), [["late parcel", "wrong fee"][theme // 2] for theme in themes])["name"]
    assert names.null_count == 0 and len(names.unique()) == 4


def test_without_words_there_is_no_name(model):
    x = rows_for(np.arange(8) % 4)
    assert model.describe(x)["name"].null_count == model.describe(x, ["", "12"] * 4)["name"].null_count == 4


def test_the_users_names_win_and_then_the_namers(model):
    texts, themes = messages()
    x = rows_for(themes)
    ids = model.cluster_ids[model.predict(rows_for(np.arange(4)))].tolist()
    named = copy.deepcopy(model).rename_cluster(ids[0], "Delivery")
    calls = []

    def namer(keywords, examples):
        calls.append(keywords[0])
        assert examples and set(examples) <= set(texts)
        return None if keywords[0] == "app" else " delivery "

    names = by_theme(named, named.describe(x, texts, ids=range(240), namer=namer))["name"]
    assert names[0] == "Delivery" and sorted(names[1:3]) == ["delivery (2)", "delivery (3)"] and "app" in names[3]
    assert len(calls) == 3 and named.cluster_names.count(None) == 3
    assert "delivery (3)" in named.report(x, texts, namer=namer).html and len(calls) == 6
    with pytest.raises(ValueError, match="namer must return a string"):
        named.describe(x, texts, namer=lambda keywords, examples: keywords)


def test_prose_beside_numbers_names_the_clusters_unasked(model, tmp_path):
    texts, themes = messages()
    frame = pd.DataFrame(rows_for(themes)).assign(body=texts)
    frame.to_csv(tmp_path / "rows.csv", index=False)
    expected = model.describe(rows_for(themes), texts)["name"]
    for data in (frame, tmp_path / "rows.csv", [frame[:100], frame[100:]]):
        assert model.describe(data)["name"] == expected


def test_the_sample_is_bounded_and_the_same_on_any_number_of_ranks(model, monkeypatch):
    monkeypatch.setattr(phrases, "_MOST_TEXTS", 60)
    texts, themes = messages(n=600)
    x = torch.as_tensor(rows_for(themes))

    def gathered(rows):
        found = Gathered(model)
        found.add(x[rows], model.assign(x[rows]), np.arange(len(texts[rows])), {"text": texts[rows]})
        return found

    whole = gathered(slice(None))
    joined = gathered(slice(250, None))
    joined._absorb(gathered(slice(250))._message(), 350)
    assert sorted(whole.texts.kept.rows.texts) == sorted(joined.texts.kept.rows.texts)
    assert len(whole.texts.kept.keys) <= 60
    assert description.describe_level(whole, 4).table["name"] == description.describe_level(joined, 4).table["name"]
