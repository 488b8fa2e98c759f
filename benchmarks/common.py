"""What the benchmarks share: arguments, data, timing and tables."""

import argparse
import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

T = TypeVar("T")
SEEDS = (0, 1, 2)


def arguments(description: str | None, parts: Sequence[str] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="the folder of real sets that docs/benchmarks.md describes")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="where pictures go")
    parser.add_argument("--bnpy", help="a Python interpreter that has bnpy, for the comparison")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    return parser.parse_args()


def load(folder: Path | None, name: str) -> dict[str, np.ndarray]:
    if folder is None:
        raise SystemExit(f"this part needs {name}.npz; name its folder with --data DIR")
    with np.load(folder / f"{name}.npz") as arrays:
        return dict(arrays)


def timed(action: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    start = time.perf_counter()
    return action(*args, **kwargs), time.perf_counter() - start


def megabytes() -> float:
    """This process's own peak. ``getrusage`` would report the parent's, where that was higher."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def apart(function: Callable[..., T], *args: Any) -> T:
    """Call ``function`` in a new process, so that its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def medians(runs: Iterable[Sequence[float]]) -> list[float]:
    return [statistics.median(column) for column in zip(*runs, strict=True)]


def density(model: Any, x: Any) -> float:
    return float(model.log_prob(x).double().mean())


def header(*names: str) -> None:
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|", flush=True)


def row(*cells: Any) -> None:
    def shown(cell: Any) -> str:
        if isinstance(cell, float):
            return f"{cell:,.0f}" if abs(cell) >= 1000 else f"{cell:.4g}"
        return "" if cell is None else str(cell)

    print("| " + " | ".join(map(shown, cells)) + " |", flush=True)


def gaussians(rows: int, columns: int, clusters: int, separation: float = 2.0, seed: int = 0) -> tuple[Any, Any]:
    """Unit Gaussians whose closest two centres are ``separation`` times the root of ``columns`` apart."""
    rng = np.random.default_rng(seed)
    centers = rng.normal(size=(clusters, columns))
    centers *= separation * columns**0.5 / pdist(centers).min()
    labels = rng.integers(clusters, size=rows)
    return centers[labels] + rng.normal(size=(rows, columns)), labels


def sweep_seconds(model: Any, x: Any, sampler: Any) -> float:
    """Fit, and return the median time of the last five sweeps."""
    times: list[float] = []
    model.fit(x, sampler, seed=0, callbacks=[lambda _, progress: times.append(progress.seconds)], progress=False)
    return float(np.median(np.diff(times)[-5:]))


def figure(columns: int, rows: int = 1) -> tuple[Any, Any]:
    canvas = Figure(figsize=(3.6 * columns, 3.0 * rows), layout="constrained")
    return canvas, canvas.subplots(rows, columns, squeeze=False)


def save(canvas: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=110)
    print(f"\nwrote {path}")
