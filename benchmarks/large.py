"""Large real sets: posts beside SuperKMeans, cells, and what more ranks gain and cost."""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
import torch.distributed as dist
from sklearn.metrics import normalized_mutual_info_score

import torchbnp as bnp
from benchmarks.common import SEEDS, arguments, density, header, medians, row, timed
from benchmarks.embeddings import ari, fit_predict, labelled
from benchmarks.harness.ranks import on_ranks
from benchmarks.many import super_k_means

_TEST_ROWS = 4000


def _posts(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    x, y = labelled(folder, "large/reddit_posts_200k", None)
    return x / np.linalg.norm(x, axis=1, keepdims=True), y


def posts(folder: Path) -> None:
    x, y = _posts(folder)
    classes = len(np.unique(y))
    fit_predict(x[:30_000])

    def ours(seed: int, passes: int | None) -> tuple[np.ndarray, float]:
        (model, _), seconds = timed(fit_predict, x, seed, bnp.StreamingVI(passes=passes))
        return model.cut(classes).predict(x), seconds

    methods = {"torchbnp": lambda seed: ours(seed, None), "torchbnp, one pass": lambda seed: ours(seed, 1)}
    if importlib.util.find_spec("superkmeans"):
        methods["SuperKMeans, told K"] = lambda seed: timed(super_k_means, x, classes)
    runs = [{name: method(seed) for name, method in methods.items()} for seed in SEEDS]
    header("200,000 posts", "NMI at K clusters", "Seconds to fit and label")
    for name in methods:
        row(name, *medians([normalized_mutual_info_score(y, run[name][0]), run[name][1]] for run in runs))


def cells(folder: Path) -> None:
    every = labelled(folder, "large/cytof_500k", None)[0]
    fit_predict(every[:5000])

    def figures(x: np.ndarray, passes: int | None, seed: int) -> list[float]:
        model, fitting = timed(bnp.DPMixture().fit, x, bnp.StreamingVI(passes=passes), seed=seed, progress=False)
        return [fitting, timed(model.predict, x)[1], density(model, every[-_TEST_ROWS:])]

    header("Rows", "Passes", "Seconds to fit", "To label", "Density")
    for x in (every[:200_000], every[:-_TEST_ROWS]):
        for passes in (1, None):
            row(len(x), passes or "default", *medians(figures(x, passes, seed) for seed in SEEDS))


def _fit_posts(rank: int, group: Any, folder: Path) -> list[float]:
    x = _posts(folder)[0]
    fit_predict(x[:30_000])
    shard = x[:-_TEST_ROWS][rank :: group.size()].copy()
    runs = []
    for seed in SEEDS:
        dist.barrier(group)
        model, seconds = timed(bnp.DPMixture().fit, shard, seed=seed, process_group=group, progress=False)
        runs.append([seconds, density(model, x[-_TEST_ROWS:])])
    return medians(runs)


def ranks(folder: Path) -> None:
    header("Ranks of one thread, on the posts", "Seconds to fit", "Density")
    for size in (1, 2):
        row(size, *on_ranks(size, _fit_posts, folder, timeout=600)[0])


def workers(folder: Path) -> None:
    x, y = labelled(folder, "embeddings/banking77")

    def figures(count: int, seed: int) -> list[float]:
        model = bnp.DPMixture().fit(x[:6500], bnp.StreamingVI(500, simulated_workers=count), seed=seed, progress=False)
        return [density(model, x[6500:]), ari(y, model.predict(x)), model.n_components]

    header("Simulated workers, with batch_size=500", "Density", "ARI", "Components")
    for count in (1, 8):
        row(count, *medians(figures(count, seed) for seed in SEEDS))


PARTS = {part.__name__: part for part in (posts, cells, ranks, workers)}

if __name__ == "__main__":
    options = arguments(__doc__, list(PARTS))
    for name in options.only:
        PARTS[name](options.data)
