import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

import torchbnp as bnp
from benchmarks.harness import running
from benchmarks.harness.running import here, labels
from tests.report.cases import HOSTILE, WORDS, hostile_file, table
from torchbnp.cli.commands import predict, train


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_text_stays_text_in_every_file(capsys):
    frame, options = hostile_file("rows.parquet")
    assert here(train, *options, "run_dir=out") == 0
    said = capsys.readouterr().out
    assert all(word in said for word in WORDS)
    for name, source in ("key", "key"), ("'=note\n", "=note\n"):
        assert labels("out/labels.csv", name) == ["'" * text.startswith("=") + text for text in frame[source]]
    assert list(map(float, labels("out/labels.csv", "noise"))) == frame.noise.tolist()
    for name in ("labels.csv", "clusters.csv"):
        with open(f"out/{name}", newline="", encoding="utf-8") as file:
            lines = list(csv.reader(file))
        assert len({len(line) for line in lines}) == 1
        assert not any(cell.startswith("=") for line in lines for cell in line)
    found = pd.read_csv("out/clusters.csv")
    assert found["size"].tolist() == np.bincount(list(map(int, labels("out/labels.csv")))).tolist()
    first = frame.iloc[int(found.example_rows[0].split(",")[0])]
    assert f"{first.key}: {first.body}" in found.examples[0]
    assert not any(text in Path("out/report.html").read_text() for text in HOSTILE[:2])
    shown = [line.split("\t") for line in Path("out/tensorboard/rows/metadata.tsv").read_text().splitlines()]
    assert shown[0] == ["cluster", "row", "id", "text"]
    assert len(shown) - 1 == len(np.loadtxt("out/tensorboard/rows/tensors.tsv")) == len(frame)
    assert all(line[3] == " ".join(frame.body[int(line[1])].split()) for line in shown[1:])
    assert here(predict, *options, "model_path=out", "output=new.parquet") == 0
    assert pd.read_parquet("new.parquet").key.tolist() == frame.key.tolist()


def test_two_ranks_write_their_own_shards_and_one_description():
    frame, y, texts = table()
    frame.assign(body=texts, label=y, mass=frame.mass.drop([0, 140])).to_csv("rows.csv", index=False)
    options = "data.path=rows.csv", "data.text_column=body", "data.bad_rows=skip", "data.keep_columns=body"
    Path("out/labels.parquet").mkdir(parents=True)
    Path("out/labels.parquet/part-00002.parquet").write_text("of an earlier run")
    running.train(".", *options, "labels_format=parquet", "run_dir=out", "overwrite=true", ranks=2)
    assert sorted(path.name for path in Path("out/labels.parquet").iterdir()) == [f"part-0000{n}.parquet" for n in "01"]
    found, model = pd.read_parquet("out/labels.parquet"), bnp.load("out/model.safetensors")
    assert found.body.tolist() == texts
    assert found.cluster.tolist() == np.where(frame.index.isin([0, 140]), -1, model.predict(frame)).tolist()
    kept, described = frame.drop([0, 140]), pd.read_csv("out/clusters.csv")
    rows = [", ".join(map(str, kept.index[own])) for own in model.describe(kept)["example_rows"].to_pylist()]
    assert described.example_rows.tolist() == rows
    assert running.summary("out")["ari"] == 1
    assert sorted(described.labels) == [f"{label} (100%)" for label in range(4)]


def test_documents_list_their_topics_and_arrays_carry_columns():
    rng = np.random.default_rng(0)
    counts = rng.poisson(20 * rng.dirichlet([0.3] * 3, 80).repeat(5, 1))
    np.savez("counts.npz", X=counts, year=2000 + np.arange(80))
    options = "data.path=counts.npz", "data.keep_columns=[year,0]", "topic_share=0.2"
    assert here(train, "model=hdp", *options, "run_dir=out") == 0
    found = pd.read_csv("out/labels.csv")
    assert list(found) == ["cluster", "cluster_id", "probability", "topics", "year", "column 0"]
    assert (found.year.tolist(), found["column 0"].tolist()) == (list(range(2000, 2080)), counts[:, 0].tolist())
    for line, shares in zip(found.topics, bnp.load("out/model.safetensors").transform(counts).tolist(), strict=True):
        listed = {int(topic): float(share) for topic, share in (item.split("=") for item in line.split())}
        assert listed == pytest.approx({at: share for at, share in enumerate(shares) if share >= 0.2}, abs=1e-3)


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("labels_format=xlsx", "csv or parquet"),
        ("topic_share=2", "from 0 to 1"),
        ("data.keep_columns=absent", "keep_columns=absent"),
        ("run_dir=.", "already holds a clusters.csv"),
    ],
)
def test_mistakes_are_refused_before_the_fit(argument, cause, capsys):
    table()[0].to_csv("clusters.csv", index=False)
    assert here(train, "data.path=clusters.csv", argument) == 1
    assert cause in capsys.readouterr().err
    assert len(pd.read_csv("clusters.csv")) == len(table()[0])


def test_steps_do_not_run_backward_after_a_restart():
    frame, _, texts = table()
    for passes in (6, 3):
        board = bnp.TensorBoard("board", sample=frame, texts=texts, purge_step=1)
        bnp.DPMixture().fit(frame, bnp.StreamingVI(passes=passes), seed=0, callbacks=[board])
    steps = [event.step for event in EventAccumulator("board").Reload().Tensors("model/components")]
    assert steps == list(range(1, 5))
    assert Path("board/rows/metadata.tsv").read_text().splitlines()[1].endswith(texts[0])
