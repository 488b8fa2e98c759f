"""Pictures of fitted models. Each function draws on ``ax``, or on a new figure, and returns the axes.

Save one with ``plots.sizes(model).figure.savefig(path)``. None of them touches pyplot's global state.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchbnp.clusters.linkage import roots
from torchbnp.inference.job import Progress
from torchbnp.models import driving
from torchbnp.models.hdp import HDP
from torchbnp.models.ibp import FeatureModel
from torchbnp.models.mixture import DPMixture
from torchbnp.monitor.views import noun, tiles, view
from torchbnp.report import projection

__all__ = ["features", "report", "scatter", "sizes", "top_words", "trace", "tree"]

_NAMED, _BARS, _TOPICS = 25, 40, 14


class Drawn(NamedTuple):
    """Rows that already have their places on the map."""

    points: np.ndarray  # (N, d)
    labels: np.ndarray  # (N,)
    places: np.ndarray  # (N, 2)


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _axes(ax: Any, title: str, x: str = "", y: str = "") -> Any:
    ax = ax or _figure(6.4, 4.6).subplots()
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title, loc="left", fontweight="bold")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _colors(labels: Any) -> np.ndarray:
    from matplotlib import colormaps

    palette = np.array(colormaps["tab20"].colors)  # type: ignore[attr-defined]
    return np.concatenate([palette[::2], palette[1::2]])[np.asarray(labels) % 20]


def scatter(model: Any, x: Any, ax: Any = None) -> Any:
    """A map of the rows of (N, D) ``x``, coloured by cluster, main topic or strongest feature."""
    points, labels, _ = view(model, x)
    spreads = points.std(0, correction=0)
    scaled = points / spreads.clamp_min(spreads.median()).clamp_min(1e-300)
    places = projection.project(scaled, labels.numpy() + 1, scaled[:0])[0]
    return _scatter(model, Drawn(points.numpy(), labels.numpy(), places), ax)


def _scatter(model: Any, drawn: Drawn, ax: Any) -> Any:
    (points, labels, plane), names = drawn, ["", ""]
    if (width := points.shape[1]) <= 2 and points.shape[1] == model.posterior.width and noun(model) != "topic":
        plane = np.column_stack([points, plane[:, 1]])[:, :2]
        names[:width] = driving.layout(model).names or ["column 1", "column 2"][:width]
    by = {"feature": "strongest feature", "topic": "main topic", "cluster": "cluster"}[noun(model)]
    ax = _axes(ax, f"Rows by {by}", names[0][:60] or "a map on which similar rows lie together", names[1][:60])
    ax.set(**{key: [] for key, name in zip(("xticks", "yticks"), names, strict=True) if not name})
    ax.scatter(*plane.T, c=_colors(labels), s=7, alpha=0.7, linewidths=0)
    present, counts = np.unique(labels, return_counts=True)
    for label in present[np.argsort(-counts)[:_NAMED]].tolist():
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": _colors(label), "alpha": 0.85}
        where = np.median(plane[labels == label], 0)
        ax.text(*where, "none" if label < 0 else str(label), ha="center", va="center", fontsize=8, bbox=box)
    return ax


def sizes(model: Any, ax: Any = None) -> Any:
    """The rows in each cluster or feature, or the tokens in each topic, largest first."""
    counts, word = model.counts.cpu(), noun(model)
    if isinstance(model, DPMixture):
        counts = torch.bincount(model.component_clusters.cpu(), counts)
    order = counts.argsort(descending=True)[:_BARS]
    title = f"{len(counts):,} {word}{'s' * (len(counts) != 1)}" + (
        f", the largest {_BARS}" if len(counts) > _BARS else ""
    )
    ax = _axes(ax, title, word, "tokens" if word == "topic" else "rows")
    ax.bar(range(len(order)), counts[order].numpy(), color=_colors(order))
    ax.set_xticks(range(len(order)), order.tolist(), fontsize=8, rotation=90 if len(order) > 20 else 0)
    return ax


def tree(model: DPMixture, ax: Any = None) -> Any:
    """The last 40 joins of the cluster tree, with the cut in use. Each leaf has the number of its cluster."""
    size, clusters, labels = model.n_components, model.n_clusters, model.component_clusters.cpu().numpy()
    shown, joins = min(size, _BARS), model.joins.cpu().numpy()
    names, joins = roots(size, joins[: size - shown]), joins[size - shown :].tolist()
    members, weights = {name: [name] for name in np.unique(names).tolist()}, model.counts.cpu().numpy()
    inside = {name: np.bincount(labels[names == name], weights[names == name]) for name in members}
    for keeper, leaver in joins:
        members[keeper] += members.pop(leaver)
    (leaves,) = members.values()
    title = f"cut at {clusters} (dashed)" if clusters <= shown else f"its top; the cut at {clusters:,} is lower"
    ax = _axes(ax, f"Cluster tree, {title}", "cluster" + " (+ and others)" * (clusters > shown), "clusters left")
    tips = {name: (float(place), shown + 1.0) for place, name in enumerate(leaves)}
    for left, (keeper, leaver) in zip(range(shown - 1, 0, -1), joins, strict=True):
        (a, below_a), (b, below_b) = tips[keeper], tips[leaver]
        color = _colors(labels[keeper]) if left >= clusters else "0.55"
        ax.plot([a, a, b, b], [below_a, left, left, below_b], color=color, linewidth=1)
        tips[keeper] = (a + b) / 2, left
    largest = [int(inside[name].argmax()) for name in leaves]
    ax.scatter(range(shown), [shown + 1] * shown, c=_colors(largest), s=14, zorder=3)
    if clusters <= shown:
        ax.axhline(clusters - 0.5, color="black", linestyle="--", linewidth=1)
    ticks = [tick for tick in (1, 2, 3, 5, 10, 20, 40) if tick <= shown]
    ax.set(yscale="log", ylim=(1.15 * (shown + 1), 0.45 if clusters == 1 else 0.8))
    numbers = [f"{own.argmax()}{'+' if np.count_nonzero(own) > 1 else ''}" for own in map(inside.__getitem__, leaves)]
    ax.set_xticks(range(shown), numbers, fontsize=8, rotation=90 if shown > 20 else 0)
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
    ax.ticklabel_format(axis="y", useOffset=False)
    right.spines["top"].set_visible(False)
    for axis in (ax.xaxis, right.yaxis):
        axis.get_major_locator().set_params(integer=True)
    return ax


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
    (_scatter if isinstance(x, Drawn) else scatter)(model, x, first)
    sizes(model, second)
    if isinstance(model, DPMixture):
        tree(model, third)
    elif isinstance(model, FeatureModel):
        features(model, image_shape, third)
    elif noun(model) == "topic":
        top_words(model, third)
    else:
        third.set_axis_off()
    trace(history, fourth)
    return figure
