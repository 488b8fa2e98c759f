"""What a few known labels give, as means of three draws of them.

python -m benchmarks.steering --data DIR
"""

import copy
import warnings
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans

import torchbnp as bnp
from benchmarks.common import SEEDS, arguments, header, load, row
from benchmarks.updates import ari, ids_of, shuffled

NINE = [
    *("news20_minilm", "imagenet50_moco", "mnist_pca50"),
    *(
        f"embeddings/{name}"
        for name in ["banking77", "stackoverflow", "googlenews152", "agnews", "caltech101", "timit40"]
    ),
]
FOUR = [f"encoders/{name}" for name in ["flowers_clip", "pets_clip", "toxins_prott5", "ami_xvector_stream"]]
COLUMNS = (
    "No labels",
    "100 random",
    "A tenth wrong",
    "Five a class",
    "A tenth wrong",
    "k-means from those",
    "Unlabelled half",
    "With no labels",
    "In named clusters",
)


def five_each(y: np.ndarray, classes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.concatenate([rng.permutation(np.flatnonzero(y == label))[:5] for label in classes])


def spoiled(labels: np.ndarray, classes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A tenth of the labels become another class's."""
    labels = labels.copy()
    for place in rng.permutation(len(labels))[: len(labels) // 10]:
        labels[place] = rng.choice(classes[classes != labels[place]])
    return labels


def one_draw(fitted: bnp.DPMixture, x: np.ndarray, y: np.ndarray, seed: int) -> list[float]:
    """The ``COLUMNS``. Adding labels to a fitted model gives the clusters that ``fit`` with them would."""
    rng = np.random.default_rng(seed)
    classes = np.unique(y[y >= 0])
    unsteered = fitted.predict(x).numpy()
    scores = [ari(y, unsteered)]
    five = five_each(y, classes, rng)
    for rows in (rng.choice(np.flatnonzero(y >= 0), 100, replace=False), five):
        for labels in (y[rows], spoiled(y[rows], classes, rng)):
            scores.append(ari(y, copy.deepcopy(fitted).add_known_labels(x[rows], labels).predict(x)))
    starts = np.stack([x[five][y[five] == label].mean(0) for label in classes])
    scores.append(ari(y, KMeans(len(classes), init=starts, n_init=1).fit_predict(x)))

    rows = five_each(y, rng.permutation(classes)[: len(classes) // 2], rng)
    model = copy.deepcopy(fitted).add_known_labels(x[rows], y[rows])
    others = (y >= 0) & ~np.isin(y, y[rows])
    found = model.predict(x[others]).numpy()
    is_named = np.array([name is not None for name in model.cluster_names])
    return [*scores, ari(y[others], found), ari(y[others], unsteered[others]), is_named[found].mean()]


def labels(folder: Path) -> None:
    warnings.filterwarnings("ignore", "label .* got no cluster")
    header("Set", *COLUMNS)
    table = []
    for name in NINE + FOUR:
        data = load(folder, name)
        x = data["X"][:20_000].astype(np.float32)
        fitted = bnp.DPMixture().fit(x, seed=0)
        fitted.predict(x[:1])  # so that the copies share the work of its tree
        table.append(np.mean([one_draw(fitted, x, data["y"][:20_000], seed) for seed in SEEDS], 0))
        row(name, *table[-1].round(3).tolist())
    for title, part in (("The nine", table[:9]), ("The four", table[9:]), ("All", table)):
        row(title, *np.mean(part, 0).round(3).tolist())


def edits(folder: Path) -> None:
    """The share of each edited cluster's rows that keep its id through saving and 2,000 more rows."""
    header("Seed", "Merged", "Larger part", "Smaller part", "Renamed", "Name kept")
    for seed in SEEDS:
        x, _ = shuffled(folder, "banking77", seed)
        model = bnp.DPMixture().fit(x[:3000], seed=seed)
        model.split_cluster(0, 2).merge_clusters([1, 2]).rename_cluster(3, "cards")
        edited = (1, 0, int(model.cluster_ids[-1]), 3)
        before = ids_of(model, x[:3000])
        loaded = bnp.DPMixture()
        loaded.load_state_dict(model.state_dict())
        for batch in np.split(x[3000:5000], 4):
            loaded.partial_fit(batch)
        after = ids_of(loaded, x[:3000])
        names = dict(zip(loaded.cluster_ids.tolist(), loaded.cluster_names, strict=True))
        row(seed, *(np.mean(after[before == cluster] == cluster) for cluster in edited), names.get(3) == "cards")


if __name__ == "__main__":
    parts = {"labels": labels, "edits": edits}
    options = arguments(__doc__, list(parts))
    for part in options.only:
        parts[part](options.data)
