"""torchbnp beside its peers, on generated data or, with --data, on real sets. Each fit has its own process."""

import multiprocessing
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.metrics import adjusted_rand_score as ari

import torchbnp as bnp
from benchmarks import peers, topics
from benchmarks.common import SEEDS, arguments, density, gaussians, header, load, medians, row, timed

SKLEARN_COMPONENTS = {"mnist_pca20": 50, "mnist_embed": 50, "fashion_embed": 50, "sda_synthetic": 200}


def _megabytes() -> float:
    """This process's own peak. ``getrusage`` would report the parent's, where that was higher."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def _apart(function: Callable[..., Any], *args: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def _ours(data: dict[str, Any], passes: int | None, seed: int) -> list[float]:
    model, seconds = timed(bnp.DPMixture().fit, data["X"], bnp.StreamingVI(passes=passes), seed=seed, progress=False)
    return [seconds, _megabytes(), density(model, data["X_test"]), ari(data["y_test"], model.predict(data["X_test"]))]


def _time_to_reach(data: dict[str, Any], target: float, seed: int) -> list[float]:
    """Find the first step at the target density, and time it in a second fit that scores nothing."""
    scores, times = [], []
    bnp.DPMixture().fit(
        data["X"],
        bnp.StreamingVI(passes=2),
        seed=seed,
        callbacks=[lambda m, _: scores.append(density(m, data["X_test"]))],
    )
    bnp.DPMixture().fit(
        data["X"], bnp.StreamingVI(passes=2), seed=seed, callbacks=[lambda _, p: times.append(p.seconds)]
    )
    return [next((seconds for seconds, score in zip(times, scores, strict=True) if score >= target), np.nan)]


def _sklearn(data: dict[str, Any], components: int) -> list[float]:
    fitted, seconds = timed(peers.bayesian_gaussian_mixture, data["X"], components)
    return [
        seconds,
        _megabytes(),
        peers.sklearn_density(fitted, data["X_test"]),
        ari(data["y_test"], fitted.predict(data["X_test"])),
    ]


def _hdbscan(data: dict[str, Any]) -> list[Any]:
    labels, seconds = timed(peers.hdbscan, data["X"])
    return [seconds, _megabytes(), None, ari(data["y"], labels)]


def mixtures(name: str, data: dict[str, Any], components: int, interpreter: str | None) -> None:
    header(name, "Seconds", "Peak memory, MB", "Held-out density", "ARI")
    for label, passes in (("torchbnp", None), ("torchbnp, one pass", 1)):
        row(label, *medians(_apart(_ours, data, passes, seed) for seed in SEEDS))
    row("scikit-learn BayesianGaussianMixture", *(theirs := _apart(_sklearn, data, components)))
    row(
        "torchbnp, to that density", *medians(_time_to_reach(data, theirs[2], seed) for seed in SEEDS), None, None, None
    )
    row("scikit-learn HDBSCAN (ARI on the training rows)", *_apart(_hdbscan, data))
    if interpreter:
        found = peers.bnpy(interpreter, data["X"], data["X_test"])
        score = peers.student_density(
            data["X_test"], *(found[key] for key in ("weights", "means", "kappas", "scales", "dofs"))
        )
        row("bnpy", float(found["seconds"]), float(found["megabytes"]), score, ari(data["y_test"], found["labels"]))


def _generated_documents() -> list[Any]:
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([0.1] * 12, 2400) @ rng.dirichlet([0.05] * 800, 12)
    train, observed, scored = (
        rng.multinomial(80, shares[:2000]),
        *(rng.multinomial(40, shares[2000:]) for _ in range(2)),
    )
    return [scipy.sparse.csr_matrix(counts) for counts in (train, observed, scored)]


if __name__ == "__main__":
    options = arguments(__doc__, [*SKLEARN_COMPONENTS, "news20"])
    if options.data is None:
        x, y = gaussians(12_000, 10, 20, separation=1.5)
        mixtures(
            "20 Gaussians", {"X": x[2000:], "y": y[2000:], "X_test": x[:2000], "y_test": y[:2000]}, 50, options.bnpy
        )
        topics.compare(*_generated_documents())
    for chosen in options.only if options.data else ():
        if chosen == "news20":
            topics.compare(*topics.news(options.data))
        else:
            mixtures(chosen, load(options.data, chosen), SKLEARN_COMPONENTS[chosen], options.bnpy)
