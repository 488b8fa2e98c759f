"""What people type, and what the commands say of their files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import torchbnp as bnp
from benchmarks.harness import running
from benchmarks.harness.running import here, labels, summary
from tests.cli.test_failures import interrupt
from tests.helpers import ari, blobs
from torchbnp.cli import descriptions
from torchbnp.cli.commands import predict, train
from torchbnp.cli.descriptions import write as write_descriptions
from torchbnp.io.tables import ArrayTable

X, Y = blobs(20)
FRAME = pd.DataFrame({"id": [f"r{at}" for at in range(60)], "u": X[:, 0], "v": X[:, 1]})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(descriptions, "write", lambda *arguments: descriptions.Written([], {}))  # the slowest part
    FRAME.to_csv("rows.csv", index=False)


def test_a_run_says_what_it_learns_from_and_skipped_rows_keep_their_lines(capsys):
    bad = [0, 17, 18, 59]
    frame = FRAME.assign(u=FRAME.u.drop(bad), **{"größe (cm)": 1.5, "note": "x"})
    frame.to_csv("gaps.csv", index=False)
    FRAME[["v", "u"]].to_csv("test.csv", index=False)
    options = "data.path=gaps.csv", "data.bad_rows=skip"
    assert here(train, *options, "data.ignore=größe (cm)", "data.test_path=test.csv", "run_dir=out") == 0
    said, data = capsys.readouterr(), summary("out")["data"]
    assert "56 rows of gaps.csv: 2 columns, from 'u', 'v'" in said.out
    assert "skipped 4 bad rows, given cluster -1: 0, 17, 18, 59" in said.err
    assert (data["columns"], data["skipped_rows"]) == (["u", "v"], bad)
    assert list(data["left_out"]) == ["id", "größe (cm)", "note"]
    assert labels("out/labels.csv", "id") == FRAME.id.tolist()
    model = bnp.load("out/model.safetensors")
    expected = np.where(frame.u.isna(), -1, model.predict(X))
    assert list(map(int, labels("out/labels.csv"))) == expected.tolist()
    assert summary("out")["held_out_log_density"] == pytest.approx(float(model.log_prob(X).mean()))
    assert here(predict, "model_path=out", *options) == 0
    assert Path("predictions.csv").read_text() == Path("out/labels.csv").read_text()


@pytest.mark.parametrize("every", [10, 1])
def test_a_table_with_gaps_and_categories_runs_to_its_picture(every, monkeypatch):
    monkeypatch.setattr(descriptions, "write", write_descriptions)
    frame = FRAME.assign(site=np.array(["north", "south", "west"])[Y], w=X.sum(1) + np.sin(np.arange(60)))
    frame.loc[:: 2 * every, "site"], frame.loc[1 :: 2 * every, "w"] = None, None
    frame.to_csv("gaps.csv", index=False)
    options = "data.path=gaps.csv", "data.categorical=site", "model.missing=marginalize"
    assert here(train, *options, "run_dir=out") == 0
    assert summary("out")["data"]["categorical"] == {"site": ["north", "south", "west"]}
    assert ari(Y, labels("out/labels.csv")) > 0.9
    assert here(predict, "model_path=out", "data.path=gaps.csv") == 0
    assert labels("predictions.csv") == labels("out/labels.csv")


def test_text_goes_to_topics_and_new_text_is_labelled():
    rng, words = np.random.default_rng(0), [["parcel", "late", "courier"], ["login", "password", "locked"]]
    texts = [" the ".join(rng.choice(words[at % 2], 20)) for at in range(60)]
    pd.DataFrame({"review": texts, "stars": Y}).to_csv("reviews.csv", index=False)
    assert here(train, "model=hdp", "data.path=reviews.csv", "data.text_column=review", "run_dir=out") == 0
    assert {word for topic in summary("out")["top_words"] for word in topic} == {*words[0], *words[1]}
    Path("new").mkdir()
    for at in range(2):
        Path(f"new/{at}.txt").write_text(texts[at] + " unheard")
    for path, rows in (("new", 2), ("reviews.csv", 60)):
        assert here(predict, "model_path=out", f"data.path={path}", "overwrite=true") == 0
        assert labels("predictions.csv") == labels("out/labels.csv")[:rows]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["+data.pth=x"], "did you mean data.path?"),
        (["data.pth=é"], "did you mean data.path?"),
        (["+path=x"], "did you mean data.path?"),
        (["++rundir=x"], "did you mean run_dir?"),
        (["+model.alfa=2"], "did you mean alpha?"),
        (["+model.prior.kapa=2"], "did you mean kappa?"),
        (["rows.npy"], "write data.path=rows.npy"),
        (["inference=sampler"], "split_merge"),
        (["data.bad_rows=drop"], "error or skip"),
        (["--config-dir", ".", "--config-name", "bare"], "defaults: [train, _self_]"),
    ],
)
def test_a_wrong_key_gets_the_nearest_one(arguments, cause, capsys):
    Path("bare.yaml").write_text("data:\n  path: rows.csv\n")
    assert here(train, *arguments) == 1
    assert cause in capsys.readouterr().err


def test_a_config_of_ones_own_may_have_keys_that_it_uses():
    Path("own.yaml").write_text("defaults: [train, _self_]\nstem: rows\ndata:\n  path: ~/${stem}.csv\n  columns: u\n")
    assert here(train, "--config-dir", ".", "--config-name", "own", "run_dir=007") == 0
    assert summary("007")["data"]["columns"] == ["u"]


def test_odd_paths_work_and_a_sweep_outlives_a_failed_job(capsys):
    Path("l'été [1], a").mkdir()
    shutil.copy("rows.csv", "l'été [1], a")
    Path("été [2]").mkdir()
    shutil.copy("rows.csv", "été [2]")
    assert here(train, "-m", "data.path=absent.csv,~/l'été [1], a,été [2]/*.csv,été [2]\\", "run_dir=~/à, [b]") == 1
    said = capsys.readouterr()
    assert "job 0 (data.path='absent.csv'" in said.err
    assert "1 of the sweep's jobs failed" in said.err
    assert [summary(f"à, [b]/{job}")["n_seen"] for job in (1, 2, 3)] == [60] * 3
    assert "data.path='été [2]/*.csv'" in summary("à, [b]/2")["overrides"]
    assert here(predict, "model_path=~/à, [b]/1\\", "data.path=l'été [1], a\\", "output=~/é [1].csv") == 0
    assert len(labels("é [1].csv")) == 60


def test_a_run_that_the_first_release_stopped_resumes_under_keys_that_came_later(monkeypatch, capsys):
    shutil.copytree(Path(__file__).parent / "stopped", "out")
    run = "data.path=out/rows.npz", "run_dir=out", "inference.batch_size=20", "resume=true"
    assert 0 < bnp.load("out/checkpoint.safetensors").n_seen < 120
    assert here(train, *run, "model.missing=marginalize") == 1
    assert "model.missing was error and is now marginalize" in capsys.readouterr().err
    assert here(train, *run) == 0
    assert summary("out")["n_seen"] == 120
    assert ari(np.load("out/rows.npz")["y"], labels("out/labels.csv")) == 1


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("topics", ["model=hdp", "inference.batch_size=20"]),
        ("chain", ["inference=hybrid", "inference.sweeps=12"]),
        ("wide", ["inference.batch_size=20"]),
    ],
)
def test_its_runs_resume_although_the_defaults_have_changed(name, options):
    shutil.copytree(Path(__file__).parent / f"stopped_{name}", "out")
    before = bnp.load("out/checkpoint.safetensors")
    assert here(train, "data.path=out/rows.npz", "run_dir=out", "resume=true", *options) == 0
    after = bnp.load("out/model.safetensors")
    assert (after.n_seen, type(after.likelihood), after.alpha) == (60, type(before.likelihood), 1)
    assert ari(np.load("out/rows.npz")["y"], labels("out/labels.csv")) > 0.9


@pytest.mark.soak
def test_ranks_with_their_own_files_share_codes_and_keep_skipped_lines(tmp_path):
    FRAME.assign(kind="a", u=FRAME.u.drop(59)).to_csv("part0.csv", index=False)
    FRAME.assign(kind="b")[["kind", "v", "u", "id"]].to_csv("part1.csv", index=False)
    options = "data.path=part{rank}.csv", "data.categorical=kind", "data.bad_rows=skip", "run_dir=out"
    running.train(tmp_path, *options, ranks=2)
    model, found = bnp.load("out/model.safetensors"), list(map(int, labels("out/labels.csv")))
    assert model._layout.levels == [None, None, ["a", "b"]]
    assert (len(found), found[59]) == (120, -1)
    assert found[60:] == model.predict(np.c_[X, np.ones(60)]).tolist()


@pytest.mark.soak
def test_ranks_that_share_a_large_file_fingerprint_it_as_one_process_does(tmp_path):
    x = np.random.default_rng(0).standard_normal((2**16 + 10, 2**9), np.float32)
    pq.write_table(pa.table({"v": pa.FixedSizeListArray.from_arrays(x.ravel(), 2**9)}), "a.parquet", 8192)
    running.train(
        tmp_path,
        "data.path=a.parquet",
        "model.likelihood=isotropic_gaussian",
        "inference.passes=1",
        "run_dir=out",
        ranks=2,
    )
    assert json.loads(Path("out/run.json").read_text())["data"] == [ArrayTable("x", x).fingerprint()]
    assert len(labels("out/labels.csv")) == len(x)


@pytest.mark.parametrize("stage", ["first_pass", "later_pass"])
@pytest.mark.parametrize("name", ["narrow", "wide"])
def test_a_run_that_the_second_release_stopped_goes_on_from_its_checkpoint(name, stage, monkeypatch):
    folder = Path(__file__).parent / "stopped_2"
    shutil.copytree(folder / f"{name}_{stage}", "out")
    before = bnp.load("out/checkpoint.safetensors")
    history = []
    monkeypatch.setattr(bnp.TensorBoard, "on_step", lambda self, model, progress: history.append(progress))
    options = "inference.batch_size=20", "inference.passes=4", "seed=0", "run_dir=out", "resume=true"
    assert here(train, f"data.path={folder / name}.npz", *options) == 0
    after = bnp.load("out/model.safetensors")
    assert (before.n_seen == 240) == (stage == "later_pass")
    assert history[0].rows > before.n_seen
    assert (after.n_seen, type(after.likelihood)) == (240, type(before.likelihood))
    assert ari(np.load(folder / f"{name}.npz")["y"], labels("out/labels.csv")) > 0.95


def test_categories_are_found_on_request_and_dates_count_when_named(capsys):
    joined = pd.Timestamp("2020-01-01") + pd.to_timedelta(400 * Y + np.arange(60), "D")
    FRAME.assign(plan=np.array(["free", "pro", "team"])[Y], joined=joined).to_csv("customers.csv", index=False)
    assert here(train, "data.path=customers.csv", "data.categorical=auto", "run_dir=auto") == 0
    assert summary("auto")["data"]["columns"] == ["u", "v", "plan"]
    assert capsys.readouterr().err.count("note:") == 1
    assert here(train, "data.path=customers.csv", "data.columns=[u,joined]", "run_dir=dates") == 0
    assert summary("dates")["data"]["columns"] == ["u", "joined"]


def test_a_stopped_run_goes_on_reading_its_file_as_its_release_did(monkeypatch):
    FRAME.assign(member=np.where(Y, "yes", "no")).to_csv("members.csv", index=False)
    run = "data.path=members.csv", "inference.batch_size=10", "checkpoint_seconds=0", "run_dir=out"
    with monkeypatch.context() as patch:
        patch.setattr("torchbnp.cli.training.earlier_rules", lambda *arguments: 2)
        interrupt(monkeypatch, run, 2)
    identity = json.loads(Path("out/run.json").read_text())
    for key in ("rules", "model_path", "names_path"):
        del identity[key]
    Path("out/run.json").write_text(json.dumps(identity))
    assert here(train, *run, "resume=true") == 0
    assert summary("out")["data"]["columns"] == ["u", "v"]
    assert here(train, *run, "overwrite=true") == 0
    assert summary("out")["data"]["columns"] == ["u", "v", "member"]
