"""Words in any script, and the HDP's topics of short texts."""

import numpy as np
import pyarrow as pa
import pytest
from sklearn.feature_extraction.text import CountVectorizer

import torchbnp as bnp
from tests.text.messages import THEMES, messages
from torchbnp.io import tokens
from torchbnp.io.documents import Counted, Texts


def words(text):
    found = tokens.tokenize([text])
    return found.terms.take(found.codes[tokens.are_words(found.terms)[found.codes]]).to_pylist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("My top-up didn’t work, it's Anna's 2nd try in 2024", ["top", "up", "work", "anna", "2nd", "try"]),
        ("L'eau qu'elle boit aujourd'hui", ["eau", "elle", "boit", "aujourd'hui"]),
        ("Gru\u0308ße, ÜBER\u00adweisung", ["grüße", "überweisung"]),
        ("बिजली नहीं आई।", ["बिजली", "नहीं", "आई"]),
        ("மின்சாரம் இல்லை", ["மின்சாரம்", "இல்லை"]),
        ("酒店房间没有空调，ｉＰｈｏｎｅ黑屏", ["酒店", "房间", "没有", "空调", "iphone", "黑屏"]),
        ("アプリの画面とパスワード", ["アプリ", "画面", "パスワード"]),
        (" \n 12 ... 🙂", []),
    ],
)
def test_words(text, expected):
    assert words(text) == expected


def test_tokens_keep_their_texts_and_their_order():
    found = tokens.tokenize(["b a. didn't", "", "a b a"])
    assert found.terms.take(found.codes).to_pylist() == ["b", "a", tokens.STOP, "didn't", "a", "b", "a"]
    assert found.rows.tolist() == [0, 0, 0, 0, 2, 2, 2]


def test_ties_are_the_mean_cosines_of_pairs():
    holds = (np.random.default_rng(0).random((30, 8)) < 0.4).astype(float)
    weighted = holds * np.log(31 / (holds.sum(0) + 1))
    directions = weighted / np.maximum(np.linalg.norm(weighted, axis=1, keepdims=True), 1e-9)
    expected = []
    for word in range(8):
        others = np.delete(directions, word, 1)
        cosines = np.where(np.eye(30), np.nan, others @ others.T)
        holders = holds[:, word] > 0
        expected.append(np.nanmean(cosines[holders][:, holders]) - np.nanmean(cosines))
    assert np.allclose(tokens._ties(tokens.csr_array(holds), np.arange(8)), expected)


@pytest.mark.parametrize(
    ("language", "empty"),
    [
        ("en", "today thanks didn"),
        ("de", "heute danke"),
        ("ru", "опять спасибо"),
        ("zh", "今天 谢谢"),
        ("hi", "आज फिर"),
    ],
)
def test_the_vocabulary_has_the_themes_and_no_fillers(language, empty):
    vocabulary = Counted(Texts("texts", {"text": messages(language)[0]}), None).schema.names
    assert set(THEMES[language]) <= set(vocabulary)
    assert not set(empty.split()) & set(vocabulary)


@pytest.mark.parametrize("language", ["de", "ru", "zh", "ja", "hi"])
def test_the_hdp_finds_the_themes_of_short_texts(language):
    texts, themes = messages(language, seed=1)
    model = bnp.HDP().fit(texts, seed=0)
    labels = model.predict(texts).numpy()
    # A theme may be divided by its wording, but topics should not mix themes.
    purity = sum(np.bincount(themes[labels == label]).max() for label in set(labels)) / len(texts)
    assert purity > 0.85 and 4 <= model.n_components <= 8
    assert set(THEMES[language]) <= {word for topic in model.top_words(5) for word in topic}


def test_a_model_of_an_earlier_release_counts_as_it_did(tmp_path):
    texts = ["didn't Anna's 酒店房间 बिजली", "the top-up 酒店 anna"] * 3
    model = bnp.HDP(vocabulary=["didn", "didn't", "酒店", "酒店房间", "anna", "जल"]).fit(texts, seed=0)
    assert model.report_view().read_rows(texts[:1]).to_dense().tolist() == [[0, 1, 1, 0, 1, 0]]
    state = model.state_dict()
    del state["extras.rules"]
    model.load_state_dict(state)
    expected = CountVectorizer(vocabulary=model.vocabulary).transform(texts).toarray()
    assert expected[0].tolist() == [1, 0, 0, 1, 1, 1]
    assert np.array_equal(model.report_view().read_rows(texts).to_dense(), expected)


def test_phrases_are_spaced_as_their_script_is():
    assert tokens.joined(["酒店", "的", "房间"]) == "酒店的房间"
    assert tokens.joined(["die", "größe"]) == "die größe"
    assert tokens.are_short(pa.array(["und", "的", "मेरा", "paket", "房间", "w1"])).tolist() == [True] * 3 + [False] * 3
