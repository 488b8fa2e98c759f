"""Streaming variational inference beside scikit-learn, and figure 3 of Campbell et al. (2015)."""

from pathlib import Path
from typing import Any

import torchbnp as bnp
from benchmarks import peers
from benchmarks.common import SEEDS, arguments, density, header, load, medians, row, timed
from tests.ranks import on_ranks


def _fit(data: dict[str, Any], paper: bool, seed: int, part: slice, group: Any, settings: Any) -> list[float]:
    model = bnp.DPMixture(bnp.Gaussian(0.0, 1e-3, 1.0, 4.0), alpha=5.0) if paper else bnp.DPMixture()
    inference = bnp.StreamingVI(**{**({"batch_size": 50, "passes": 1} if paper else {}), **settings})
    _, seconds = timed(model.fit, data["X"][part], inference, seed=seed, process_group=group, progress=False)
    return [
        seconds,
        density(model, data["X_test"]),
        model.n_components,
        abs(float(model.counts.sum()) - len(data["X"])),
    ]


def _runs(rank: int, group: Any, data: dict[str, Any], paper: bool, settings: Any, seeds: Any = SEEDS) -> list[float]:
    part = slice(rank, None, 1 if group is None else group.size())
    runs = [_fit(data, paper, seed, part, group, settings) for seed in seeds]
    return [*medians(runs)[:3], max(run[3] for run in runs)]


def speed(folder: Path) -> None:
    header("Set", "Method", "Seconds", "Held-out density", "Components", "Share of scikit-learn's time")
    for name, components in (("mnist_pca20", 50), ("sda_synthetic", 200)):
        data = load(folder, name)
        fitted, theirs = timed(peers.bayesian_gaussian_mixture, data["X"], components)
        row(name, "scikit-learn", theirs, peers.sklearn_density(fitted, data["X_test"]), components, None)
        for label, settings in (("one pass", {"passes": 1}), ("converged", {})):
            seconds, score, size, _ = _runs(0, None, data, False, settings)
            row(name, f"torchbnp, {label}", seconds, score, size, f"1/{theirs / seconds:.0f}")


def workers(folder: Path) -> None:
    data = load(folder, "sda_synthetic")
    header("Setting", "Workers", "Seconds", "Held-out density", "Components", "Largest error in the counts' sum")
    for label, paper, settings in (("defaults", False, {}), ("one pass", False, {"passes": 1}), ("paper's", True, {})):
        row(label, "1", *_runs(0, None, data, paper, settings))
        for size in (2, 8):
            row(label, f"{size} ranks", *on_ranks(size, _runs, data, paper, settings)[0])
        row(label, "48 simulated", *_runs(0, None, data, paper, {**settings, "simulated_workers": 48}))
    for label, paper in (("one pass", False), ("paper's", True)):
        for matching in (True, False):
            settings = {"passes": 1, "simulated_workers": 48, "splits": False, "merges": False, "matching": matching}
            row(f"{label}, no central moves, {matching=}", "48 simulated", *_runs(0, None, data, paper, settings))


if __name__ == "__main__":
    options = arguments(__doc__, ("speed", "workers"))
    for part in options.only:
        {"speed": speed, "workers": workers}[part](options.data)
