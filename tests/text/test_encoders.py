"""A mixture that learns from texts."""

import socket
import sys
import types
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

import torchbnp as bnp
from benchmarks.harness.ranks import on_ranks
from benchmarks.harness.running import here, labels, summary
from tests.helpers import ari
from tests.text.messages import messages
from torchbnp.cli import data_keys
from torchbnp.cli.commands import predict, train
from torchbnp.cli.settings import defaults
from torchbnp.distributed.group import Group
from torchbnp.io import encoders
from torchbnp.io.frames import open_frame
from torchbnp.io.tables import ReadOptions

TEXTS, THEMES = messages()
ASKED = ReadOptions(encoder="wordllama")


@pytest.fixture(scope="module")
def model():
    return bnp.DPMixture().fit(TEXTS, seed=0)


@pytest.fixture
def library(monkeypatch):
    """In place of sentence-transformers: counts of letters, with a record of what was loaded and embedded."""
    record = types.SimpleNamespace(loads=[], texts=[])

    class SentenceTransformer:
        def __init__(self, name, local_files_only, trust_remote_code):
            assert not trust_remote_code
            record.loads.append((name, local_files_only))
            self.letters = "abcdefghijklmnopqrstuvwxyz"[:: -1 if name == "other" else 1]

        def encode(self, texts, show_progress_bar):
            record.texts += texts
            return np.array([[text.count(letter) for letter in self.letters] for text in texts])

    monkeypatch.setitem(sys.modules, "sentence_transformers", types.SimpleNamespace(**locals()))
    yield record
    encoders._place_for.cache_clear()


def test_texts_give_their_themes_and_the_model_remembers_how(model, tmp_path):
    assert ari(THEMES, model.cut(4).predict(TEXTS)) > 0.9
    model.save(tmp_path / "model.safetensors")
    again = bnp.load(tmp_path / "model.safetensors")
    new = ["My parcel is still missing", "Forgotten password"]
    expected = model.predict([TEXTS[list(THEMES).index(theme)] for theme in (0, 1)])
    for form in (
        new,
        tuple(new),
        np.array(new),
        pd.Series(new),
        pa.array(new),
        pd.DataFrame({"text": new}),
        iter([new[:1], new[1:]]),
    ):
        assert torch.equal(again.predict(form), expected)
    assert again.partial_fit(messages(seed=1)[0]).n_seen == 480
    assert again.predict([None, "", "cut \ud83d"]).shape == again.novelty(["a", "b", "c"]).shape == (3,)


def test_the_default_encoder_opens_no_connection_and_imports_no_loader(monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    encoder = encoders._WordLlama()
    vectors = encoder.embed(["the parcel is late", "my package is delayed", "wrong password", "The parcel is late "])
    assert "wordllama" not in sys.modules
    assert vectors[0] @ vectors[1] > vectors[0] @ vectors[2] + 0.2
    assert np.allclose(vectors[0], vectors[3]) and np.allclose(np.linalg.norm(vectors, axis=1), 1)


@pytest.mark.parametrize("language", ["de", "ru", "zh", "hi"])
def test_another_language_gets_a_warning(language):
    with pytest.warns(UserWarning, match="do not look like English"):
        open_frame(messages(language)[0], ASKED)


def test_english_without_sentences_gets_none():
    with warnings.catch_warnings(action="error"):
        open_frame(["red running shoes", "leather office chair", "steel water bottle"] * 9, ASKED)


def test_texts_are_embedded_once_and_loading_fetches_nothing(library, tmp_path):
    loader = torch.utils.data.DataLoader(TEXTS, batch_size=100)
    model = bnp.DPMixture(encoder="letters").fit(loader, seed=0)
    assert set(model.describe(loader)["examples"][0].as_py()) < set(TEXTS)
    assert library.texts[1:] == TEXTS and library.loads == [("letters", False)]
    model.save(tmp_path / "model.safetensors")
    encoders._place_for.cache_clear()
    again = bnp.load(tmp_path / "model.safetensors")
    assert again.encoder == "letters" and len(library.loads) == 1
    again.predict(TEXTS[:2])
    assert library.loads[1] == ("letters", True)
    again.encoder = "other"
    with pytest.raises(bnp.DataError, match="not the one that the model was fitted with"):
        again.predict(TEXTS[:2])


@pytest.mark.parametrize(
    ("data", "cause"), [([__file__] * 2, "list of files"), (["1.5", "2"], "without a letter"), (["", " "], "blank")]
)
def test_strings_that_are_no_texts_are_refused(data, cause):
    with pytest.raises(bnp.DataError, match=cause):
        bnp.DPMixture().fit(data)


def test_a_model_of_vectors_takes_no_texts():
    model = bnp.DPMixture().fit(encoders.load("wordllama").embed(TEXTS[:40]), seed=0)
    with pytest.raises(bnp.DataError, match="fitted to numbers"):
        model.predict(TEXTS[:2])


@pytest.mark.parametrize(
    ("beside", "options", "learned"),
    [
        ({"channel": ["chat", "email"] * 20}, {}, None),
        ({"solved": ["yes", "no"] * 20}, {}, None),
        ({"subject": ["a short subject line", "another subject line"] * 20}, {}, None),
        ({"stars": range(40)}, {}, ["stars"]),
        ({"stars": range(40)}, {"text_column": "body"}, ["stars"]),
        ({"stars": range(40)}, {"columns": ["body"]}, None),
        ({"stars": range(40)}, {"ignore": ["stars"]}, None),
        ({"vector": list(np.eye(40))}, {}, ["vector"]),
    ],
)
def test_what_is_learned_from_beside_prose(beside, options, learned):
    schema = open_frame(
        pd.DataFrame({**beside, "body": TEXTS[:40]}), ReadOptions(**options, encoder="wordllama")
    ).schema
    assert schema.sources == learned and schema.roles["text"] == "body"
    assert (schema.signature is None) == bool(learned)
    assert repr((learned or ["body"])[0]) in schema.notes[-1]


def test_a_txt_file_is_texts_unless_it_has_numbers(tmp_path):
    (tmp_path / "lines.txt").write_text("\n".join(TEXTS[:30]))
    pd.DataFrame({"body": TEXTS[:30], "stars": range(30)}).to_csv(tmp_path / "table.txt", index=False)
    widths = [bnp.DPMixture().fit(tmp_path / name, seed=0).means.shape[1] for name in ("lines.txt", "table.txt")]
    assert widths == [encoders.load("wordllama").width, 1]


@pytest.mark.filterwarnings("error:the texts do not look")
def test_the_commands_need_no_option(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"day": "2025-03-01", "message": TEXTS}).to_csv("messages.csv", index=False)
    pd.DataFrame({"message": TEXTS[:3]}).to_csv("new.csv", index=False)
    assert here(train, "data.path=messages.csv", "run_dir=run", "seed=0") == 0
    assert summary("run")["data"]["text_column"] == "message"
    names = labels("run/clusters.csv", "name")
    assert all(names) and len(set(names)) == len(names) and any("password" in name for name in names)
    assert here(predict, "model_path=run", "data.path=new.csv", "output=out.csv") == 0
    assert labels("out.csv") == labels("run/labels.csv")[:3]
    assert here(train, "model_path=run", "data.path=new.csv", "run_dir=next") == 0
    assert labels("next/clusters.csv", "name")[: len(names)] == names  # three rows rename nothing


def _embed_a_share(rank, group, path):
    encoder = encoders.load("wordllama")
    encoder.block_rows = 50
    config = {**defaults("data/file"), "path": path}
    rows = data_keys.open_files(config, ASKED, Group(group)).table.read()
    return sum(map(len, encoder._remembered.values())), rows.numpy()


@pytest.mark.soak
def test_ranks_share_the_embedding(tmp_path):
    pd.DataFrame({"message": TEXTS}).to_csv(tmp_path / "messages.csv", index=False)
    results = on_ranks(2, _embed_a_share, str(tmp_path / "messages.csv"))
    assert [count for count, _ in results] == [140, 100]
    assert all(np.allclose(rows, encoders.load("wordllama").embed(TEXTS), atol=1e-6) for _, rows in results)
