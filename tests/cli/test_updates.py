"""Going on from a saved model."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbnp as bnp
from benchmarks.harness import running
from benchmarks.harness.running import here, labels, summary
from tests.cli.test_failures import interrupt
from tests.helpers import ari, same_state
from tests.models.test_hdp import corpus
from torchbnp.cli.commands import predict, train

WORDS = np.array(["apple", "boat", "cloud", "drum"])
ROLES = "data.text_column=body", "data.time_column=day", "progress=false"
UPDATE = "model_path=old", "data.path=new.csv", "run_dir=new", *ROLES


def rows(counts, day, seed):
    rng = np.random.default_rng(seed)
    kind = rng.permutation(np.repeat(np.arange(4), counts))
    x = 30 * np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[kind] + rng.normal(size=(len(kind), 2))
    return pd.DataFrame({"u": x[:, 0], "v": x[:, 1], "body": WORDS[kind], "day": day})


OLD = rows([200, 200, 200, 0], "2025-03-03", 0)
NEW = rows([120, 0, 60, 40], "2025-03-05", 1)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    OLD.to_csv(folder / "old.csv", index=False)
    NEW.to_csv(folder / "new.csv", index=False)
    assert here(train, f"data.path={folder}/old.csv", f"run_dir={folder}/old", *ROLES) == 0
    return folder


@pytest.fixture(autouse=True)
def folder(first_run, tmp_path, monkeypatch):
    shutil.copytree(first_run, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchbnp.cli.outputs.write_figure", lambda figure, path: None)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def ids_by_word(folder="old"):
    clusters = pd.read_csv(f"{folder}/clusters.csv")
    return dict(zip(clusters.keywords, clusters.cluster_id, strict=True))


def assert_updated():
    ids = ids_by_word("new")
    assert ids_by_word().items() < ids.items()
    assert summary("new")["n_seen"] == 820
    assert pd.read_csv("new/labels.csv").cluster_id.tolist() == NEW.body.map(ids).tolist()
    changes = pd.read_csv("new/changes.csv", index_col="cluster_id").loc[[ids[word] for word in WORDS]]
    assert changes.status.tolist() == ["kept", "kept", "kept", "new"]
    assert changes.trend.fillna("").tolist() == ["grew", "shrank", "", ""]
    assert changes.rows.tolist() == [120, 0, 60, 40]
    np.testing.assert_allclose(changes.usual_share, [1 / 3, 1 / 3, 1 / 3, 0], atol=1e-3)
    timeline = pd.read_csv("new/timeline.csv").set_index(["cluster_id", "time"]).rows
    both = pd.concat([OLD, NEW])
    assert timeline.to_dict() == both.groupby([both.body.map(ids), "day"]).size().to_dict()


def test_an_update_says_what_changed_and_leaves_the_old_run_alone(capsys):
    before = contents("old")
    assert here(train, *UPDATE) == 0
    assert contents("old") == before
    assert_updated()
    said = capsys.readouterr()
    assert f"New     id {ids_by_word('new')['drum']} (40 rows, 18%)  drum" in said.out
    assert "already learned" not in said.err

    old, new = (pd.read_csv(f"{run}/clusters.csv", index_col="keywords") for run in ("old", "new"))
    assert new["size"]["boat"] == 0
    assert new.loc["boat", ["columns", "examples"]].equals(old.loc["boat", ["columns", "examples"]])
    assert new.first_seen[WORDS].tolist() == ["2025-03-03"] * 3 + ["2025-03-05"]

    old_steps = EventAccumulator("old/tensorboard").Reload().Scalars("model/components")
    board = EventAccumulator("new/tensorboard").Reload()
    assert [(event.step, event.value) for event in board.Scalars("clusters/births")] == [(old_steps[-1].step + 1, 1)]
    assert board.Scalars("clusters/merges")[0].value == board.Scalars("clusters/share_of_ids_changed")[0].value == 0


def test_rows_from_any_earlier_day_get_a_warning_under_any_name(capsys):
    assert here(train, *UPDATE) == 0
    shutil.copy("new/model.safetensors", "alone.safetensors")
    shutil.copy("old.csv", "renamed.csv")
    assert here(train, "model_path=alone.safetensors", "data.path=renamed.csv", "run_dir=again") == 0
    assert "warning: the model has already learned from the rows of renamed.csv" in capsys.readouterr().err


def test_a_stopped_update_resumes_and_counts_each_row_once(monkeypatch, capsys):
    monkeypatch.setattr("torchbnp.cli.updating._PIECE_ROWS", 100)
    arguments = *UPDATE, "checkpoint_seconds=0"
    assert here(train, *arguments, "run_dir=whole") == 0
    interrupt(monkeypatch, arguments, 1)
    assert bnp.load("new/checkpoint.safetensors").n_seen == 700
    assert here(train, *arguments[1:], "resume=true") == 1
    assert here(train, *arguments, "model_path=whole", "resume=true") == 1
    assert capsys.readouterr().err.count("the model in model_path is not the same") == 2
    assert here(train, *arguments, "resume=true") == 0
    assert_updated()
    assert same_state(bnp.load("new/model.safetensors"), bnp.load("whole/model.safetensors"))


@pytest.mark.soak
def test_two_ranks_update_a_model(tmp_path):
    running.train(tmp_path, *UPDATE, ranks=2)
    assert_updated()


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("run_dir=old/../old", "must be another folder"),
        ("data.path=null", "name the new rows"),
        ("model=hdp", "kind DPMixture"),
        ("model.alpha=3", "model.alpha=3 is not"),
        ("model.likelihood=bernoulli", "model.likelihood=bernoulli is not"),
        ("inference=collapsed", "made by streaming"),
        ("inference.passes=3", "reads its rows once"),
        ("data.time_column=body", "which is no time"),
        ("n_clusters=[6,2]", "[fewest,most]"),
    ],
)
def test_what_an_update_cannot_do_is_refused_before_anything_is_written(argument, cause, capsys):
    before = contents(".")
    assert here(train, *UPDATE, "overwrite=true", argument) == 1
    assert cause in capsys.readouterr().err
    assert contents(".") == before


def test_a_sampled_model_streams_on_with_new_settings():
    bnp.DPMixture(alpha=2).fit(OLD[["u", "v"]], bnp.SplitMerge(sweeps=2), seed=0).save("sampled.safetensors")
    assert here(train, *UPDATE, "model_path=sampled.safetensors", "model.alpha=2", "inference.half_life=500") == 0
    model = bnp.load("new/model.safetensors")
    assert (model.n_seen, model.inference.half_life) == (820, 500)
    assert model.counts.sum() < 700
    assert ari(NEW.body, labels("new/labels.csv")) == 1


@pytest.mark.parametrize("kind", [bnp.IBP, bnp.HDP])
def test_features_and_topics_update_and_rows_like_the_old_show_no_trend(kind):
    x = bnp.datasets.cambridge(400)[0] if kind is bnp.IBP else corpus(0.1).toarray()
    half = len(x) // 2
    earlier = kind().fit(x[:half], seed=0)
    earlier.save("earlier.safetensors")
    scipy.sparse.save_npz("counts.npz", scipy.sparse.csr_array(np.asarray(x[half:])))
    np.save("images.npy", x[half:])
    path = "images.npy" if kind is bnp.IBP else "counts.npz"
    assert here(train, "model_path=earlier.safetensors", f"data.path={path}", "run_dir=new") == 0
    assert summary("new")["n_seen"] == len(x)
    kept = pd.read_csv("new/changes.csv").query("status == 'kept'")
    assert kept.cluster_id.tolist() == sorted(earlier.component_ids.tolist())
    assert kept.trend.isna().all()
    np.testing.assert_allclose(kept.share.sum(), kept.usual_share.sum(), rtol=0.15)


def update_sampled(kind, ranks):
    """Both have three components at first. The new rows lack one of those, and bring a fourth."""
    if kind == "groups":
        old, new = (frame.assign(site=np.arange(len(frame)) % 5)[["u", "v", "site"]] for frame in (OLD, NEW))
        earlier = bnp.HDP().fit(old[["u", "v"]], bnp.HybridGibbs(sweeps=30), group_ids=old.site, seed=0)
        options = ["data.group_column=site"]
    else:
        rng = np.random.default_rng(0)
        patterns = 0.01 + 20 * np.eye(4).repeat(2, 1)
        old, new = (pd.DataFrame(rng.poisson(patterns[WORDS.searchsorted(frame.body)])) for frame in (OLD, NEW))
        earlier = bnp.GammaPoisson().fit(old.to_numpy(), bnp.HybridGibbs(sweeps=30), seed=0)
        options = []
    earlier.save("earlier.safetensors")
    new.to_parquet("rows.parquet")
    options += ["model_path=earlier.safetensors", "data.path=rows.parquet", "run_dir=new"]
    if ranks == 1:
        assert here(train, *options) == 0
    else:
        running.train(".", *options, ranks=ranks)
    return earlier, bnp.load("new/model.safetensors"), new


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.soak)])
@pytest.mark.parametrize("kind", ["groups", "counts"])
def test_a_model_that_only_a_sampler_fits_adds_the_new_rows_to_the_old(kind, ranks):
    earlier, model, new = update_sampled(kind, ranks)
    size = earlier.n_components
    assert model.n_seen == 820
    assert model.component_ids[:size].equal(earlier.component_ids)
    assert (model.counts[:size] >= earlier.counts).all()
    if kind == "groups":
        assert model.counts.sum() == pytest.approx(820)
    else:
        added = model.posterior.statistics[:, 1:].sum() - earlier.posterior.statistics[:, 1:].sum()
        assert 0.95 * new.to_numpy().sum() < added <= new.to_numpy().sum()  # the rest is background
    found = np.array(labels("new/labels.csv"), int)
    assert ((found >= size) == (NEW.body == "drum")).all()
    assert "new" in labels("new/changes.csv", "status")


def name(**names):
    """Save names.csv as a spreadsheet would where the comma is the decimal mark."""
    sheet = pd.read_csv("old/clusters.csv")
    sheet.assign(name=sheet.keywords.map(names)).to_csv("names.csv", sep=";", index=False, encoding="utf-8-sig")


def test_names_merge_clusters_and_last():
    name(apple="=Fruit; été", cloud="=Fruit; été", boat="Ship")
    assert here(train, *UPDATE, "names_path=names.csv", "data.path=old.csv", "run_dir=named") == 0
    assert (summary("named")["n_seen"], summary("named")["n_clusters"]) == (600, 2)
    assert pd.read_csv("named/timeline.csv").rows.sum() == 600
    assert sorted(labels("named/changes.csv", "status")) == ["kept", "kept", "merged"]
    # The same names again, and those that the run wrote, change nothing.
    expected = NEW.body.map({"apple": "'=Fruit; été", "cloud": "'=Fruit; été", "drum": ""}).tolist()
    for index, path in enumerate(["null", "names.csv", "named/clusters.csv"]):
        assert here(train, *UPDATE, "model_path=named", f"names_path={path}", f"run_dir={index}") == 0
        assert labels(f"{index}/labels.csv", "name") == expected
        assert bnp.load(f"{index}/model.safetensors").cluster_names.count("=Fruit; été") == 1


def test_a_prediction_takes_names_and_the_user_s_own_name_column_keeps_its_name():
    name(apple="A", boat="A", cloud="C")
    OLD.assign(name=range(600)).to_csv("people.csv", index=False)
    options = "data.path=people.csv", "data.id_column=name", "data.keep_columns=body"
    assert here(predict, "model_path=old", "names_path=names.csv", *options) == 0
    found = pd.read_csv("predictions.csv")
    assert found["name"].tolist() == list(range(600))
    assert list(found).index("body") == list(found).index("outlier") + 1
    assert found.name_.tolist() == OLD.body.map({"apple": "A", "boat": "A", "cloud": "C"}).tolist()
    assert found.cluster_id.nunique() == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("cluster_id,name\n99,x\n", "cluster_id 99, which the model does not have"),
        ("cluster_id,name\n0,\n", "all blank"),
        ("cluster,name\n0,x\n", "no column 'cluster_id'"),
        ("cluster_id,name\n0,x\n0,y\n", "more than one name"),
        ("cluster_id,name\n0,x, y\n", "too many cells"),
    ],
)
def test_bad_names_are_refused(text, cause, capsys):
    Path("names.csv").write_text(text)
    assert here(train, *UPDATE, "names_path=names.csv") == 1
    assert cause in capsys.readouterr().err
    assert not Path("new").exists()


@pytest.mark.parametrize(
    ("options", "count"),
    [(["n_clusters=[2,3]"], {2, 3}), (["min_cluster_size=50"], {2}), (["n_clusters=900", "min_cluster_size=50"], {2})],
)
def test_a_range_and_a_least_size(options, count):
    rows([120, 5, 60, 40] if "=50" in options[-1] else [50] * 4, "", 2).to_csv("rows.csv", index=False)
    assert here(train, "data.path=rows.csv", "data.columns=[u,v]", "run_dir=out", *options) == 0
    sizes = pd.read_csv("out/clusters.csv")["size"]
    assert len(sizes) in count
    assert sizes.min() >= 50
