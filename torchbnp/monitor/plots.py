"""Pictures of fitted models. Each function draws on ``ax``, or on a new figure, and returns the axes.

Save one with ``plots.sizes(model).figure.savefig(path)``. None of them touches pyplot's global state.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbnp.inference.job import Progress
from torchbnp.kernels import directions, draws, sparse
from torchbnp.models.features import FeatureModel
from torchbnp.models.hdp import HDP
from torchbnp.models.mixture import DPMixture

__all__ = ["features", "report", "scatter", "sizes", "top_words", "trace", "tree"]

_DIRECTIONS = "main direction", "second direction"
_POINTS, _NAMED, _BARS, _TILES, _TOPICS = 4000, 25, 40, 64, 14


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _axes(ax: Any, title: str, x: str = "", y: str = "") -> Any:
    ax = ax or _figure(6.4, 4.6).subplots()
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, loc="left", fontweight="bold")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _colors(labels: Any) -> np.ndarray:
    from matplotlib import colormaps

    palette = np.array(colormaps["tab20"].colors)  # type: ignore[attr-defined]
    return np.concatenate([palette[::2], palette[1::2]])[np.asarray(labels) % 20]


def _noun(model: Any) -> str:
    if isinstance(model, FeatureModel):
        return "feature"
    return "topic" if isinstance(model, HDP) and not model._grouped else "cluster"


def _plane(points: Tensor) -> Tensor:
    """Two columns as they are, and more on their two main directions."""
    if points.shape[1] <= 2:
        jitter = draws.uniform((len(points), 2 - points.shape[1]), points, draws.generator(0))
        return torch.cat([points, jitter], 1)
    points = points - points.mean(0)
    return points @ directions.principal(points, torch.ones_like(points[:, 0]), 2)


def view(model: Any, x: Any) -> tuple[Tensor, Tensor]:
    """Dense coordinates for up to 4,000 rows of ``x``, and their labels. Sparse rows are placed by their shares."""
    rows = model._checked(x)
    rows = sparse.take(rows, slice(0, None, -(-rows.shape[0] // _POINTS)))
    with torch.no_grad():
        labels = model._labels(rows).cpu()
        if _noun(model) == "topic":
            rows = model.transform(rows).sqrt()
        elif sparse.is_sparse(rows):
            rows = model.posterior.family.embed(rows.double()) @ model.means.T.to(rows.device)
    return rows.detach().cpu().double(), labels


def scatter(model: Any, x: Any, ax: Any = None) -> Any:
    """Rows of (N, D) ``x`` in two dimensions, coloured by cluster, main topic or strongest feature."""
    points, labels = view(model, x)
    names = {1: ("column 1", ""), 2: ("column 1", "column 2")}.get(points.shape[1], _DIRECTIONS)
    noun = {"feature": "strongest feature", "topic": "main topic", "cluster": "cluster"}[_noun(model)]
    ax, plane = _axes(ax, f"Rows by {noun}", *names), _plane(points).numpy()
    ax.scatter(*plane.T, c=_colors(labels), s=7, alpha=0.7, linewidths=0)
    present, counts = labels.unique(return_counts=True)
    for label in present[counts.argsort(descending=True)[: _NAMED if points.shape[1] <= 2 else _NAMED // 2]].tolist():
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": _colors(label), "alpha": 0.85}
        where = np.median(plane[labels.numpy() == label], 0)
        ax.text(*where, "none" if label < 0 else str(label), ha="center", va="center", fontsize=8, bbox=box)
    return ax


def sizes(model: Any, ax: Any = None) -> Any:
    """The rows in each cluster or feature, or the tokens in each topic, largest first."""
    counts, noun = model.counts.cpu(), _noun(model)
    if isinstance(model, DPMixture):
        counts = torch.bincount(model.component_clusters.cpu(), counts)
    order = counts.argsort(descending=True)[:_BARS]
    title = f"{len(counts)} {noun}{'s' * (len(counts) != 1)}" + (
        f", the largest {_BARS}" if len(counts) > _BARS else ""
    )
    ax = _axes(ax, title, noun, "tokens" if noun == "topic" else "rows")
    ax.bar(range(len(order)), counts[order].numpy(), color=_colors(order))
    ax.set_xticks(range(len(order)), order.tolist(), fontsize=8, rotation=90 if len(order) > 20 else 0)
    return ax


def tree(model: DPMixture, ax: Any = None) -> Any:
    """The order in which components join into clusters, with the cut in use."""
    size, clusters, labels = model.n_components, model.n_clusters, model.component_clusters.cpu()
    ax = _axes(ax, f"Cluster tree, cut at {clusters} (dashed)", f"{size} components", "clusters left")
    joins = model._hierarchy().tree.joins.tolist()
    members = [[component] for component in range(size)]
    for keeper, leaver in joins:
        members[keeper] += members[leaver]
    leaves = members[joins[-1][0] if joins else 0]
    tips = {component: (float(place), size + 1.0) for place, component in enumerate(leaves)}
    for left, (keeper, leaver) in zip(range(size - 1, 0, -1), joins, strict=True):
        (a, below_a), (b, below_b) = tips[keeper], tips[leaver]
        color = _colors(int(labels[keeper])) if left >= clusters else "0.55"
        ax.plot([a, a, b, b], [below_a, left, left, below_b], color=color, linewidth=1)
        tips[keeper] = (a + b) / 2, left
    ax.scatter(range(size), [size + 1] * size, c=_colors(labels[leaves]), s=14, zorder=3)
    ax.axhline(clusters - 0.5, color="black", linestyle="--", linewidth=1)
    ticks = [tick for tick in (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000) if tick <= size]
    ax.set(yscale="log", ylim=(1.15 * (size + 1), 0.45 if clusters == 1 else 0.8), xticks=[])
    ax.set_yticks(ticks, ticks)
    ax.minorticks_off()
    return ax


def trace(history: Sequence[Progress], ax: Any = None) -> Any:
    """The bound or the log joint, and the number of components, from the ``Progress`` records of a fit."""
    sampled = any("log_joint" in step.metrics for step in history)
    name, steps = ("log_joint", "log joint") if sampled else ("elbo", "bound"), [step.step for step in history]
    ax = _axes(ax, "Progress of the fit", "sweep" if sampled else "minibatch or pass")
    ax.plot(steps, [step.metrics[name[0]] / step.n_seen for step in history], ".-", color="tab:blue")
    ax.set_ylabel(f"{name[1]}, nats a row", color="tab:blue")
    right = ax.twinx()
    right.plot(steps, [step.n_components for step in history], color="tab:orange", drawstyle="steps-post")
    right.set_ylabel("components", color="tab:orange")
    right.set_ylim(0, 1.1 * max((step.n_components for step in history), default=0) + 1)
    right.spines["top"].set_visible(False)
    for axis in (ax.xaxis, right.yaxis):
        axis.get_major_locator().set_params(integer=True)
    return ax


def tiles(model: Any, image_shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The largest features or means as (M, height, width, channels) images in [0, 1], and their positions."""
    values = (model.components if isinstance(model, FeatureModel) else model.means).cpu()
    if len(image_shape) not in (2, 3) or math.prod(image_shape) != values.shape[1]:
        raise ValueError(f"image_shape {list(image_shape)} does not fit rows of {values.shape[1]} columns")
    order = model.counts.cpu().argsort(descending=True)[:_TILES]
    low, high = values[order].amin(1, keepdim=True), values[order].amax(1, keepdim=True)
    scaled = (values[order] - low) / (high - low).clamp_min(1e-300)
    return scaled.view(len(order), *image_shape[:2], math.prod(image_shape[2:])), order


def features(model: Any, image_shape: Sequence[int] | None = None, ax: Any = None) -> Any:
    """The features: as images of (height, width) or (height, width, 3), or with no shape as rows of a heat map."""
    if image_shape is None or not model.n_components:
        ax, values = _axes(ax, "Features", "column", "feature"), model.components.cpu().numpy()
        if len(values):
            reach = np.abs(values).max()
            ax.figure.colorbar(ax.imshow(values, aspect="auto", cmap="RdBu_r", vmin=-reach, vmax=reach), ax=ax)
            ax.yaxis.get_major_locator().set_params(integer=True)
        return ax
    ax, (images, order) = _axes(ax, "Features, most used first"), tiles(model, image_shape)
    across = math.ceil(math.sqrt(1.4 * len(images)))
    for at, (image, label) in enumerate(zip(images, order.tolist(), strict=True)):
        row, column = divmod(at, across)
        ax.imshow(image.numpy(), cmap="gray", vmin=0, vmax=1, extent=(column, column + 0.85, row + 1, row + 0.2))
        ax.text(column, row + 0.18, str(label), fontsize=7 if across > 4 else 10)
    ax.set(xlim=(0, across), ylim=(-(-len(images) // across), 0))
    ax.set_axis_off()
    return ax


def top_words(model: HDP, ax: Any = None) -> Any:
    """The likeliest words of the largest topics."""
    ax, words = _axes(ax, "Top words" + " (column numbers)" * (model.vocabulary is None)), model.top_words(8)
    for line, topic in enumerate(model.counts.argsort(descending=True)[:_TOPICS].tolist()):
        height = 1 - (line + 0.7) / _TOPICS
        ax.text(0.05, height, str(topic), color=_colors(topic), fontweight="bold", ha="right", fontsize=9)
        ax.text(0.08, height, " ".join(words[topic])[:68], fontsize=9, parse_math=False)
    ax.set_axis_off()
    return ax


def report(model: Any, x: Any, history: Sequence[Progress] = (), image_shape: Sequence[int] | None = None) -> Any:
    """The figure that a run saves as report.png."""
    figure = _figure(12, 8.4)
    figure.suptitle(f"{type(model).__name__} with {type(model.likelihood).__name__} components, {model.n_seen:,} rows")
    first, second, third, fourth = figure.subplots(2, 2).flat
    scatter(model, x, first)
    sizes(model, second)
    if isinstance(model, DPMixture):
        tree(model, third)
    elif isinstance(model, FeatureModel):
        features(model, image_shape, third)
    elif _noun(model) == "topic":
        top_words(model, third)
    else:
        third.set_axis_off()
    trace(history, fourth)
    return figure
