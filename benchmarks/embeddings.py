"""Default clusters of embeddings and tables, beside the tools that people use for them; streams; and dirty copies."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import torchbnp as bnp
from benchmarks.common import SEEDS, arguments, density, header, load, medians, row, timed

EMBEDDINGS = (
    *("news20_minilm", "imagenet50_moco", "mnist_pca50"),
    *(f"embeddings/{n}" for n in ("banking77", "stackoverflow", "googlenews152", "agnews", "caltech101", "timit40")),
)
ENCODERS = tuple(f"encoders/{n}" for n in ("flowers_clip", "pets_clip", "toxins_prott5", "ami_xvector_stream"))
TABLES = tuple(f"tables/{n}" for n in ("pendigits", "satimage", "segment", "pbmc_zheng8", "samusik", "penguins"))
_ROWS = 20_000


def labelled(folder: Path, name: str, rows: int | None = _ROWS) -> tuple[np.ndarray, np.ndarray]:
    data = load(folder, name)
    x = data["X"][:rows]
    return x if x.dtype == np.float64 else x.astype(np.float32), data["y"][:rows]


def ari(y: np.ndarray, found: Any) -> float:
    """On the rows that have a label."""
    return adjusted_rand_score(y[y >= 0], np.asarray(found)[y >= 0])


def _classes(y: np.ndarray) -> int:
    return len(np.unique(y[y >= 0]))


def fit_predict(x: np.ndarray, seed: int = 0, inference: Any = None) -> tuple[bnp.DPMixture, Any]:
    model = bnp.DPMixture().fit(x, inference, seed=seed, progress=False)
    return model, model.predict(x)


def _at(model: bnp.DPMixture, x: np.ndarray, y: np.ndarray, clusters: int) -> float:
    return ari(y, model.cut(min(clusters, model.n_components)).predict(x))


def without_noise(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A row that a peer calls noise takes the label of its nearest clustered row."""
    noise = labels < 0
    if noise.any() and not noise.all():
        labels[noise] = labels[~noise][NearestNeighbors(n_neighbors=1).fit(x[~noise]).kneighbors(x[noise])[1][:, 0]]
    return labels


def _evoc(x: np.ndarray, classes: int, seed: int) -> np.ndarray:
    import evoc

    return evoc.EVoC().fit_predict(x.astype(np.float32))  # with a seed it would use one thread


def _leiden(x: np.ndarray, classes: int, seed: int) -> np.ndarray:
    import igraph

    near = NearestNeighbors(n_neighbors=15).fit(x).kneighbors()[1]
    graph = igraph.Graph(len(x), np.c_[np.arange(len(x)).repeat(15), near.ravel()].tolist()).simplify()
    return np.array(graph.community_leiden("modularity").membership)


def _umap(x: np.ndarray, classes: int, seed: int) -> np.ndarray:
    import umap

    codes = umap.UMAP(n_neighbors=15, n_components=5, min_dist=0.0, metric="cosine").fit_transform(x)
    return HDBSCAN(min_cluster_size=10, copy=True).fit_predict(codes)


def _k_means(x: np.ndarray, classes: int, seed: int) -> np.ndarray:
    return KMeans(classes, random_state=seed).fit_predict(x)


_PEERS: dict[str, tuple[str, Callable[..., np.ndarray]]] = {
    "EVoC": ("evoc", _evoc),
    "Leiden": ("igraph", _leiden),
    "UMAP+HDBSCAN": ("umap", _umap),
    "k-means told K": ("sklearn", _k_means),
}


def _ours(x: np.ndarray, y: np.ndarray, seed: int) -> list[float]:
    (model, found), seconds = timed(fit_predict, x, seed)
    counts = [model.n_clusters, model.n_components]
    best = max(_at(model, x, y, level) for level in model.levels)
    return [ari(y, found), _at(model, x, y, _classes(y)), best, *counts, seconds]


def _table(folder: Path, names: tuple[str, ...], score: Callable[..., list[float]], seeds: tuple[int, ...]) -> None:
    score(*labelled(folder, names[3], 5000), 0)  # so that compiling is not timed
    lines = []
    for name in names:
        x, y = labelled(folder, name)
        lines.append(medians(score(x, y, seed) for seed in seeds))
        row(Path(name).name, *lines[-1])
    row("mean, and seconds in all", *np.mean(lines, 0)[:-1].tolist(), float(np.sum(lines, 0)[-1]))


def ours(folder: Path) -> None:
    for names in (EMBEDDINGS, ENCODERS, TABLES):
        header("Set", "Automatic", "cut(true K)", "Best level", "Clusters", "Components", "Seconds")
        _table(folder, names, _ours, SEEDS)


def _peer(name: str) -> Callable[[Path], None]:
    module, cluster = _PEERS[name]

    def score(x: np.ndarray, y: np.ndarray, seed: int) -> list[float]:
        found, seconds = timed(cluster, x, _classes(y), seed)
        return [ari(y, without_noise(x, found)), seconds]

    def run(folder: Path) -> None:
        for names in (EMBEDDINGS, ENCODERS, TABLES) if importlib.util.find_spec(module) else ():
            header(name, "ARI", "Seconds")
            _table(folder, names, score, SEEDS[:1] if module == "umap" else SEEDS)

    return run


def densities(folder: Path) -> None:
    header("Held-out density", "auto", "ProjectedGaussian", "Mean error of the shortlist", "Largest")
    for name in ("embeddings/banking77", "news20_minilm"):
        x, test = np.split(labelled(folder, name, 6500)[0], [5200])
        auto, projected = (bnp.DPMixture(f).fit(x, seed=0, progress=False) for f in ("auto", "projected_gaussian"))
        errors = auto.log_prob(test.astype(float), exact=True) - auto.log_prob(test.astype(float))
        row(Path(name).name, density(auto, test), density(projected, test), float(errors.mean()), float(errors.max()))


def streams(folder: Path) -> None:
    header("Set", "Fitted by", "ARI", "after cut()", "after cut(true K)")
    for name in EMBEDDINGS[3:6]:
        x, y = labelled(folder, name)
        order = np.random.default_rng(0).permutation(len(x))
        for size in (None, 100, 256):
            model = bnp.DPMixture() if size else fit_predict(x)[0]
            for start in range(0, len(x), size) if size else ():
                model.partial_fit(x[order[start : start + size]])
            lasting = ari(y, model.predict(x))
            fresh = ari(y, model.cut().predict(x))
            row(Path(name).name, f"batches of {size}" if size else "fit", lasting, fresh, _at(model, x, y, _classes(y)))


def sizes(folder: Path) -> None:
    header("Set", "Rows", "ARI", "Clusters", "Components")
    for name, counts in (("large/sports_200k", (20_000, None)), ("large/cytof_500k", (20_000, 200_000, None))):
        for count in counts:
            x, y = labelled(folder, name, count)
            model, found = fit_predict(x)
            row(Path(name).name, len(x), ari(y, found), model.n_clusters, model.n_components)


def spoiled(x: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each begins with the original rows."""
    coded = x.copy()
    coded[rng.choice(len(x), 10), rng.choice(x.shape[1], 10)] = -99999
    return {
        "Clean": x,
        "20% copies of three rows": np.r_[x, x[:3].repeat(len(x) // 12, 0)],
        "10% zero rows": np.r_[x, 0 * x[: len(x) // 9]],
        "Every row three times": np.tile(x, (3, 1)),
        "Ten cells of -99999": coded,
        "A random flag": np.c_[x, rng.integers(2, size=len(x)).astype(x.dtype)],
    }


def _dirty(name: str) -> Callable[[Path], None]:
    def run(folder: Path) -> None:
        (x, y), runs = labelled(folder, name, None), {}
        fit_predict(x[:5000])
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            for kind, rows in spoiled(x, rng).items():
                (model, _), seconds = timed(fit_predict, rows[rng.permutation(len(rows))], seed)
                runs.setdefault(kind, []).append([ari(y, model.predict(rows[: len(x)])), seconds / len(rows)])
        header(Path(name).name, "ARI of the original rows", "Time a row, over the clean data's")
        for kind, (score, seconds) in ((kind, medians(own)) for kind, own in runs.items()):
            row(kind, score, seconds / medians(runs["Clean"])[1])

    return run


PARTS = {
    "ours": ours,
    **{module: _peer(name) for name, (module, _) in _PEERS.items()},
    "densities": densities,
    "streams": streams,
    "sizes": sizes,
    **{f"dirty_{Path(name).name}": _dirty(name) for name in ("embeddings/banking77", "news20_minilm", "mnist_embed")},
}

if __name__ == "__main__":
    options = arguments(__doc__, list(PARTS))
    for part in options.only:
        PARTS[part](options.data)
