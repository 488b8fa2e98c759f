"""Programs that were written for each release, and models that each fitted to a file."""

import json
import runpy
from pathlib import Path

import pytest
import torch

import torchbnp as bnp

HERE = Path(__file__).parent
SAVED = HERE.parent / "saved" / "with_files"
ANSWERS = json.loads((SAVED / "log_prob.json").read_text())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("release", ["bd3a1f8", "9ba8749"])
def test_a_program_written_for_a_release_runs(release, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["program", str(tmp_path)])
    assert runpy.run_path(str(HERE / f"for_{release}.py"))["model"].n_seen == 120


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ANSWERS)
def test_a_stored_model_reads_its_file_as_it_did(name, tmp_path):
    model = bnp.load(SAVED / f"{name}.safetensors")
    file = SAVED / name.split("_", 1)[1]
    torch.testing.assert_close(model.log_prob(file).tolist(), ANSWERS[name], rtol=1e-5, atol=1e-5)
    model.partial_fit(file).save(tmp_path / "later.safetensors")
    torch.testing.assert_close(bnp.load(tmp_path / "later.safetensors").log_prob(file), model.log_prob(file))


def test_an_old_model_that_is_fitted_afresh_reads_by_the_latest_rules():
    model = bnp.load(SAVED / "v1_orders.csv.safetensors").fit(SAVED / "orders.csv", seed=0)
    assert model.report_view().layout.names == ["a", "b", "paid", "member"]
