"""Figure 2 of Kurihara et al. (2006): Fast-VDP against exact VDP; with --data, also on mnist_pca50."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score

import torchbnp as bnp
from benchmarks.common import arguments, figure, gaussians, header, load, row, save, timed

DEFAULTS = {"rows": 10_000, "columns": 16, "separation": 2.0}
SWEEPS = {"rows": (10_000, 100_000, 1_000_000), "columns": (16, 32, 64, 128), "separation": (1.0, 2.0, 3.0)}


def fit(x: Any, inference: Any) -> tuple[Any, float]:
    return timed(bnp.DPMixture(bnp.Gaussian()).fit, x, inference, progress=False)


def compare(label: str, x: Any, slacks: Sequence[float | None] = (None,)) -> tuple[float, float]:
    """The speed-up and the loss in nats a row, for the last of the ``slacks``."""
    exact, slow = fit(x, "vdp")
    for slack in slacks:
        tree, fast = fit(x, bnp.VDP(tree=True, slack=slack))
        loss, name = (exact.elbo - tree.elbo) / len(x), label + (f", slack {slack:g}" if slack else "")
        row(name, slow, exact.n_components, fast, tree.n_components, slow / fast, f"{loss:.3f}")
    return slow / fast, loss


def agreement(folder: Path | None) -> None:
    """The ARI of both methods on grids of unit blobs 10 apart, and on the battery."""
    sets = {}
    for side in (5, 7, 10):
        y = np.arange(100 * side**2) % side**2
        sets[f"grid of {side}"] = 10 * np.c_[y // side, y % side] + np.random.default_rng(0).normal(size=(len(y), 2)), y
    for path in sorted(folder.glob("battery/*.npz")) if folder else ():
        sets[path.stem] = np.load(path)["X"], np.load(path)["y"]
    header("Data", "ARI: VDP", "Fast-VDP")
    for name, (x, y) in sets.items():
        row(name, *(adjusted_rand_score(y, fit(x, method)[0].predict(x)) for method in ("vdp", "fast_vdp")))


def synthetic(out: Path) -> None:
    canvas, axes = figure(3, 2)
    for (top, bottom), (name, values) in zip(axes.T, SWEEPS.items(), strict=True):
        sets = (gaussians(clusters=10, **{**DEFAULTS, name: value})[0] for value in values)
        speedups, losses = zip(*(compare(f"{name} {v:,}", x) for v, x in zip(values, sets, strict=True)), strict=True)
        for axis, series, label in ((top, speedups, "speed-up"), (bottom, losses, "loss, nats a row")):
            axis.plot(values, series, "o-")
            axis.set(xlabel=name, ylabel=label, xscale="log" if name == "rows" else "linear")
    save(canvas, out / "kurihara.png")


if __name__ == "__main__":
    options = arguments(__doc__, ("synthetic", "mnist", "agreement"))
    header("Data", "VDP: seconds", "components", "Fast-VDP: seconds", "components", "Speed-up", "Loss, nats a row")
    if "mnist" in options.only and options.data:
        compare("mnist_pca50", load(options.data, "mnist_pca50")["X"], (None, 10, 40))
    if "synthetic" in options.only:
        synthetic(options.out)
    if "agreement" in options.only:
        agreement(options.data)
