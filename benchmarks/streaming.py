"""Figure 3 of Campbell et al. (2015): the density on sda_synthetic as workers are added."""

from pathlib import Path
from typing import Any

import torchbnp as bnp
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
    workers(arguments(__doc__).data)
