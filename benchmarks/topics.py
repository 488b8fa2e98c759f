"""The HDP beside tomotopy's, both scored by the same document completion."""

import importlib.util
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.common import SEEDS, apart, header, medians, megabytes, row, timed

_METHODS = {
    "torchbnp": ("StreamingVI", {}),
    "torchbnp, one pass": ("StreamingVI", {"passes": 1}),
    "torchbnp, HybridGibbs": ("HybridGibbs", {}),
}


def perplexity(topics: np.ndarray, sizes: np.ndarray, observed: Any, scored: Any) -> float:
    """Proportions by EM on the observed half, smoothed toward the topics' sizes by one pseudo-count."""
    sizes = sizes / sizes.sum()

    def chances(theta: np.ndarray, x: Any) -> np.ndarray:
        return np.einsum("nk,nk->n", theta[x.row], np.ascontiguousarray(topics.T)[x.col])

    observed, scored, theta = observed.tocoo(), scored.tocoo(), np.tile(sizes, (observed.shape[0], 1))
    for _ in range(30):
        ratios = scipy.sparse.csr_matrix(
            (observed.data / chances(theta, observed), (observed.row, observed.col)), observed.shape
        )
        theta = theta * (ratios @ topics.T) + sizes
        theta /= theta.sum(1, keepdims=True)
    return float(np.exp(-(scored.data * np.log(chances(theta, scored))).sum() / scored.sum()))


def _tomotopy(train: Any, observed: Any, scored: Any) -> list[float]:
    import tomotopy

    model = tomotopy.HDPModel(initial_k=20, seed=0)
    for document in train:
        model.add_doc([str(word) for word in np.repeat(document.indices, document.data.astype(int))])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a seed does not fix a run on two workers
        seconds, peak = timed(model.train, 100, workers=2)[1], megabytes()
    live = [k for k in range(model.k) if model.is_live_topic(k)]
    topics = np.full((len(live), train.shape[1]), 1e-12)
    topics[:, [int(word) for word in model.used_vocabs]] = [model.get_topic_word_dist(k) for k in live]
    sizes = np.asarray(model.get_count_by_topics(), dtype=float)[live]
    return [seconds, peak, len(live), perplexity(topics, sizes, observed, scored)]


def _ours(train: Any, observed: Any, scored: Any, name: str, settings: dict[str, Any], seed: int) -> list[float]:
    import torchbnp as bnp  # here, so that the peer's memory does not include torch

    inference = getattr(bnp, name)(**settings)
    model, seconds = timed(bnp.HDP().fit, train, inference, seed=seed, progress=False)
    peak, topics, sizes = megabytes(), model.topics.numpy(), model.counts.numpy()
    return [seconds, peak, model.n_components, perplexity(topics, sizes, observed, scored)]


def compare(name: str, *counts: Any) -> None:
    """``counts`` are the training documents, and the observed and the scored halves of the test documents."""
    header(name, "Seconds", "Peak memory, MB", "Topics", "Perplexity")
    for label, method in _METHODS.items():
        row(label, *medians(apart(_ours, *counts, *method, seed) for seed in SEEDS))
    if importlib.util.find_spec("tomotopy"):
        row("tomotopy HDPModel, 100 sweeps", *apart(_tomotopy, *counts))
    else:
        row("tomotopy is not installed", None, None, None, None)


def news(folder: Path) -> list[Any]:
    return [
        scipy.sparse.load_npz(folder / f"news20/{name}.npz").tocsr()
        for name in ("train", "test_observed", "test_scored")
    ]
