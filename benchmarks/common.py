"""What the benchmarks share: arguments, data, timing and tables."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
SEEDS = (0, 1, 2)


def arguments(description: str | None, parts: Sequence[str] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="the folder of real sets that docs/benchmarks.md describes")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="where pictures go")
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
