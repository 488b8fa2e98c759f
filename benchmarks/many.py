"""Thousands of clusters: fitting and labelling, beside fast k-means and brute force; and small updates."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import torchbnp as bnp
from benchmarks.common import SEEDS, apart, arguments, gaussians, header, medians, row, timed
from benchmarks.embeddings import ari, fit_predict
from benchmarks.harness.shapes import families, grid


def _faiss(x: np.ndarray, clusters: int, seed: int) -> np.ndarray:
    import faiss

    means = faiss.Kmeans(x.shape[1], clusters, niter=20, seed=seed)
    means.train(x)
    return means.index.search(x, 1)[1][:, 0]


def super_k_means(x: np.ndarray, clusters: int) -> np.ndarray:
    from superkmeans import SuperKMeans

    means = SuperKMeans(n_clusters=clusters, dimensionality=x.shape[1])
    return means.assign(x, means.train(x))


def thousand() -> None:
    x, y = families(100_000, 1000)
    fit_predict(x[:10_000])
    methods = {
        "torchbnp": lambda seed: fit_predict(x, seed)[1],
        "torchbnp, one pass": lambda seed: fit_predict(x, seed, bnp.StreamingVI(passes=1))[1],
    }
    if importlib.util.find_spec("faiss"):
        methods["faiss k-means told K"] = lambda seed: _faiss(x, 1000, seed)
    if importlib.util.find_spec("superkmeans"):
        methods["SuperKMeans told K"] = lambda seed: super_k_means(x, 1000)
    header("100,000 rows, 1,000 clusters", "ARI", "Seconds")
    for name, method in methods.items():
        row(name, *medians([ari(y, found), seconds] for found, seconds in (timed(method, seed) for seed in SEEDS)))


def _write(folder: Path, rows: int, clusters: int) -> float:
    """Save the rows, and time their assignment to as many centres by ``torch.mm``, from a tenth of them."""
    x, y = families(rows, clusters)
    np.save(folder / "x.npy", x)
    np.save(folder / "y.npy", y)
    some, centers = torch.from_numpy(x[: rows // 10]), torch.from_numpy(x[-clusters:])
    return 10 * timed(lambda: [torch.mm(block, centers.T).argmax(1) for block in some.split(1024)])[1]


def command() -> None:
    header("The command, one pass", "ARI", "Clusters", "Components", "Seconds", "In the fit", "Peak MB", "Brute force")
    for rows, clusters in ((100_000, 1000), (1_000_000, 10_000)):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            brute, start = apart(_write, folder, rows, clusters), time.perf_counter()
            options = (
                f"data.path={folder / 'x.npy'}",
                f"run_dir={folder / 'run'}",
                "inference.passes=1",
                "progress=false",
            )
            process = subprocess.Popen([sys.executable, "-m", "torchbnp", *options], stdout=subprocess.DEVNULL)
            peak, seconds = os.wait4(process.pid, 0)[2].ru_maxrss / 1e3, time.perf_counter() - start
            summary = json.loads((folder / "run/summary.json").read_text())
            found = np.loadtxt(folder / "run/labels.csv", np.int64, delimiter=",", skiprows=1, usecols=0)
            figures = (summary[key] for key in ("n_clusters", "n_components"))
            row(f"{rows:,}", ari(np.load(folder / "y.npy"), found), *figures, seconds, summary["seconds"], peak, brute)


def updates() -> None:
    header("partial_fit on 256 rows", "Components", "Mean ms", "Median ms")
    for x, seen in ((gaussians(100_000, 32, 20)[0].astype(np.float32), 20_000), (families(130_000, 1000)[0], 50_000)):
        model = bnp.DPMixture().fit(x[:seen], seed=0, progress=False)
        batches = torch.from_numpy(x[seen:]).split(256)
        times = 1e3 * np.array([timed(model.partial_fit, batch)[1] for batch in batches])[1:]
        row(f"{x.shape[1]} columns", model.n_components, float(times.mean()), float(np.median(times)))


def narrow() -> None:
    header("100,000 rows, one pass", "ARI", "Components", "Seconds to fit", "To label", "To score in full")
    fit_predict(grid(25, 20_000)[0])
    rng = np.random.default_rng(0)
    labels = rng.integers(1000, size=100_000)
    scattered = rng.uniform(0, 20, (1000, 16))[labels] + rng.normal(size=(100_000, 16))
    for name, (x, y) in (("A grid of 2,500", grid(50, 100_000)), ("1,000 in 16 columns", (scattered, labels))):
        model, fitting = timed(bnp.DPMixture().fit, x, bnp.StreamingVI(passes=1), seed=0, progress=False)
        found, labelling = timed(model.predict, x)
        row(name, ari(y, found), model.n_components, fitting, labelling, timed(model.log_prob, x, exact=True)[1])


PARTS = {"thousand": thousand, "narrow": narrow, "command": command, "updates": updates}

if __name__ == "__main__":
    for part in arguments(__doc__, list(PARTS)).only:
        PARTS[part]()
