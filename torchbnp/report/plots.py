"""Pictures of fitted models. Each picture is drawn on ``ax``, or on a new figure, whose axes are returned.

Save one with ``plots.sizes(model).figure.savefig(path)``. None of them touches pyplot's global state.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.clusters.linkage import roots
from torchbnp.inference.job import Progress
from torchbnp.report import drawable, projection
from torchbnp.report.drawable import tiles
from torchbnp.report.protocol import Reportable

__all__ = ["features", "report", "scatter", "sizes", "tiles", "top_words", "trace", "tree", "view"]

_MOST_NUMBERED = 25  # clusters on the map
_MOST_BARS = 40  # and leaves of the tree
_MOST_TOPICS = 14
_AXIS_LETTERS = 60
_COLORED_BY = {"cluster": "cluster", "topic": "main topic", "feature": "strongest feature"}


class Drawn(NamedTuple):
    """Rows that already have their places on the map."""

    points: np.ndarray  # (N, d)
    labels: np.ndarray  # (N,)
    places: np.ndarray  # (N, 2)


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _axes(ax: Any, title: str, x_label: str = "", y_label: str = "") -> Any:
    ax = ax or _figure(6.4, 4.6).subplots()
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)
    ax.set_title(title, loc="left", fontweight="bold")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _colors(labels: Any) -> np.ndarray:
    from matplotlib import colormaps

    palette = np.array(colormaps["tab20"].colors)  # type: ignore[attr-defined]
    dark_first = np.concatenate([palette[::2], palette[1::2]])
    return dark_first[np.asarray(labels) % len(palette)]


def _label_positions(ax: Any, labels: Sequence[Any]) -> None:
    """Write ``labels`` under the positions 0, 1, 2, ..."""
    rotation = 90 if len(labels) > 20 else 0
    ax.set_xticks(range(len(labels)), labels, fontsize=8, rotation=rotation)


def view(model: Reportable, x: Any) -> tuple[Tensor, Tensor]:
    """Dense (n, d) coordinates for up to 4,000 evenly spaced rows of ``x``, and their (n,) labels."""
    points, labels, _ = drawable.labelled_points(model, x)
    return points, labels


def scatter(model: Reportable, x: Any, ax: Any = None) -> Any:
    """A map of the rows of (N, D) ``x``, coloured by cluster, main topic or strongest feature."""
    points, labels = view(model, x)
    spreads = points.std(0, correction=0)
    scaled = points / spreads.clamp_min(spreads.median()).clamp_min(1e-300)
    places, _ = projection.project(scaled, labels.numpy() + 1, scaled[:0])
    return _draw_map(model, Drawn(points.numpy(), labels.numpy(), places), ax)


def _draw_map(model: Reportable, drawn: Drawn, ax: Any) -> Any:
    view = model.report_view()
    points, labels, places = drawn
    width = points.shape[1]
    names = ["", ""]
    if width <= 2 and width == view.width and view.noun != "topic":
        # So few columns are drawn as they are, in the data's units.
        places = np.column_stack([points, places[:, 1]])[:, :2]
        names[:width] = view.layout.names or ["column 1", "column 2"][:width]
    x_label = names[0][:_AXIS_LETTERS] or "a map on which similar rows lie together"
    ax = _axes(ax, f"Rows by {_COLORED_BY[view.noun]}", x_label, names[1][:_AXIS_LETTERS])
    if not names[0]:
        ax.set_xticks([])
    if not names[1]:
        ax.set_yticks([])
    ax.scatter(*places.T, c=_colors(labels), s=7, alpha=0.7, linewidths=0)
    present, counts = np.unique(labels, return_counts=True)
    for label in present[np.argsort(-counts)[:_MOST_NUMBERED]].tolist():
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": _colors(label), "alpha": 0.85}
        middle = np.median(places[labels == label], 0)
        text = "none" if label < 0 else str(label)
        ax.text(*middle, text, ha="center", va="center", fontsize=8, bbox=box)
    return ax


def sizes(model: Reportable, ax: Any = None) -> Any:
    """The rows in each cluster or feature, or the tokens in each topic, largest first."""
    view = model.report_view()
    counts = model.counts.cpu()
    if view.clustering is not None:
        counts = torch.bincount(view.clustering.component_clusters.cpu(), counts)
    largest = counts.argsort(descending=True)[:_MOST_BARS]
    title = f"{len(counts):,} {view.noun}"
    if len(counts) != 1:
        title += "s"
    if len(counts) > _MOST_BARS:
        title += f", the largest {_MOST_BARS}"
    ax = _axes(ax, title, view.noun, "tokens" if view.noun == "topic" else "rows")
    ax.bar(range(len(largest)), counts[largest].numpy(), color=_colors(largest))
    _label_positions(ax, largest.tolist())
    return ax


def tree(model: Reportable, ax: Any = None) -> Any:
    """The last 40 joins of a mixture's cluster tree, with the cut in use. Each leaf has its cluster's number."""
    view = model.report_view()
    if view.clustering is None:
        raise ValueError(f"only a DPMixture has a cluster tree; got {view.kind}")
    n_clusters = view.clustering.n_clusters
    labels = view.clustering.component_clusters.cpu().numpy()
    all_joins = view.clustering.joins.cpu().numpy()
    n_leaves = min(model.n_components, _MOST_BARS)
    n_hidden = model.n_components - n_leaves
    # A leaf is a group that the hidden joins have made, and is known by one of its components.
    leaf_of = roots(model.n_components, all_joins[:n_hidden])
    joins = all_joins[n_hidden:].tolist()
    leaves = _leaf_order(np.unique(leaf_of).tolist(), joins)

    if n_clusters <= n_leaves:
        ax = _axes(ax, f"Cluster tree, cut at {n_clusters} (dashed)", "cluster", "clusters left")
    else:
        title = f"Cluster tree, its top; the cut at {n_clusters:,} is lower"
        ax = _axes(ax, title, "cluster (+ and others)", "clusters left")
    _draw_joins(ax, leaves, joins, labels, n_clusters)

    weights = model.counts.cpu().numpy()
    main_clusters = []
    captions = []
    for leaf in leaves:
        by_cluster = np.bincount(labels[leaf_of == leaf], weights[leaf_of == leaf])
        main_clusters.append(int(by_cluster.argmax()))
        suffix = "+" if np.count_nonzero(by_cluster) > 1 else ""
        captions.append(f"{main_clusters[-1]}{suffix}")
    ax.scatter(range(n_leaves), [n_leaves + 1] * n_leaves, c=_colors(main_clusters), s=14, zorder=3)
    if n_clusters <= n_leaves:
        ax.axhline(n_clusters - 0.5, color="black", linestyle="--", linewidth=1)

    top = 0.45 if n_clusters == 1 else 0.8
    ax.set(yscale="log", ylim=(1.15 * (n_leaves + 1), top))
    _label_positions(ax, captions)
    ticks = [tick for tick in (1, 2, 3, 5, 10, 20, 40) if tick <= n_leaves]
    ax.set_yticks(ticks, ticks)
    ax.minorticks_off()
    return ax


def _leaf_order(leaves: list[int], joins: list[list[int]]) -> list[int]:
    """An order in which no branches cross."""
    branches = {leaf: [leaf] for leaf in leaves}
    for first, second in joins:
        branches[first] += branches.pop(second)
    (ordered,) = branches.values()
    return ordered


def _draw_joins(ax: Any, leaves: list[int], joins: list[list[int]], labels: np.ndarray, n_clusters: int) -> None:
    """A bracket for each join, whose height is the number of groups that it leaves. Above the cut it is grey."""
    tips = {leaf: (float(place), len(leaves) + 1.0) for place, leaf in enumerate(leaves)}
    heights = range(len(leaves) - 1, 0, -1)
    for height, (first, second) in zip(heights, joins, strict=True):
        x1, y1 = tips[first]
        x2, y2 = tips[second]
        color = _colors(labels[first]) if height >= n_clusters else "0.55"
        ax.plot([x1, x1, x2, x2], [y1, height, height, y2], color=color, linewidth=1)
        tips[first] = ((x1 + x2) / 2, height)


def trace(history: Sequence[Progress], ax: Any = None) -> Any:
    """The bound or the log joint, and the number of components, from the ``Progress`` records of a fit."""
    if any("log_joint" in record.metrics for record in history):
        metric = "log_joint"
        y_label = "log joint, nats a row"
        x_label = "sweep"
    else:
        metric = "elbo"
        y_label = "bound, nats a row"
        x_label = "minibatch or pass"
    history = [record for record in history if metric in record.metrics]
    steps = [record.step for record in history]
    values = [record.metrics[metric] / record.n_seen for record in history]
    n_components = [record.n_components for record in history]

    ax = _axes(ax, "Progress of the fit", x_label)
    ax.plot(steps, values, ".-", color="tab:blue")
    ax.set_ylabel(y_label, color="tab:blue")
    right = ax.twinx()
    right.plot(steps, n_components, color="tab:orange", drawstyle="steps-post")
    right.set_ylabel("components", color="tab:orange")
    right.set_ylim(0, 1.1 * max(n_components, default=0) + 1)
    ax.ticklabel_format(axis="y", useOffset=False)
    right.spines["top"].set_visible(False)
    for axis in (ax.xaxis, right.yaxis):
        axis.get_major_locator().set_params(integer=True)
    return ax


def features(model: Reportable, image_shape: Sequence[int] | None = None, ax: Any = None) -> Any:
    """The features: as images of (height, width) or (height, width, 3), or with no shape as a heat map."""
    if image_shape is None or not model.n_components:
        return _draw_heat_map(model, ax)
    ax = _axes(ax, "Features, most used first")
    images, labels = tiles(model, image_shape)
    n_across = math.ceil(math.sqrt(1.4 * len(images)))
    font_size = 7 if n_across > 4 else 10
    for index, (image, label) in enumerate(zip(images, labels.tolist(), strict=True)):
        row, column = divmod(index, n_across)
        extent = (column, column + 0.85, row + 1, row + 0.2)
        ax.imshow(image.numpy(), cmap="gray", vmin=0, vmax=1, extent=extent)
        ax.text(column, row + 0.18, str(label), fontsize=font_size)
    ax.set(xlim=(0, n_across), ylim=(math.ceil(len(images) / n_across), 0))
    ax.set_axis_off()
    return ax


def _draw_heat_map(model: Reportable, ax: Any) -> Any:
    ax = _axes(ax, "Features", "column", "feature")
    values = model.report_view().profiles().cpu().numpy()
    if len(values):
        reach = np.abs(values).max()
        image = ax.imshow(values, aspect="auto", cmap="RdBu_r", vmin=-reach, vmax=reach)
        ax.figure.colorbar(image, ax=ax)
        ax.yaxis.get_major_locator().set_params(integer=True)
    return ax


def top_words(model: Reportable, ax: Any = None) -> Any:
    """The likeliest words of an HDP's largest topics."""
    words = drawable.top_words(model, 8)
    title = "Top words"
    if model.report_view().vocabulary is None:
        title += " (column numbers)"
    ax = _axes(ax, title)
    largest = model.counts.argsort(descending=True)[:_MOST_TOPICS]
    for line, topic in enumerate(largest.tolist()):
        height = 1 - (line + 0.7) / _MOST_TOPICS
        ax.text(0.05, height, str(topic), color=_colors(topic), fontweight="bold", ha="right", fontsize=9)
        ax.text(0.08, height, " ".join(words[topic])[:68], fontsize=9, parse_math=False)
    ax.set_axis_off()
    return ax


def report(
    model: Reportable,
    x: Any,
    history: Sequence[Progress] = (),
    image_shape: Sequence[int] | None = None,
) -> Any:
    """The figure that a run saves as report.png."""
    view = model.report_view()
    figure = _figure(12, 8.4)
    family = view.family._title
    figure.suptitle(f"{type(model).__name__} with {family} components, {model.n_seen:,} rows")
    map_ax, sizes_ax, structure_ax, trace_ax = figure.subplots(2, 2).flat
    if isinstance(x, Drawn):
        _draw_map(model, x, map_ax)
    else:
        scatter(model, x, map_ax)
    sizes(model, sizes_ax)
    if view.clustering is not None:
        tree(model, structure_ax)
    elif view.noun == "feature":
        features(model, image_shape, structure_ax)
    elif view.noun == "topic":
        top_words(model, structure_ax)
    else:
        structure_ax.set_axis_off()
    trace(history, trace_ax)
    return figure
