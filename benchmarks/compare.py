"""torchbnp beside its peers, on generated data or, with --data, on real sets.

Each fit has its own process. torchbnp is imported only where it is used, so that no peer's memory includes torch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks import peers, topics
from benchmarks.common import SEEDS, apart, arguments, density, gaussians, header, load, medians, megabytes, row, timed

_PASSES_TO_REACH, _TARGETS = 12, {"mnist_pca20": [-18.5]}
SKLEARN_COMPONENTS = {"mnist_pca20": 50, "mnist_embed": 50, "fashion_embed": 50, "sda_synthetic": 200}


def _ours(data: dict[str, Any], passes: int | None, seed: int) -> list[float]:
    import torchbnp as bnp

    model, seconds = timed(bnp.DPMixture().fit, data["X"], bnp.StreamingVI(passes=passes), seed=seed, progress=False)
    return [seconds, megabytes(), density(model, data["X_test"]), ari(data["y_test"], model.predict(data["X_test"]))]


def _times_to_reach(data: dict[str, Any], targets: list[float], seed: int) -> list[float]:
    """Find the first step at each target density, and time it in a second fit that scores no test rows."""
    import torchbnp as bnp

    scores, times = [], []

    def fit(callback: Callable[..., None]) -> None:
        bnp.DPMixture().fit(data["X"], bnp.StreamingVI(passes=_PASSES_TO_REACH), seed=seed, callbacks=[callback])

    fit(lambda model, _: scores.append(density(model, data["X_test"])))
    fit(lambda _, progress: times.append(progress.seconds))
    return [min(np.where(np.array(scores) >= target, times, np.inf)) for target in targets]


def _sklearn(data: dict[str, Any], components: int) -> list[float]:
    fitted, seconds = timed(peers.bayesian_gaussian_mixture, data["X"], components)
    return [
        seconds,
        megabytes(),
        peers.sklearn_density(fitted, data["X_test"]),
        ari(data["y_test"], fitted.predict(data["X_test"])),
    ]


def mixtures(name: str, data: dict[str, Any], components: int, interpreter: str | None) -> None:
    header(name, "Seconds", "Peak memory, MB", "Held-out density", "ARI")
    for label, passes in (("torchbnp", None), ("torchbnp, one pass", 1)):
        row(label, *medians(apart(_ours, data, passes, seed) for seed in SEEDS))
    row("scikit-learn BayesianGaussianMixture", *(theirs := apart(_sklearn, data, components)))
    targets = [theirs[2], *_TARGETS.get(name, ())]
    for target, reached in zip(targets, medians(_times_to_reach(data, targets, seed) for seed in SEEDS), strict=True):
        row("torchbnp, until it has", reached if reached < np.inf else "not reached", None, target, None)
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
        topics.compare("12 topics", *_generated_documents())
    for chosen in options.only if options.data else ():
        if chosen == "news20":
            topics.compare(chosen, *topics.news(options.data))
        else:
            mixtures(chosen, load(options.data, chosen), SKLEARN_COMPONENTS[chosen], options.bnpy)
