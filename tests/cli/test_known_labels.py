"""``data.known_labels``."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.harness import running
from benchmarks.harness.running import here, summary
from tests.helpers import blobs
from torchbnp.cli.commands import train

X, Y = blobs(100, clusters=4)
CLASSES = Y // 2  # each is two blobs
KNOWN = np.where(np.arange(400) % 8, np.nan, CLASSES)
KNOWN[1] = -1
KNOWN[392] = 1 - KNOWN[392]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchbnp.cli.outputs.write_figure", lambda figure, path: None)
    columns = {"id": [f"r{row}" for row in range(400)], "u": X[:, 0], "v": X[:, 1], "label": KNOWN, "blank": ""}
    pd.DataFrame(columns).to_csv("rows.csv", index=False)


def assert_steered():
    assert summary("out")["n_seen"] == 400
    assert (pd.read_csv("out/labels.csv")["name"] == CLASSES).mean() > 0.99
    doubtful = pd.read_csv("out/doubtful_labels.csv")[["row", "id", "suggested"]]
    assert doubtful.to_numpy().tolist() == [[392, "r392", CLASSES[392]]]


def test_labels_that_come_later_name_the_clusters_and_count_no_row_twice():
    assert here(train, "data.path=rows.csv", "run_dir=first") == 0
    assert here(train, "data.path=rows.csv", "model_path=first", "data.known_labels=label", "run_dir=out") == 0
    assert_steered()


@pytest.mark.soak
def test_labels_on_two_ranks(tmp_path):
    running.train(tmp_path, "data.path=rows.csv", "data.known_labels=label", "run_dir=out", ranks=2)
    assert_steered()


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["data.known_labels=blank"], "is all blank"), (["data.known_labels=label", "model=ibp"], "is for mixtures")],
)
def test_labels_that_cannot_serve_are_refused_before_the_fit(options, cause, capsys, tmp_path):
    assert here(train, "data.path=rows.csv", "run_dir=out", *options) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
