"""The samplers: distance from the exact posterior, agreement between chains, and the cost of a sweep."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import torchbnp as bnp
from benchmarks.common import arguments, gaussians, header, load, row, sweep_seconds, timed
from benchmarks.harness import exact
from benchmarks.harness.exact import hybrid_shard
from benchmarks.harness.ranks import on_ranks
from torchbnp.inference.mcmc.samplers import SAMPLERS

DRAWS = 5000


def _distance(label: str, draws: Any, discount: float) -> None:
    row(label, discount, len(draws), exact.total_variation(draws, discount), exact.worst_error(draws, discount))


def distance() -> None:
    header("Sampler", "Discount", "Draws", "Total variation", "Largest error, in standard errors")
    every, joints = exact.posterior()
    _distance(
        "independent exact draws",
        np.random.default_rng(0).choice(every, DRAWS, p=np.exp(joints) / np.exp(joints).sum()),
        0.0,
    )
    for name, discount in [*((name, 0.0) for name in SAMPLERS), ("collapsed", 0.4), ("hybrid", 0.4)]:
        gibbs_alone = {"split_merges": 0} if name in ("collapsed", "hybrid") else {}
        inference = SAMPLERS[name](sweeps=DRAWS + 50, burn_in=50, keep_draws=True, **gibbs_alone)
        _distance(name, exact.model(discount).fit(exact.ROWS, inference, seed=0).draws.assignments, discount)


def ranks() -> None:
    header("Sampler", "Discount", "Draws", "Total variation", "Largest error, in standard errors")
    for size in (2, 4):
        for discount in (0.0, 0.4):
            _distance(f"hybrid, {size} ranks", np.hstack(on_ranks(size, hybrid_shard, discount, 1550, None)), discount)


def _em_iteration(x: np.ndarray) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = [GaussianMixture(6, max_iter=n, tol=0, init_params="random_from_data", random_state=0) for n in (1, 4)]
        one, four = (timed(fit.fit, x)[1] for fit in fits)
    return (four - one) / 3


def speed() -> None:
    header("Sampler", "Rows", "Columns", "Components", "ARI", "Seconds a sweep", "scikit-learn's EM iteration")
    for columns in (2, 30):
        x, y = gaussians(1_000_000, columns, 6, separation=6.0)
        model = bnp.DPMixture()
        seconds = sweep_seconds(model, x, bnp.SplitMerge(sweeps=30, burn_in=25, init="one"))
        score = adjusted_rand_score(y, model.predict(x, "component"))
        row("SplitMerge", len(x), columns, model.n_components, score, seconds, _em_iteration(x))
    x, y = gaussians(100_000, 10, 10)
    model = bnp.DPMixture()
    seconds = sweep_seconds(model, x, bnp.CollapsedGibbs(sweeps=10))
    row("CollapsedGibbs", len(x), 10, model.n_components, adjusted_rand_score(y, model.predict(x)), seconds, None)


def local() -> None:
    header("Local sweeps", "Total variation", "Largest error, in standard errors", "Effective draws of K")
    for count in (1, 5):
        sampler = bnp.HybridGibbs(sweeps=DRAWS + 50, burn_in=50, keep_draws=True, split_merges=0, local_sweeps=count)
        model = exact.model().fit(exact.ROWS, sampler, seed=0)
        draws, effective = model.draws.assignments, bnp.effective_sample_size([model.trace.kept("n_components")])
        row(count, exact.total_variation(draws), exact.worst_error(draws), effective)


def galaxy_chain(x: np.ndarray, seed: int, init: str) -> np.ndarray:
    """The number of components at each kept sweep."""
    sampler = bnp.CollapsedGibbs(sweeps=1200, burn_in=200, init=init)
    return bnp.DPMixture().fit(x, sampler, seed=seed).trace.kept("n_components").double().numpy()


def agreement(chains: dict[tuple[int, str], np.ndarray]) -> None:
    header("Seed", "Start", "E[K]", "Standard error", "Distance from the other chains' mean, in standard errors")
    means = np.array([sizes.mean() for sizes in chains.values()])
    errors = np.array([sizes.std() / bnp.effective_sample_size([sizes]) ** 0.5 for sizes in chains.values()])
    for at, (seed, init) in enumerate(chains):
        others = np.arange(len(chains)) != at
        error = np.sqrt(errors[at] ** 2 + (errors[others] ** 2).mean() / others.sum())
        row(seed, init, means[at], errors[at], (means[at] - means[others].mean()) / error)
    print(f"\nE[K] {means.mean():.2f}, R-hat {bnp.r_hat(list(chains.values())):.3f}")


def galaxies(folder: Path | None) -> None:
    x = load(folder, "tables/galaxies")["X"]
    agreement({(seed, init): galaxy_chain(x, seed, init) for seed in range(6) for init in ("variational", "one")})


PARTS = {"distance": distance, "ranks": ranks, "local": local, "speed": speed}

if __name__ == "__main__":
    options = arguments(__doc__, [*PARTS, "galaxies"])
    for part in options.only:
        if part in PARTS:
            PARTS[part]()
        elif options.data or options.only == [part]:
            galaxies(options.data)
