"""Figures 1 and 2 of Dubey et al. (2020). Every chain starts from one component."""

from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import pair_confusion_matrix

import torchbnp as bnp
from benchmarks.common import SEEDS, arguments, density, figure, header, load, row, save

SAMPLERS = {"collapsed": bnp.CollapsedGibbs, "direct": bnp.DirectGibbs, "hybrid": bnp.HybridGibbs}
TRAIN_ROWS, TEST_ROWS = 5000, 1000


def _f1(truth: Any, found: Any) -> float:
    (_, false), (missed, true) = pair_confusion_matrix(truth, found)
    return 2 * true / (2 * true + false + missed)


def by_dimension(axes: Any) -> None:
    header("Columns", *(f"{name}: F1 at the end" for name in SAMPLERS))
    truth = np.arange(100) % 2
    for axis, columns in zip(axes, (2, 8, 16, 64), strict=True):
        x = (10 * truth[:, None] - 5) + np.random.default_rng(0).normal(size=(100, columns))
        ends = []
        for name, sampler in SAMPLERS.items():
            # As in the paper, the noise is known: this prior pins the variance at 1.
            model = bnp.DPMixture(bnp.IsotropicGaussian(mean=0.0, kappa=0.04, scale=1e6, dof=1e6))
            inference = sampler(sweeps=50, burn_in=0, keep_draws=True, init="one")
            runs = [[_f1(truth, draw) for draw in model.fit(x, inference, seed=s).draws.assignments] for s in SEEDS]
            axis.plot(np.arange(1, 51), np.mean(runs, 0), label=name)
            ends.append(float(np.mean(runs, 0)[-1]))
        axis.set(title=f"{columns} columns", xlabel="sweep", ylabel="pairwise F1", ylim=(0.6, 1.02))
        row(columns, *ends)


def by_time(axes: Any, folder: Path) -> None:
    data = load(folder, "cifar100_pca64")
    header("Columns", *(f"{name}: density, seconds" for name in SAMPLERS))
    for axis, columns in zip(axes, (8, 16, 32, 64), strict=True):
        x, test, ends = data["X"][:TRAIN_ROWS, :columns], data["X_test"][:TEST_ROWS, :columns], []
        for name, sampler in SAMPLERS.items():
            points: list[tuple[float, float]] = []

            def record(model: Any, progress: bnp.Progress, points: Any = points, test: Any = test) -> None:
                points.append((progress.seconds, density(model, test)))

            family = bnp.Gaussian(mean=0.0, kappa=1.0, scale=x.var(0) * columns / 4, dof=columns + 2)
            bnp.DPMixture(family).fit(x, sampler(sweeps=25, init="one"), seed=0, callbacks=[record], progress=False)
            axis.plot(*zip(*points, strict=True), ".-", label=name)
            ends.append(f"{points[-1][1]:.2f}, {points[-1][0]:.1f}")
        axis.set(title=f"CIFAR-100, {columns} columns", xlabel="seconds", ylabel="held-out log density", xscale="log")
        row(columns, *ends)


if __name__ == "__main__":
    options = arguments(__doc__)
    canvas, grid = figure(4, 2 if options.data else 1)
    by_dimension(grid[0])
    if options.data:
        by_time(grid[1], options.data)
    grid[0, 0].legend()
    save(canvas, options.out / "dubey.png")
