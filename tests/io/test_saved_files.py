"""Files that earlier releases wrote must open and give the answers that they gave then."""

import json

import pytest
import torch

import torchbnp as bnp
from tests.cli.running import ROOT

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
