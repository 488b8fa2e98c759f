import numpy as np
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbnp as bnp
from benchmarks.harness.running import labels, summary, train
from tests.helpers import ari, blobs

CURVES = {"fit/held_out_log_density", "fit/bound", "fit/matchings_solved", "model/components", "speed/rows_per_second"}


def test_no_arguments_clusters_the_digits(tmp_path):
    result = train(tmp_path)
    (run,) = (tmp_path / "runs").iterdir()
    assert run.name in result.stdout
    assert summary(run)["n_seen"] == len(labels(run / "labels.csv")) == 1797
    assert summary(run)["ari"] > 0.55
    tags = EventAccumulator(str(run / "tensorboard")).Reload().Tags()
    assert set(tags["scalars"]) >= CURVES
    assert tags["histograms"] == ["model/component_sizes"]


def test_torchrun_on_two_ranks_writes_one_set_of_outputs(tmp_path):
    x, y = blobs(3001)
    np.savez(tmp_path / "données (1).npz", X=x, X_test=x[:100])
    train(tmp_path, "data.path=données (1).npz", "run_dir=out", "inference.batch_size=500", ranks=2)
    run = tmp_path / "out"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["données (1).npz", "out"]
    assert len(list((run / "tensorboard").glob("events*"))) == 1
    assert (summary(run)["n_seen"], summary(run)["n_clusters"]) == (9003, 3)
    model, found = bnp.load(run / "model.safetensors"), labels(run / "labels.csv")
    assert ari(y, found) == 1
    assert model.predict(x).tolist() == list(map(int, found))
    assert summary(run)["held_out_log_density"] == float(model.log_prob(x[:100]).mean())
