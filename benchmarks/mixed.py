"""Mixed columns and missing cells: what they do to the clusters of real tables and embeddings."""

from pathlib import Path

import numpy as np
import torch
from sklearn.impute import KNNImputer
from sklearn.metrics import adjusted_rand_score

import torchbnp as bnp
from benchmarks.common import SEEDS, arguments, header, load, medians, row, timed


def _run(x: np.ndarray, labels: np.ndarray, seed: int, missing: str = "error") -> tuple[bnp.DPMixture, float, float]:
    model, seconds = timed(bnp.DPMixture(missing=missing).fit, x, seed=seed, progress=False)
    return model, adjusted_rand_score(labels, model.predict(x)), seconds


def flags(folder: Path | None) -> None:
    header("Data", "ARI", "Seconds", "ARI with a random flag", "Seconds")
    for name in ("mnist_embed", "embeddings/banking77", "news20_minilm"):
        data, runs = load(folder, name), []
        x = data["X"].astype(np.float32)
        for seed in SEEDS:
            flagged = np.c_[x, np.random.default_rng(seed).random(len(x)) < 0.5]
            runs.append([*_run(x, data["y"], seed)[1:], *_run(flagged, data["y"], seed)[1:]])
        row(Path(name).name, *medians(runs))


def gaps(folder: Path | None) -> None:
    header("Data", "ARI", "Seconds", "ARI with gaps", "Seconds", "RMSE of impute", "RMSE of KNNImputer")
    data, runs = load(folder, "tables/pendigits"), []
    whole = data["X"].astype(np.float64)
    for seed in SEEDS:
        hidden = np.random.default_rng(seed).random(whole.shape) < 0.1
        x = np.where(hidden, np.nan, whole)
        model, *figures = _run(x, data["y"], seed, "marginalize")
        filled = model.impute(torch.as_tensor(x)).numpy(), KNNImputer().fit_transform(x)
        errors = [float(np.sqrt(np.square(own - whole)[hidden].mean())) for own in filled]
        runs.append([*_run(whole, data["y"], seed)[1:], *figures, *errors])
    row("pendigits", *medians(runs))


if __name__ == "__main__":
    parts = {"flags": flags, "gaps": gaps}
    given = arguments(__doc__, list(parts))
    for part in given.only:
        parts[part](given.data)
