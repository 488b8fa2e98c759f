"""The HDP beside tomotopy's, both scored by the same document completion."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import torchbnp as bnp
from benchmarks.common import header, row, timed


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


def tomotopy_hdp(counts: Any) -> tuple[np.ndarray, np.ndarray, float]:
    """Its topics, their sizes, and the seconds of 100 sweeps."""
    import tomotopy

    model = tomotopy.HDPModel(initial_k=20, seed=0)
    for document in counts:
        model.add_doc([str(word) for word in np.repeat(document.indices, document.data.astype(int))])
    seconds = timed(model.train, 100, workers=2)[1]
    live = [k for k in range(model.k) if model.is_live_topic(k)]
    topics = np.full((len(live), counts.shape[1]), 1e-12)
    topics[:, [int(word) for word in model.used_vocabs]] = [model.get_topic_word_dist(k) for k in live]
    return topics, np.asarray(model.get_count_by_topics(), dtype=float)[live], seconds


def compare(train: Any, observed: Any, scored: Any) -> None:
    header("Method", "Seconds", "Topics", "Perplexity")
    try:
        topics, sizes, seconds = tomotopy_hdp(train)
        row("tomotopy", seconds, len(topics), perplexity(topics, sizes, observed, scored))
    except ImportError:
        row("tomotopy is not installed", None, None, None)
    for label, inference in (("one pass", bnp.StreamingVI(passes=1)), ("default", "streaming"), ("hybrid", "hybrid")):
        model, seconds = timed(bnp.HDP().fit, train, inference, seed=0, progress=False)
        row(
            f"torchbnp, {label}",
            seconds,
            model.n_components,
            perplexity(model.topics.numpy(), model.counts.numpy(), observed, scored),
        )


def news(folder: Path) -> list[Any]:
    return [
        scipy.sparse.load_npz(folder / f"news20/{name}.npz").tocsr()
        for name in ("train", "test_observed", "test_scored")
    ]
