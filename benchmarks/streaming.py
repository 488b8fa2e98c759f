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
    row("defaults", "1", *_runs(0, None, data, False, {}))
    for size in (2, 8):
        row("defaults", f"{size} ranks", *on_ranks(size, _runs, data, False, {})[0])
    row("defaults", "48 simulated", *_runs(0, None, data, False, {"simulated_workers": 48}))
    for matching in (True, False):
        settings = {"passes": 1, "simulated_workers": 48, "splits": False, "merges": False, "matching": matching}
        row(f"one pass, no central moves, {matching=}", "48 simulated", *_runs(0, None, data, False, settings))
    for label, paper in (("paper's", True), ("one pass", False)):
        for count in (1, 48):
            row(label, f"{count} simulated", *_runs(0, None, data, paper, {"passes": 1, "simulated_workers": count}))


if __name__ == "__main__":
    workers(arguments(__doc__).data)
