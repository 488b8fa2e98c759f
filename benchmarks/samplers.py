"""The samplers: distance from the exact posterior, and the cost of a sweep beside scikit-learn's EM."""

import warnings
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import torchbnp as bnp
from benchmarks.common import arguments, gaussians, header, row, sweep_seconds, timed
from tests import exact
from tests.inference.test_samplers import hybrid_shard
from tests.ranks import on_ranks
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
        inference = SAMPLERS[name](sweeps=DRAWS + 50, burn_in=50, keep_draws=True)
        _distance(name, exact.model(discount).fit(exact.ROWS, inference, seed=0).draws.assignments, discount)


def ranks() -> None:
    header("Sampler", "Discount", "Draws", "Total variation", "Largest error, in standard errors")
    for size in (2, 4):
        for discount in (0.0, 0.4):
            _distance(f"hybrid, {size} ranks", np.hstack(on_ranks(size, hybrid_shard, discount, 1550)), discount)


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


PARTS = {"distance": distance, "ranks": ranks, "speed": speed}

if __name__ == "__main__":
    for part in arguments(__doc__, list(PARTS)).only:
        PARTS[part]()
