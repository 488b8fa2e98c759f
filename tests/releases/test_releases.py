"""Programs that were written for each release, and models that each fitted to a file."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import torchbnp as bnp
from tests.helpers import blobs
from torchbnp._source import Source
from torchbnp.models.checkpoints import Checkpoints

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


class Stopper(Checkpoints):
    """Keeps the checkpoint after the first minibatch."""

    first = None

    def is_due(self):
        return self.first is None

    def save_checkpoint(self, model, checkpoint):
        self.first = checkpoint


@pytest.mark.parametrize("is_old", [True, False])
def test_a_run_stopped_after_its_first_minibatch_learns_just_the_other_rows(monkeypatch, tmp_path, is_old):
    x = torch.tensor(blobs(200)[0])
    path = tmp_path / "rows.npy"
    np.save(path, x)
    inference = bnp.StreamingVI(400, passes=1)
    stopper = Stopper()
    with monkeypatch.context() as patch:
        patch.setattr(Source, "by_values", not is_old)
        bnp.DPMixture().fit(path, inference, seed=0, callbacks=[stopper])
    if is_old:
        del stopper.first["checkpoint.by_values"]
    stopper.latest = stopper.first
    posterior = bnp.DPMixture().fit(path, inference, seed=0, callbacks=[stopper]).posterior
    of_all_rows = posterior.family.features(posterior.family.encode(x)).sum(0)
    torch.testing.assert_close(posterior.statistics.sum(0), of_all_rows, rtol=1e-5, atol=1e-3)
