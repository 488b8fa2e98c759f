"""Figure 2 of Kurihara et al. (2006): Fast-VDP against exact VDP; with --data, also on mnist_pca50."""

from pathlib import Path
from typing import Any

import torchbnp as bnp
from benchmarks.common import arguments, figure, gaussians, header, load, row, save, timed

DEFAULTS = {"rows": 10_000, "columns": 16, "separation": 2.0}
SWEEPS = {"rows": (10_000, 100_000, 1_000_000), "columns": (16, 32, 64, 128), "separation": (1.0, 2.0, 3.0)}


def compare(label: str, x: Any) -> tuple[float, float]:
    exact, slow = timed(bnp.DPMixture(bnp.Gaussian()).fit, x, "vdp", progress=False)
    tree, fast = timed(bnp.DPMixture(bnp.Gaussian()).fit, x, "fast_vdp", progress=False)
    ratio = 1 + (exact.elbo - tree.elbo) / abs(exact.elbo)
    row(label, slow, exact.n_components, fast, tree.n_components, slow / fast, f"{ratio:.4f}")
    return slow / fast, ratio


def synthetic(out: Path) -> None:
    canvas, axes = figure(3, 2)
    for (top, bottom), (name, values) in zip(axes.T, SWEEPS.items(), strict=True):
        sets = (gaussians(clusters=10, **{**DEFAULTS, name: value})[0] for value in values)
        speedups, ratios = zip(*(compare(f"{name} {v:,}", x) for v, x in zip(values, sets, strict=True)), strict=True)
        for axis, series, label in ((top, speedups, "speed-up"), (bottom, ratios, "free-energy ratio")):
            axis.plot(values, series, "o-")
            axis.set(xlabel=name, ylabel=label, xscale="log" if name == "rows" else "linear")
    save(canvas, out / "kurihara.png")


if __name__ == "__main__":
    options = arguments(__doc__, ("synthetic", "mnist"))
    header("Data", "VDP: seconds", "components", "Fast-VDP: seconds", "components", "Speed-up", "Free-energy ratio")
    if "mnist" in options.only and options.data:
        compare("mnist_pca50", load(options.data, "mnist_pca50")["X"])
    if "synthetic" in options.only:
        synthetic(options.out)
