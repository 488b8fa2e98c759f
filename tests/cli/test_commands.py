import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbnp as bnp
from benchmarks.harness.running import here, labels, summary
from tests.helpers import ari, blobs, embeddings
from tests.models.test_hdp import corpus
from torchbnp.cli.commands import predict, train
from torchbnp.inference.algorithms import ALGORITHMS

X, Y = blobs(40)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)


def test_ids_come_back_as_text_and_predict_goes_by_column_name():
    ids, kinds = ["=1+1", "@x", "-5", "007", *map("r{}".format, range(116))], np.where(np.arange(120) % 7, Y, 0)
    frame = pd.DataFrame({"key": ids, "u": X[:, 0], "v": X[:, 1], "kind": kinds})
    frame.to_csv("rows.csv", index=False)
    assert here(train, "data.path=rows.csv", "data.id_column=key", "data.label_column=kind", "run_dir=out") == 0
    assert labels("out/labels.csv", "key")[:5] == ["'=1+1", "'@x", "-5", "007", "r0"]
    found = labels("out/labels.csv")
    assert summary("out")["ari"] == pytest.approx(adjusted_rand_score(kinds, found))
    assert summary("out")["nmi"] == pytest.approx(normalized_mutual_info_score(kinds, found))
    assert "rows by cluster" in open("out/tensorboard/projector_config.pbtxt").read()  # noqa: SIM115
    frame[["v", "kind", "u"]].to_csv("new.csv", index=False)
    assert here(predict, "model_path=out", "data.path=new.csv") == 0
    assert labels("predictions.csv") == found
    model = bnp.load("out/model.safetensors")
    for column, expected in (("log_density", model.log_prob(X)), ("probability", model.predict_proba(X).amax(1))):
        np.testing.assert_allclose(np.array(labels("predictions.csv", column), float), expected, rtol=1e-6)
    assert here(predict, "model_path=out", "data.path=new.csv") == 1


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_config_builds_its_algorithm_with_its_defaults(name):
    from hydra import compose, initialize_config_dir

    from torchbnp.cli.building import build_inference
    from torchbnp.cli.bundled import bundled

    with initialize_config_dir(str(bundled("configs")), version_base="1.3"):
        config = compose("train", [f"inference={name}"]).inference
    assert build_inference(config) == ALGORITHMS[name]()
    assert set(config) - {"name"} == set(vars(ALGORITHMS[name]()))


def test_the_other_models_write_their_own_views():
    np.save("images.npy", bnp.datasets.cambridge(300)[0])
    assert here(train, "model=ibp", "data.path=images.npy", "data.image_shape=[6,6]", "run_dir=ibp") == 0
    assert summary("ibp")["n_components"] == 4
    assert EventAccumulator("ibp/tensorboard").Reload().Tags()["images"] == ["model/images"]
    scipy.sparse.save_npz("counts.npz", corpus(0.1))
    with open("words.txt", "w") as file:
        file.writelines(f"$w{at}_\n" for at in range(110))
    assert here(train, "model=hdp", "data.path=counts.npz", "model.vocabulary=words.txt", "run_dir=hdp") == 0
    assert summary("hdp")["top_words"][0][0].startswith("$w")
    assert EventAccumulator("hdp/tensorboard").Reload().Tags()["tensors"] == ["model/top_words/text_summary"]
    pd.DataFrame(X).assign(site=np.arange(120) % 4).to_csv("sites.csv", index=False)
    sampler = "inference=hybrid", "inference.sweeps=6", "inference.keep_draws=true"
    assert here(train, "model=hdp", "data.path=sites.csv", "data.group_column=site", *sampler, "run_dir=sites") == 0
    assert ari(Y, labels("sites/labels.csv")) > 0.95
    assert len(labels("sites/trace.csv", "log_joint")) == 6


def test_multirun_gives_each_job_a_folder():
    assert here(train, "--multirun", "data.path=x.npy", "model=dp,pitman_yor", "run_dir=sweep") == 0
    assert [bnp.load(f"sweep/{job}/model.safetensors").discount for job in (0, 1)] == [0, 0.25]


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("data.path=absent.npy", "absent.npy: no such file"),
        ("inference.pases=1", "pases"),
        ("inference=gibbs", "inference/gibbs"),
        ("model.alpha=-1", "alpha must be"),
        ("inference.passes=many", "passes must be"),
        ("data.image_shape=[3,3]", "image_shape"),
        ("resume=true", "needs run_dir"),
    ],
)
def test_a_mistake_gets_one_message(argument, cause, capsys):
    assert here(train, "data.path=x.npy", argument) == 1
    message = capsys.readouterr().err
    assert cause in message
    assert "Traceback" not in message


def test_results_are_never_overwritten_or_resumed_on_something_else(capsys):
    run = "data.path=x.npy", "run_dir=out"
    assert here(train, *run) == 0
    for extra, cause in [((), "already holds"), (("resume=true", "model.alpha=2"), "model.alpha was 1.0 and is now 2")]:
        assert here(train, *run, *extra) == 1
        assert cause in capsys.readouterr().err
    assert here(train, *run, "resume=true") == 0
    np.save("x.npy", X[1:])
    assert here(train, *run, "resume=true") == 1
    assert "the data is not the same" in capsys.readouterr().err
    assert here(train, *run, "overwrite=true") == 0
    assert summary("out")["n_seen"] == 119


def test_shell_completion_can_be_installed(capsys):
    assert here(train, "-sc", "install=bash") == 0
    assert "complete " in capsys.readouterr().out


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet", "rows.npz"])
def test_only_labelled_rows_are_scored(name):
    frame = pd.DataFrame({"u": X[:, 0], "v": X[:, 1], "label": np.where(np.arange(120) < 20, Y, np.nan)})
    frame.to_csv("rows.csv", index=False)
    frame.to_parquet("rows.parquet")
    np.savez("rows.npz", X=X, label=frame.label)
    assert here(train, f"data.path={name}", "data.label_column=label", "run_dir=out") == 0
    assert [summary("out")[key] for key in ("ari", "n_labelled")] == [1, 20]
    assert all(text.endswith("(100%)") for text in labels("out/clusters.csv", "labels"))


def test_the_cosine_metric_novelty_and_stability():
    x, y = embeddings([100] * 4, 64, 0.7)
    rng = np.random.default_rng(1)
    x[:3] = rng.normal(size=(3, 64))
    x *= rng.lognormal(0, 1, (400, 1))
    np.save("x.npy", x)
    assert here(train, "data.path=x.npy", "model.metric=cosine", "run_dir=out") == 0
    model = bnp.load("out/model.safetensors")
    found = pd.read_csv("out/labels.csv")
    assert model.metric == "cosine"
    assert ari(y[3:], found.cluster[3:]) == 1
    assert list(found)[-3:] == ["outlier", "novelty", "name"]
    np.testing.assert_allclose(found.novelty, model.novelty(x), atol=1e-6)
    stability = pd.read_csv("out/clusters.csv").stability
    np.testing.assert_allclose(stability, model.describe(x)["stability"], rtol=1e-5)
    assert stability.min() > 0.8
    page = json.loads(re.search(r'application/json">(.*?)</script>', Path("out/report.html").read_text())[1])
    ranked = found.query("outlier == 1").sort_values(["novelty", "log_density"], ascending=[False, True])
    assert page["outliers"]["row"] == ranked.index.tolist()
    assert {0, 1, 2} <= set(ranked.index)
