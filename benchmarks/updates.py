"""How well clusters last through updates, and what labelling after one costs.

python -m benchmarks.updates --data DIR
"""

import copy
import importlib.util
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.cluster import MiniBatchKMeans
from sklearn.metrics import adjusted_rand_score

import torchbnp as bnp
from benchmarks.common import SEEDS, arguments, header, load, row, timed
from benchmarks.harness.shapes import families

SHUFFLED = ("banking77", "stackoverflow")


def ids_of(model: bnp.DPMixture, x: np.ndarray) -> np.ndarray:
    return model.cluster_ids[model.predict(x)].numpy()


def shuffled(folder: Path, name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    data = load(folder, f"embeddings/{name}")
    order = np.random.default_rng(seed).permutation(len(data["y"]))
    return data["X"][order].astype(np.float32), data["y"][order]


def batches(x: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (x[start : start + size] for start in range(0, len(x), size))


def ari(truth: np.ndarray, found: Any) -> float:
    return adjusted_rand_score(truth[truth >= 0], np.asarray(found)[truth >= 0])


def ari_of_fit(x: np.ndarray, y: np.ndarray, seed: int) -> float:
    return ari(y, bnp.DPMixture().fit_predict(x, seed=seed))


def one_update(folder: Path) -> None:
    """A fit on 3,000 rows, then one row, or 500 of which 40 are of a class that was left out."""
    header("Set", "Seed", "Held after 1", "Ids removed", "Held after 500", "Of the 40, in a new id", "Its purity")
    for name in SHUFFLED:
        for seed in SEEDS:
            x, y = shuffled(folder, name, seed)
            unseen = np.random.default_rng(seed).choice(np.flatnonzero(np.bincount(y) >= 40))
            usual = x[y != unseen]
            old = usual[:3000]
            earlier = bnp.DPMixture().fit(old, seed=seed)
            before = ids_of(earlier, old)

            model = copy.deepcopy(earlier).partial_fit(usual[3000:3001])
            held_after_one = np.mean(ids_of(model, old) == before)
            removed = len(np.setdiff1d(earlier.cluster_ids, model.cluster_ids))

            batch = np.r_[usual[3000:3460], x[y == unseen][:40]]
            model = copy.deepcopy(earlier).partial_fit(batch)
            new_ids = [line["cluster_id"] for line in model.changes(earlier).to_pylist() if line["status"] == "new"]
            after = ids_of(model, np.r_[old, batch])
            is_new = np.isin(after, new_ids)
            main_id = np.bincount(after[-40:]).argmax()
            purity = np.sum(after[-40:] == main_id) / np.sum(after == main_id)
            row(name, seed, held_after_one, removed, np.mean(after[:3000] == before), is_new[-40:].mean(), purity)


def streamed(x: np.ndarray, size: int, half_life: float | None = None) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The ids that rows got on arrival, those that they have at the end, and the count after each update."""
    model = bnp.DPMixture(inference=bnp.StreamingVI(half_life=half_life))
    stored = []
    counts = []
    for batch in batches(x, size):
        stored.append(ids_of(model.partial_fit(batch), batch))
        counts.append(model.n_clusters)
    return np.concatenate(stored), ids_of(model, x), counts


def steady(folder: Path) -> None:
    header("Set", "Seed", "Second half's ids held", "ARI", "ARI of fit", "Clusters", "With half_life=1000")
    for name in SHUFFLED:
        for seed in SEEDS:
            x, y = shuffled(folder, name, seed)
            stored, final, counts = streamed(x, 100)
            held = np.mean((stored == final)[len(x) // 2 :])
            fading = streamed(x, 100, half_life=1000)[2][len(counts) // 2 :]
            row(name, seed, held, ari(y, final), ari_of_fit(x, y, seed), counts[-1], f"{min(fading)} to {max(fading)}")


def _k_means(x: np.ndarray, n_clusters: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    peer = MiniBatchKMeans(n_clusters, random_state=seed)
    stored = [peer.partial_fit(batch).predict(batch) for batch in batches(x, 256)]
    return np.concatenate(stored), peer.predict(x)


def _dbstream(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from river.cluster import DBSTREAM

    peer = DBSTREAM()
    points = [dict(enumerate(values)) for values in x.tolist()]
    stored = []
    for start in range(0, len(points), 256):
        for point in points[start : start + 256]:
            peer.learn_one(point)
        stored += map(peer.predict_one, points[start : start + 256])
    return np.array(stored), np.array([peer.predict_one(point) for point in points])


def in_order(folder: Path) -> None:
    """Four years of news in batches of 256. The seed shuffles the rows within each batch."""
    data = load(folder, "streams/wikievents_stream")
    header("Method", "Seed", "Stored ids held", "ARI of stored ids", "ARI of fit", "Ids used")
    for seed in SEEDS:
        keys = np.arange(len(data["y"])) // 256 + np.random.default_rng(seed).random(len(data["y"]))
        x = data["X"][keys.argsort()].astype(np.float32)
        y = data["y"][keys.argsort()]
        stored, final, _ = streamed(x, 256)
        row("torchbnp", seed, np.mean(stored == final), ari(y, stored), ari_of_fit(x, y, seed), len(set(stored)))
        stored, final = _k_means(x, len(set(y)), seed)
        row("MiniBatchKMeans, told K", seed, np.mean(stored == final), ari(y, stored), None, len(set(stored)))


def river(folder: Path) -> None:
    if importlib.util.find_spec("river") is None:
        print("\nriver is not installed")
        return
    data = load(folder, "streams/wikievents_stream")
    stored, final = _dbstream(data["X"])
    header("Method", "Stored ids held", "ARI of stored ids", "Ids used")
    row("DBSTREAM, defaults", np.mean(stored == final), ari(data["y"], stored), len(set(stored)))


def bertopic(folder: Path) -> None:
    """BERTopic's online mode on batches of 1,000 texts. The fixed texts are the first batch."""
    if importlib.util.find_spec("bertopic") is None:
        print("\nbertopic is not installed")
        return
    from examples.with_bertopic import online_topics

    embeddings = load(folder, "embeddings/banking77")["X"].astype(np.float32)
    texts = np.array((folder / "embeddings/banking77.txt").read_text().splitlines())
    header("Seed", "Texts that keep their topic at updates 2, 3, ...")
    for seed in SEEDS:
        order = np.random.default_rng(seed).permutation(len(texts))
        topics = online_topics()
        history = []
        for batch in batches(order, 1000):
            topics.partial_fit(texts[batch].tolist(), embeddings[batch])
            history.append(topics.transform(texts[order[:1000]].tolist(), embeddings[order[:1000]])[0])
        row(seed, ", ".join(f"{share:.3f}" for share in (np.diff(history, axis=0) == 0).mean(1)))


def merged(folder: Path) -> None:
    """Three models of a sixth, a third and half of the rows."""
    header("Set", "Seed", "ARI at cut(true K): merged", "One fit", "Rows counted")
    for name in ("embeddings/banking77", "tables/pendigits"):
        data = load(folder, name)
        classes = len(np.unique(data["y"]))
        for seed in SEEDS:
            x = np.random.default_rng(seed).permutation(data["X"]).astype(np.float32)
            joined = bnp.merge(
                [bnp.DPMixture().fit(part, seed=seed) for part in np.split(x, [len(x) // 6, len(x) // 2])]
            )
            models = (joined, bnp.DPMixture().fit(x, seed=seed))
            scores = [ari(data["y"], model.cut(classes).predict(data["X"].astype(np.float32))) for model in models]
            row(Path(name).name, seed, *scores, float(joined.counts.sum()) / len(x))


def labelling(folder: Path) -> None:
    """Mean seconds of 30 updates of 256 rows, and of ``predict`` on the same rows after each."""
    posts = load(folder, "large/reddit_posts_200k")["X"]
    header("Rows", "Components", "Update", "Labelling")
    for x in (posts[:38_000].astype(np.float32), families(160_000, 10_000)[0]):
        x /= np.linalg.norm(x, axis=1, keepdims=True)
        rows = len(x) - 31 * 256
        model = bnp.DPMixture().fit(x[:rows], bnp.StreamingVI(passes=1), seed=0)
        seconds = [(timed(model.partial_fit, b)[1], timed(model.predict, b)[1]) for b in batches(x[rows:], 256)]
        row(rows, model.n_components, *np.mean(seconds[1:], 0).tolist())


PARTS: dict[str, Callable[[Path], None]] = {
    part.__name__: part for part in (one_update, steady, in_order, river, bertopic, merged, labelling)
}

if __name__ == "__main__":
    options = arguments(__doc__, list(PARTS))
    for part in options.only:
        PARTS[part](options.data)
