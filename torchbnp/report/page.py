"""report.html: one file that needs no network. Its data is JSON, which its script puts on the page only as text."""

import base64
import gzip
import html
import json
import os
import re
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from torch import Tensor

from torchbnp.io.atomic import replacing
from torchbnp.models import driving
from torchbnp.report import convergence, description, projection, sheets
from torchbnp.report.description import Level
from torchbnp.report.gathering import Gathered
from torchbnp.report.kept import Rows

_MOST_BYTES = 9_500_000
# The page is made smaller step by step: the clusters a level that are listed, those in full detail, and their letters.
_DETAIL = (20_000, 1000, 600), (20_000, 200, 200), (10_000, 100, 80), (2000, 50, 80), (200, 20, 40)
_ROWS_A_CLUSTER = 10
_IMAGE_BYTES, _IMAGE_SIDE, _NAMES = 1_000_000, 48, 200


class Page:
    """A report. It shows in a notebook; ``html`` is its text."""

    def __init__(self, text: str):
        self.html = text

    def save(self, path: str | os.PathLike[str]) -> None:
        with replacing(os.path.expanduser(path)) as file:
            file.write(self.html.encode())

    def _repr_html_(self) -> str:
        frame = 'sandbox="allow-scripts" title="Report" style="width:100%;height:860px;border:0"'
        return f'<iframe {frame} srcdoc="{html.escape(self.html)}"></iframe>'


class Overview(NamedTuple):
    """All levels' descriptions, and the map."""

    levels: dict[int, Level]  # whose means are kept only for images
    sample: Rows  # its values are points without gaps
    cells: np.ndarray  # (n,) of the sample, or -1
    places: np.ndarray  # (n, 2) of the sample
    homes: np.ndarray  # (cells, 2) a place for each cell of clusters, which may have no row in the sample
    uses: np.ndarray  # (n, features) whether each row of the sample uses each


def overview(gathered: Gathered) -> Overview:
    sample, levels = gathered.sample.in_order(), {}
    for count in gathered.levels:
        own = description.level(gathered, count)
        levels[count] = own if gathered.image_shape else own._replace(means=own.means[:0].clone())
    cells = np.r_[gathered.cell_of, -1][sample.components]
    width = sample.values.shape[1] - gathered.size * (gathered.noun == "feature")
    scaled = points = torch.from_numpy(sample.values[:, :width])
    centers = points[:0]
    if gathered.noun != "topic":
        overall, _, unit = description.units(gathered)
        if gathered.noun == "cluster":
            centers = gathered.moments.pooled(np.arange(gathered.size), gathered.size)[0]
            points = torch.where(points.isnan(), centers[cells], points)
        points = torch.where(points.isnan(), overall, points)
        scaled, centers = (points - overall) / unit, centers.sub_(overall).div_(unit).nan_to_num_()
    # Clusters that have only a row or two in the sample cannot shape the map, so a coarser level does.
    shaping = [count for count in levels if count <= min(gathered.n_clusters, len(cells) // _ROWS_A_CLUSTER)]
    labels = np.r_[gathered.levels[max(shaping, default=min(levels))], -1][cells] + 1
    places, homes = projection.project(scaled.clamp(-1e6, 1e6), labels, centers.clamp_(-1e6, 1e6))
    return Overview(levels, sample._replace(values=points.numpy()), cells, places, homes, sample.values[:, width:] > 0)


def _numbers(values: Any, digits: int = 4) -> list[Any]:
    values = sheets.rounded(np.asarray(values, np.float64), digits)
    return np.ma.masked_invalid(values).tolist()


def _short(texts: Any, letters: int) -> list[str]:
    texts = pa.array(texts, pa.string())
    cut = pc.binary_join_element_wise(pc.utf8_slice_codeunits(texts, 0, letters - 1), "…", "")
    return pc.if_else(pc.less(pc.utf8_length(texts), letters), texts, cut).to_pylist()


def _images(values: Tensor, shape: Sequence[int]) -> list[str]:
    """Each of (n, D) rows as the base64 of its pixels' bytes."""
    values, step = values.nan_to_num(), -(-max(shape[:2]) // _IMAGE_SIDE)
    low, high = values.amin(1, keepdim=True), values.amax(1, keepdim=True)
    pixels = (255 * (values - low) / (high - low).clamp_min(1e-30)).byte().view(-1, *shape)[:, ::step, ::step]
    return [base64.b64encode(image.tobytes()).decode() for image in pixels.numpy()]


def _rows(gathered: Gathered, rows: Rows, letters: int, images: int) -> dict[str, Any]:
    found = {
        "row": rows.numbers.tolist(),
        "id": _short(rows.ids, min(letters, 80)),
        "text": _short(rows.texts, letters),
    }
    if rows.values.size and gathered.image_shape:
        found["image"] = _images(torch.from_numpy(rows.values[:images]), gathered.image_shape)
    elif rows.values.size:
        found["values"] = _numbers(rows.values[: 5 * letters], 6)
    return found


def _split(lists: Any, values: Sequence[Any]) -> list[Any]:
    """``values``, which stand for the items of ``lists``, divided as those are."""
    ends = np.cumsum(pc.list_value_length(lists).to_numpy()).tolist()
    return [values[start:stop] for start, stop in zip([0, *ends], ends, strict=False)]


def _level(gathered: Gathered, count: int, own: Level, most: int, detailed: int, images: int) -> dict[str, Any]:
    order = np.argsort(-own.table["size"].to_numpy(), kind="stable")[:most]
    table = own.table.take(order)

    def column(name: str, few: int = 0) -> Any:
        values = own.examples.take(order) if name == "examples" else table[name].combine_chunks()
        return pa.concat_arrays([values[:detailed], pc.list_slice(values[detailed:], 0, few)]) if few else values

    found = {name: column(name).to_pylist() for name in ("cluster", "size", "parent", "neighbors", "outliers")}
    found.update({name: _numbers(column(name).to_numpy(False), 2) for name in ("separation", "probability")})
    found.update(count=count, of_cell=gathered.levels[count].tolist(), examples=column("examples", 2))
    lists = column("keywords", 5)
    found["keywords"] = _split(lists, _short(lists.flatten(), 40))
    for name in {"columns", "labels"} & set(table.column_names):
        names, *figures = (lists := column(name, 2)).flatten().flatten()
        found[name] = _split(lists, list(zip(_short(names, 80), *map(_numbers, figures), strict=True)))
    if gathered.image_shape and own.means.shape[1] == gathered.width:
        found["image"] = _images(own.means[order[:images]], gathered.image_shape)
    return found


def _data(gathered: Gathered, found: Overview, most: int, detailed: int, letters: int) -> dict[str, Any]:
    model, layout, shape, images = gathered.model, gathered.layout, gathered.image_shape, 0
    if shape:
        step = -(-max(shape[:2]) // _IMAGE_SIDE)
        shape = [-(-shape[0] // step), -(-shape[1] // step), *shape[2:], 1][:3]
        images = _IMAGE_BYTES * letters // _DETAIL[0][2] // int(np.prod(shape))
    each = images // 4 // len(found.levels)
    levels = [_level(gathered, count, own, most, detailed, each) for count, own in found.levels.items()]
    # Levels share their examples, of which those of the largest clusters come first.
    wanted = np.concatenate([own["examples"].flatten().to_numpy() for own in levels])
    ranks = np.concatenate([pc.list_parent_indices(own["examples"]).to_numpy() for own in levels])
    used = pc.unique(pa.array(wanted[np.argsort(ranks, kind="stable")]))
    for own in levels:
        own["examples"] = _split(own["examples"], pc.index_in(own["examples"].flatten(), used).to_pylist())
    outliers, (converged, verdict) = gathered.outliers.in_order(), convergence.verdict(model)
    names = getattr(model, "vocabulary", None) or layout.sources or layout.names or []
    return {
        "model": f"{driving.kind(model)} with {model.n_components:,} {type(model.likelihood).__name__} components",
        "noun": gathered.noun,
        "rows": gathered.n_rows,
        "current": gathered.n_clusters,
        "levels": levels,
        "examples": _rows(gathered, gathered.examples.rows.take(used.to_numpy()), letters, images // 2),
        "outliers": {**_rows(gathered, outliers, letters, images // 4), "cell": _cells(gathered, outliers)},
        "n_outliers": int(gathered.totals[2].sum()) if hasattr(model, "outliers") else None,
        "sample": {
            **_rows(gathered, found.sample._replace(values=np.zeros(0)), min(letters, 200), 0),
            "cell": found.cells.tolist(),
            "arranged": found.sample.values.shape[1] > 2 or gathered.noun == "topic",
            "uses": [base64.b64encode(own.tobytes()).decode() for own in map(np.packbits, found.uses.T)],
            "places": _numbers(found.places.T.round(3)),
        },
        "homes": _numbers(found.homes.T.round(3)),
        "shape": shape,
        "width": gathered.width,
        "used": _short(names[: _NAMES // 4], 80),
        "n_used": len(names),
        "names": _short((layout.names or [])[:_NAMES], 80),
        "categories": [own and _short(own[:_NAMES], 80) for own in (layout.levels or [])[:_NAMES]],
        "converged": converged,
        "verdict": verdict,
    }


def _cells(gathered: Gathered, rows: Rows) -> list[int]:
    return gathered.cell_of[rows.components].tolist()


def build(gathered: Gathered, found: Overview, source: str = "", notes: Sequence[str] = ()) -> Page:
    """``source`` names the data, and ``notes`` say how it was read."""
    from plotly.offline import get_plotlyjs

    folder = resources.files("torchbnp.report")
    parts = {name: (folder / f"page.{name}").read_text("utf-8") for name in ("html", "css", "js")}
    parts["plotly"] = get_plotlyjs()
    room = _MOST_BYTES - sum(len(part.encode()) for part in parts.values())
    for detail in _DETAIL:
        data = {**_data(gathered, found, *detail), "source": source, "notes": [note[:2000] for note in notes[:50]]}
        # With no "<" in it, nothing in the data can end its element.
        body = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
        if room < len(body) < 8 * room:
            body = json.dumps(base64.b64encode(gzip.compress(body.encode(), 3, mtime=0)).decode())
        if len(body) <= room:
            break
    parts["data"] = body
    return Page(re.sub(r"\{\{(\w+)\}\}", lambda name: parts[name[1]], parts["html"]))
