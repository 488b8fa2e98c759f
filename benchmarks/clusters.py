"""Agreement of the default clusters with known labels, a stream sorted by class, and a mixture of documents."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

import torchbnp as bnp
from benchmarks.common import SEEDS, arguments, density, header, load, medians, row, timed
from torchbnp.cli.bundled import bundled

EMBEDDINGS = ("mnist_embed", "fashion_embed", "mnist_pca20")


def _scores(model: bnp.DPMixture, data: dict[str, Any]) -> list[float]:
    x, y = data.get("X_test", data["X"]), data.get("y_test", data["y"])
    return [adjusted_rand_score(y, model.predict(x)), model.n_clusters, model.n_components, density(model, x)]


def _runs(data: dict[str, Any]) -> Iterator[list[float]]:
    for seed in SEEDS:
        model, seconds = timed(bnp.DPMixture().fit, data["X"], seed=seed, progress=False)
        yield [*_scores(model, data), seconds]


def sets(folder: Path) -> None:
    header("Set", "ARI", "Clusters", "Components", "Density", "Seconds")
    for name in EMBEDDINGS:
        row(name, *medians(_runs(load(folder, name))))
    row("digits", *medians(_runs(load(bundled("data"), "digits"))))


def battery(folder: Path) -> None:
    header("Set", "ARI", "Clusters", "Components")
    scores = []
    for path in sorted((folder / "battery").glob("*.npz")):
        scores.append(medians(_runs(load(path.parent, path.stem))))
        row(path.stem, *scores[-1][:3])
    row("mean", float(np.mean([score[0] for score in scores])), None, None)


def stream(folder: Path) -> None:
    data = load(folder, "mnist_embed")
    header("mnist_embed through partial_fit", "Batch", "ARI", "Clusters", "Components", "Density")
    for size in (100, 1000):
        for label in ("shuffled", "sorted by label"):
            runs = []
            for seed in SEEDS:
                order, model = np.random.default_rng(seed).permutation(len(data["X"])), bnp.DPMixture()
                order = order if label == "shuffled" else order[data["y"][order].argsort(kind="stable")]
                for batch in np.split(data["X"][order], len(order) // size):
                    model.partial_fit(batch)
                runs.append(_scores(model, data))
            row(label, size, *medians(runs))


def documents(folder: Path) -> None:
    counts, labels = scipy.sparse.load_npz(folder / "news20/train.npz"), np.load(folder / "news20/train_labels.npy")
    header("news20, multinomial mixture", "NMI", "ARI", "Components", "Seconds")
    runs = []
    for seed in SEEDS:
        model, seconds = timed(bnp.DPMixture(bnp.Multinomial()).fit, counts, seed=seed, progress=False)
        found = model.predict(counts)
        scores = [normalized_mutual_info_score(labels, found), adjusted_rand_score(labels, found)]
        runs.append([*scores, model.n_components, seconds])
    row("training rows", *medians(runs))


PARTS = {"sets": sets, "battery": battery, "stream": stream, "documents": documents}

if __name__ == "__main__":
    options = arguments(__doc__, list(PARTS))
    for part in options.only:
        PARTS[part](options.data)
