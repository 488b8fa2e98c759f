"""The Indian buffet process: recovery of planted features, the cost of a sweep, and faces."""

import resource
from typing import Any

import numpy as np

import torchbnp as bnp
from benchmarks.common import arguments, header, load, row, save, sweep_seconds, timed
from benchmarks.harness.planted import planted, recovered
from benchmarks.harness.ranks import on_ranks


def _successes(rank: int, group: Any, data: str, inference: str) -> int:
    count = 0
    for seed in range(10):
        x, _, truth = bnp.datasets.cambridge(seed=seed) if data == "Cambridge" else planted(seed)
        shard = x if group is None else x[rank :: group.size()]
        worst, size = recovered(bnp.IBP().fit(shard, inference, seed=seed, process_group=group, progress=False), truth)
        count += worst >= 0.9 and size <= len(truth) + 2
    return count


def recovery(options: Any) -> None:
    header("Data", "Method", "Seeds of 10 that succeed on 1 rank", "on 4 ranks")
    for data in ("Cambridge", "8 features in 64 columns"):
        for inference in ("streaming", "hybrid"):
            row(data, inference, _successes(0, None, data, inference), on_ranks(4, _successes, data, inference)[0])


def speed(options: Any) -> None:
    header("Cambridge rows", "Features", "Seconds a hybrid sweep", "Peak memory so far, GB")
    for rows in (100_000, 1_000_000):
        seconds = sweep_seconds(model := bnp.IBP(), bnp.datasets.cambridge(rows)[0], bnp.HybridGibbs(sweeps=8))
        row(rows, model.n_components, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def faces(options: Any) -> None:
    data = load(options.data, "cbcl_faces")
    x, test = data["X"].astype(np.float64), data["X_test"].astype(np.float64)
    model, seconds = timed(bnp.IBP().fit, x, seed=0, progress=False)
    basis = np.linalg.svd(x - x.mean(0), full_matrices=False)[2][: model.n_components]
    guesses = model.reconstruct(test).numpy(), (test - x.mean(0)) @ basis.T @ basis + x.mean(0), x.mean(0)
    header("Features", "Seconds", "Held-out RMSE: IBP", "PCA at the same K", "the mean face")
    row(model.n_components, seconds, *(float(np.sqrt(np.mean((guess - test) ** 2))) for guess in guesses))
    save(bnp.plots.features(model, image_shape=(19, 19)).figure, options.out / "faces.png")


PARTS = {"speed": speed, "recovery": recovery, "faces": faces}

if __name__ == "__main__":
    chosen = arguments(__doc__, list(PARTS))
    for part in chosen.only:
        PARTS[part](chosen)
