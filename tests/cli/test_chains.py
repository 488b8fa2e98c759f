import json

import numpy as np
import pytest
import safetensors.torch
import torch

import torchbnp as bnp
from benchmarks.harness import exact
from benchmarks.harness.running import here, summary
from tests.helpers import blobs, embeddings
from torchbnp.cli import chains
from torchbnp.cli.commands import train

X = blobs(30)[0]


def run(tmp_path, monkeypatch, *arguments):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchbnp.cli.outputs.write_figure", lambda figure, path: None)
    np.save("x.npy", X)
    assert here(train, "data.path=x.npy", "run_dir=out", "progress=false", *arguments) == 0
    return json.loads((tmp_path / "out/summary.json").read_text())


def test_a_samplers_run_reports_its_chain_and_its_draws_load_again(tmp_path, monkeypatch, capsys):
    summary = run(tmp_path, monkeypatch, "inference=hybrid", "inference.sweeps=20", "inference.keep_draws=true")
    printed, model = capsys.readouterr(), bnp.load_chain("out")
    joints = np.loadtxt("out/trace.csv", delimiter=",", skiprows=1)[10:, 1]
    assert summary["r_hat"]["log_joint"] == pytest.approx(bnp.r_hat([joints]))
    assert f"R-hat {bnp.r_hat([joints]):.3f}" in printed.out
    assert f"effective sample size {bnp.effective_sample_size([joints]):.0f} of 10" in printed.out
    assert f"3: {model.trace.n_components_posterior()[3]:.2f}" in printed.out
    assert "effective sample size is below 100" in printed.err
    assert summary["training_log_density"] == pytest.approx(float(model.draws.log_prob(X).mean()))
    assert torch.equal(model.draws.assignments, safetensors.torch.load_file("out/draws.safetensors")["rank0"])


def test_vdp_reports_a_figure_of_fit_without_test_data(tmp_path, monkeypatch, capsys):
    summary = run(tmp_path, monkeypatch, "inference=vdp")
    assert summary["training_log_density"] == pytest.approx(float(bnp.load("out/model.safetensors").log_prob(X).mean()))
    assert f"{summary['training_log_density']:.3f}" in capsys.readouterr().out


@pytest.mark.parametrize(("r_hat", "effective", "said"), [(1.0, 400, ""), (1.2, 400, "R-hat"), (1.0, 40, "effective")])
def test_only_a_poor_chain_is_warned_of(capsys, r_hat, effective, said):
    diagnostics = {"r_hat": {"alpha": r_hat}, "effective_sample_size": {"alpha": effective}}
    chains.warn({"n_draws": 500, "stuck": False, **diagnostics})
    printed = capsys.readouterr().err
    assert [word for word in ("R-hat", "effective") if word in printed] == [said] * bool(said)


@pytest.mark.parametrize("make", [bnp.DPMixture, bnp.IBP])
def test_a_saved_chain_is_the_same_chain(tmp_path, make):
    model = make().fit(X, bnp.HybridGibbs(sweeps=9, thin=2, keep_draws=True), seed=0)
    bnp.save_chain(model, tmp_path)
    loaded = bnp.load_chain(tmp_path)
    assert torch.equal(loaded.trace.kept("log_joint"), model.trace.kept("log_joint"))
    assert torch.equal(loaded.draws.assignments, model.draws.assignments)
    torch.testing.assert_close(loaded.draws.log_prob(X), model.draws.log_prob(X))
    safetensors.torch.save_file({"rank0": model.draws.assignments + 1}, tmp_path / "draws.safetensors")
    with pytest.raises(bnp.ModelFileError, match="another chain"):
        bnp.load_chain(tmp_path)
    with pytest.raises(bnp.ModelFileError, match="has no chain"):
        bnp.load_chain(tmp_path / "absent")


def test_arviz_reads_the_chains_and_agrees_with_the_diagnostics():
    import arviz

    sampler = bnp.CollapsedGibbs(sweeps=120, burn_in=20, alpha_prior=(2, 1))
    models = [exact.model().fit(exact.ROWS, sampler, seed=seed) for seed in range(2)]
    data, alphas = bnp.to_arviz(models), [model.trace.kept("alpha") for model in models]
    np.testing.assert_array_equal(data.posterior["alpha"], np.stack(alphas))
    assert float(arviz.rhat(data)["alpha"]) == pytest.approx(bnp.r_hat(alphas))
    assert bnp.to_arviz(models[0]).posterior["n_components"].shape == (1, 100)
    with pytest.raises(ValueError, match="twice"):
        bnp.to_arviz(models[:1] * 2)
    with pytest.raises(ValueError, match="no trace"):
        bnp.to_arviz([bnp.DPMixture()])


def test_a_chain_that_is_stuck_reports_no_posterior(tmp_path, capsys):
    np.save(tmp_path / "wide.npy", embeddings([40] * 5, 128, 0.5)[0])
    options = "inference=hybrid", "inference.sweeps=20", f"run_dir={tmp_path / 'stuck'}"
    assert here(train, f"data.path={tmp_path / 'wide.npy'}", *options) == 0
    said = capsys.readouterr()
    assert said.err.count("gives no posterior") == 1
    assert "Posterior over" not in said.out
    assert "n_components_posterior" not in summary(tmp_path / "stuck")
    assert "gives no posterior" in (tmp_path / "stuck/report.html").read_text()
