"""Quality as workers are added: figure 3 of Campbell et al. (2015) on sda_synthetic, and then real sets."""

from pathlib import Path
from typing import Any

from sklearn.metrics import adjusted_rand_score

import torchbnp as bnp
from benchmarks.common import SEEDS, arguments, density, header, load, medians, row, timed
from benchmarks.harness.ranks import on_ranks
from benchmarks.harness.shapes import families

_GENERATED = "1,000 generated clusters"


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
        settings["batch_size"] = 4096  # so that all workers start at once, and find the same components
        row(f"one pass, no central moves, {matching=}", "48 simulated", *_runs(0, None, data, False, settings))
    for label, paper in (("paper's", True), ("one pass", False)):
        for count in (1, 48):
            row(label, f"{count} simulated", *_runs(0, None, data, paper, {"passes": 1, "simulated_workers": count}))


def _real_fit(rank: int, group: Any, folder: Path, name: str, settings: Any) -> list[float]:
    data = dict(zip("Xy", families(100_000, 1000), strict=True)) if name == _GENERATED else load(folder, name)
    model = bnp.DPMixture().fit(
        data["X"][rank :: group.size()], bnp.StreamingVI(**settings), seed=0, process_group=group, progress=False
    )
    x, y = (data["X_test"], data["y_test"]) if "X_test" in data else (data["X"], data["y"])
    return [] if rank else [density(model, x[:4000]), adjusted_rand_score(y, model.predict(x)), model.n_components]


def real(folder: Path) -> None:
    header("Set", "Passes", "Workers", "Density", "ARI", "Components")
    for name, passes in (("mnist_pca20", 1), ("cifar100_pca64", 1), ("embeddings/banking77", None), (_GENERATED, None)):
        for size, simulated in ((1, 1), (2, 1), (8, 1), (1, 48)) if passes else ((1, 1), (8, 1)):
            settings = {"passes": passes, "simulated_workers": simulated}
            label = f"{simulated} simulated" if simulated > 1 else size
            row(name, passes, label, *on_ranks(size, _real_fit, folder, name, settings)[0])


PARTS = {"workers": workers, "real": real}

if __name__ == "__main__":
    chosen = arguments(__doc__, list(PARTS))
    for part in chosen.only:
        PARTS[part](chosen.data)
