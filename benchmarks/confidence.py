"""Whether probabilities, novelty and stability mean what they say, on five real sets."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.metrics import roc_auc_score

import torchbnp as bnp
from benchmarks.common import arguments, header, row
from benchmarks.embeddings import EMBEDDINGS, ari, labelled

# Each set, and another corpus of the same width.
SETS = {
    "embeddings/banking77": "embeddings/agnews",
    "embeddings/stackoverflow": "embeddings/banking77",
    "news20_minilm": "embeddings/banking77",
    "embeddings/caltech101": None,
    "encoders/flowers_clip": "encoders/pets_clip",
}
_NEW_ROWS = 800
_STRAYS = 20


def fit(x: np.ndarray, seed: int = 0) -> bnp.DPMixture:
    return bnp.DPMixture().fit(x, seed=seed, progress=False)


def calibration_error(probabilities: np.ndarray, outcomes: np.ndarray) -> float:
    bins = np.minimum(10 * probabilities, 9).astype(int)
    return float(np.abs(np.bincount(bins, probabilities - outcomes)).sum() / len(bins))


def auroc(ordinary: Any, odd: Any) -> float:
    return roc_auc_score(np.r_[np.zeros(len(ordinary)), np.ones(len(odd))], np.r_[ordinary, odd])


def _with_means(lines: list[list[float]]) -> None:
    for name, line in zip(SETS, lines, strict=True):
        row(Path(name).name, *line)
    row("mean", *np.nanmean(lines, 0).tolist())


def _against_refits(x: np.ndarray) -> list[float]:
    fitted = len(x) - _NEW_ROWS
    model = fit(x[:fitted])
    assigned = model.assign(x)
    labels = assigned.cluster.numpy()
    probabilities = assigned.probability.numpy()
    means = np.bincount(labels, probabilities) / np.maximum(np.bincount(labels), 1)
    stability = model.report_view().stability(model.component_clusters, torch.tensor(means)).numpy()

    stays = []
    overlaps = []
    for seed in range(2):
        some = np.random.default_rng(seed).permutation(fitted)[: fitted * 4 // 5]
        others = fit(x[some]).cut(model.n_clusters).predict(x).numpy()
        table = np.zeros((model.n_clusters,) * 2)
        np.add.at(table, (others, labels), 1)
        stays.append(table.argmax(1)[others] == labels)
        overlaps.append((table / np.maximum(table.sum(0) + table.sum(1)[:, None] - table, 1)).max(0))
    figures = []
    for rows in (slice(fitted, None), slice(fitted)):
        figures.append(calibration_error(probabilities[rows], np.mean(stays, 0)[rows]))
        figures.append(np.mean([roc_auc_score(stay[rows], probabilities[rows]) for stay in stays]))
    for least in (0.5, 0.75):
        figures.append(roc_auc_score(np.concatenate(overlaps) > least, np.tile(stability, 2)))
    return [float(figure) for figure in figures]


def probabilities(folder: Path) -> None:
    header("Set", "New rows: error", "AUROC", "Fitted rows: error", "AUROC", "Stability: overlap > 0.5", "> 0.75")
    _with_means([_against_refits(labelled(folder, name)[0]) for name in SETS])


def _novelty(x: np.ndarray, y: np.ndarray, foreign: np.ndarray | None) -> list[float]:
    rng = np.random.default_rng(0)
    classes = np.unique(y)
    is_unseen = np.isin(y, rng.choice(classes, len(classes) // 5, replace=False))
    unseen = x[is_unseen][:600]
    fitted = x[~is_unseen][:-600][:4000]
    new = x[~is_unseen][-600:]
    vectors = rng.normal(size=(10 * _STRAYS, x.shape[1])).astype(np.float32)
    vectors *= np.median(np.linalg.norm(x, axis=1)) / np.linalg.norm(vectors, axis=1, keepdims=True)

    model = fit(np.r_[fitted, vectors[:_STRAYS]])
    figures = [(model.novelty(rows) > 0.95).double().mean() for rows in (fitted, new)]
    figures.append(model.outliers(np.r_[fitted, new]).double().mean())
    figures.append(model.outliers(vectors).double().mean())
    figures.append(auroc(model.novelty(fitted), model.novelty(vectors[:_STRAYS])))
    figures.append(auroc(model.novelty(new), model.novelty(vectors[_STRAYS:])))
    if foreign is None:
        figures += [np.nan, np.nan]
    else:
        with_strays = fit(np.r_[fitted, foreign[:_STRAYS]])
        figures.append(auroc(with_strays.novelty(fitted), with_strays.novelty(foreign[:_STRAYS])))
        figures.append(auroc(model.novelty(new), model.novelty(foreign[:300])))
    figures.append(auroc(model.novelty(new), model.novelty(unseen)))
    figures.append(auroc(*(torch.cdist(torch.tensor(rows), torch.tensor(fitted)).amin(1) for rows in (new, unseen))))
    return [float(figure) for figure in figures]


def novelty(folder: Path) -> None:
    shares = "Above 0.95: fitted", "new", "Outliers: ordinary", "random"
    aurocs = "AUROC, random: fitted", "new", "Foreign: fitted", "new", "Unseen classes", "by the nearest row"
    header("Set", *shares, *aurocs)
    _with_means(
        [_novelty(*labelled(folder, name), other and labelled(folder, other)[0]) for name, other in SETS.items()]
    )


def agreement(folder: Path) -> None:
    header("Set", "ARI with a fit of another seed and order", "with a fit on nine tenths of the rows")
    for name in EMBEDDINGS:
        x, _ = labelled(folder, name)
        labels = fit(x).predict(x).numpy()
        order = np.random.default_rng(1).permutation(len(x))
        others = (fit(x[rows], 1).predict(x) for rows in (order, order[: len(x) * 9 // 10]))
        row(Path(name).name, *(ari(labels, found) for found in others))


PARTS = {"probabilities": probabilities, "novelty": novelty, "agreement": agreement}

if __name__ == "__main__":
    options = arguments(__doc__, list(PARTS))
    for part in options.only:
        PARTS[part](options.data)
