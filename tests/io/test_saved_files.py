"""Files that earlier releases wrote must open and give the answers that they gave then."""

import json

import pytest
import torch

import torchbnp as bnp
from benchmarks.harness.running import ROOT

FILES = sorted((ROOT / "tests/saved").glob("*.safetensors"))


def test_every_model_has_a_saved_file():
    assert {type(bnp.load(path)).__name__ for path in FILES} == {"DPMixture", "IBP", "GammaPoisson", "HDP"}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_saved_file_gives_its_recorded_answers(path):
    model, record = bnp.load(path), json.loads(path.with_suffix(".json").read_text())
    x, groups = torch.tensor(record["x"], dtype=torch.float64), record["groups"]
    answers = model.predict_proba(x, groups) if groups else model.predict_proba(x)
    torch.testing.assert_close(answers, torch.tensor(record["probabilities"], dtype=torch.float64), atol=1e-4, rtol=0)
    assert model.counts.tolist() == record["counts"]
    if record["streams"]:
        assert model.partial_fit(x).n_seen == record["n_seen"] + len(x)


@pytest.mark.parametrize("name", ["v1_dp_arcs", "v1_dp_wide"])
def test_an_old_model_keeps_its_clusters_until_it_is_cut_or_updated(name):
    path = ROOT / "tests/saved" / name
    model, record = bnp.load(path.with_suffix(".safetensors")), json.loads(path.with_suffix(".json").read_text())
    x = torch.tensor(record["x"], dtype=torch.float64)
    assert model.levels and not model.outliers(x).all()
    for _ in range(2):
        assert model.cluster_ids[model.predict(x)].tolist() == record["ids"]
        torch.testing.assert_close(model.log_prob(x).tolist(), record["log_prob"])
        model.load_state_dict(model.state_dict())
    assert (model.cut(None).component_clusters.tolist() == record["component_clusters"]) == (name == "v1_dp_arcs")
    assert set(model.partial_fit(x).cluster_ids.tolist()) & set(record["ids"])


@pytest.mark.parametrize("name", ["v3_dp_tied", "v3_dp_edited"])
def test_a_saved_mixture_keeps_its_ids_names_and_novelty(name):
    path = ROOT / "tests/saved" / name
    model, record = bnp.load(path.with_suffix(".safetensors")), json.loads(path.with_suffix(".json").read_text())
    x = torch.tensor(record["x"], dtype=torch.float64)
    assert model.novelty(x).tolist() == pytest.approx(record["novelty"], abs=1e-3)
    assert model.cluster_names == record["names"]
    assert model.partial_fit(x).cluster_ids[model.predict(x)].tolist() == record["ids"]
