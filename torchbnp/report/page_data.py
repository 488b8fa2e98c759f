"""The JSON data that the page's scripts show."""

import base64
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchbnp.report import convergence, sheets
from torchbnp.report.breakdowns import Breakdown
from torchbnp.report.changes import Section
from torchbnp.report.gathering import Gathered
from torchbnp.report.kept import BestRows, KeptRows
from torchbnp.report.moments import column_names
from torchbnp.report.overview import Overview


class Detail(NamedTuple):
    """How much a page shows."""

    listed: int  # clusters at each level
    in_full: int  # of those, the largest, whose lists are not shortened
    letters: int  # of each text


# A page that is too large is built again with the next of these.
DETAILS = (
    Detail(listed=20_000, in_full=1000, letters=600),
    Detail(listed=20_000, in_full=200, letters=200),
    Detail(listed=10_000, in_full=100, letters=80),
    Detail(listed=2000, in_full=50, letters=80),
    Detail(listed=200, in_full=20, letters=40),
)
_IMAGE_BYTES = 1_000_000  # in all, at the greatest detail
_IMAGE_SIDE = 48  # pixels, at most
_MOST_NAMES = 200  # of columns, and of a column's categories
_MOST_SOURCES = 50  # of the names under "Columns used"
_MOST_CHANGES = 100  # of each kind
_FURTHER_ROWS = 6  # for each cluster that may be shown in full
_IDS = 50  # likewise
_NAME_LETTERS = 80
_KEYWORD_LETTERS = 40
_HOVER_LETTERS = 200


def page_data(gathered: Gathered, described: Overview, detail: Detail) -> dict[str, Any]:
    model = gathered.model
    view = gathered.view
    layout = gathered.layout

    # Half of the images go to examples, a quarter to outliers, and a quarter to the levels' means.
    shape = gathered.image_shape
    n_images = 0
    if shape:
        shape = _thumbnail_shape(shape)
        n_images = _IMAGE_BYTES * detail.letters // DETAILS[0].letters // math.prod(shape)
    images_a_level = n_images // 4 // len(described.levels)
    levels = [_level(gathered, described, count, detail, images_a_level) for count in described.levels]
    examples = gathered.examples.rows.take(_share_examples(levels))

    outlier_rows = gathered.outliers.best_first()
    outliers = _rows(gathered, outlier_rows, detail.letters, n_images // 4)
    outliers["novelty"] = _numbers(-np.sort(-gathered.outliers.scores), 3) if gathered.has_novelty else None
    n_outliers = None
    if view.clustering is not None:
        n_outliers = int(gathered.outlier_counts.sum())

    sources = view.vocabulary or layout.sources or layout.names or []
    categories = (layout.levels or [])[:_MOST_NAMES]
    verdict = convergence.verdict(model)
    return {
        "model": f"{view.kind} with {model.n_components:,} {view.family._title} components",
        "noun": gathered.noun,
        "rows": gathered.n_rows,
        "current": gathered.n_clusters,
        "levels": levels,
        "examples": _rows(gathered, examples, detail.letters, n_images // 2),
        "outliers": outliers,
        "further": _of_largest_cells(gathered, gathered.further, detail, n_images // 8),
        "doubtful": _of_largest_cells(gathered, gathered.doubtful, detail, n_images // 8),
        "index": _index(gathered, len(described.cells), detail),
        "kept": [_breakdown(breakdown) for breakdown in gathered.breakdowns.values()],
        "flags": _flags(gathered),
        "n_outliers": n_outliers,
        "sample": _sample(gathered, described, min(detail.letters, _HOVER_LETTERS)),
        "homes": _numbers(described.homes.T.round(3)),
        "shape": shape,
        "width": gathered.width,
        "used": _short(sources[:_MOST_SOURCES]),
        "n_used": len(sources),
        "names": _short((layout.names or [])[:_MOST_NAMES]),
        "categories": [values and _short(values[:_MOST_NAMES]) for values in categories],
        "converged": verdict.converged,
        "verdict": verdict.text,
        "changes": None if described.changes is None else _changes(described.changes),
        "timeline": _timeline(gathered, detail),
    }


def _level(gathered: Gathered, described: Overview, count: int, detail: Detail, n_images: int) -> dict[str, Any]:
    """The columns of one level's table, with the largest cluster first."""
    level = described.levels[count]
    order = np.argsort(-level.table["size"].to_numpy(), kind="stable")[: detail.listed]
    table = level.table.take(order)

    def abridged(lists: pa.ListArray, length: int) -> pa.ListArray:
        shortened = pc.list_slice(lists[detail.in_full :], 0, length)
        return pa.concat_arrays([lists[: detail.in_full], shortened])

    data = {}
    for name in ("cluster", "size", "parent", "neighbors", "outliers"):
        data[name] = table[name].to_pylist()
    for name in ("separation", "probability", "stability"):
        if name in table.column_names:
            data[name] = _numbers(table[name].combine_chunks().to_numpy(zero_copy_only=False), 2)
    for name in ("cluster_id", "first_seen"):
        if name in table.column_names:
            data[name] = table[name].to_pylist()
    if "name" in table.column_names:
        data["name"] = _short(table["name"].combine_chunks())
    # Examples that an earlier run found are only captions.
    without_rows = pc.equal(pc.list_value_length(table["example_rows"]), 0)
    captions = table.filter(without_rows).slice(0, detail.in_full).select(["cluster", "examples"]).to_pylist()
    data["earlier"] = {line["cluster"]: _short(line["examples"], detail.letters) for line in captions}
    data["count"] = count
    data["of_cell"] = gathered.levels[count].tolist()
    data["examples"] = abridged(level.examples.take(order), 2)
    keywords = abridged(table["keywords"].combine_chunks(), 5)
    data["keywords"] = _divided_like(keywords, _short(keywords.flatten(), _KEYWORD_LETTERS))
    for name in ("columns", "labels"):
        if name in table.column_names:
            data[name] = _named_figures(abridged(table[name].combine_chunks(), 2))
    if gathered.image_shape and level.means.shape[1] == gathered.width:
        data["image"] = _images(level.means[order[:n_images]], gathered.image_shape)
    return data


def _changes(sections: Sequence[Section]) -> list[dict[str, Any]]:
    data = []
    for title, items in sections:
        listed = [item._replace(about=item.about[:_HOVER_LETTERS])._asdict() for item in items[:_MOST_CHANGES]]
        data.append({"title": title, "count": len(items), "items": listed})
    return data


def _timeline(gathered: Gathered, detail: Detail) -> dict[str, Any] | None:
    """The rows in each period: of all clusters, and of each of those that have the most."""
    timeline = gathered.timeline
    if timeline is None or not len(timeline.times):
        return None
    periods = timeline.periods()
    shape = (gathered.n_clusters, len(periods.names))
    counts = csr_array((timeline.counts.astype(np.int64), (timeline.clusters, periods.of_entry)), shape=shape)
    largest = np.argsort(-counts.sum(1), kind="stable")[: 2 * detail.in_full]
    return {
        "unit": periods.unit,
        "periods": periods.names,
        "totals": counts.sum(0).tolist(),
        "rows": dict(zip(largest.tolist(), counts[largest].toarray().tolist(), strict=True)),
    }


def _share_examples(levels: list[dict[str, Any]]) -> np.ndarray:
    """Make all levels point into one list of examples, and return its indices among those gathered.

    The examples of the largest clusters come first, so they are the ones that get images.
    """
    lists = [level["examples"] for level in levels]
    indices = np.concatenate([examples.flatten().to_numpy() for examples in lists])
    size_ranks = np.concatenate([pc.list_parent_indices(examples).to_numpy() for examples in lists])
    shared = pc.unique(pa.array(indices[np.argsort(size_ranks, kind="stable")]))
    for level, examples in zip(levels, lists, strict=True):
        places = pc.index_in(examples.flatten(), shared)
        level["examples"] = _divided_like(examples, places.to_pylist())
    return shared.to_numpy()


def _sample(gathered: Gathered, described: Overview, letters: int) -> dict[str, Any]:
    """The rows on the map."""
    without_values = described.sample._replace(values=np.zeros(0))
    return {
        **_rows(gathered, without_values, letters, n_images=0),
        "arranged": described.sample.values.shape[1] > 2 or gathered.noun == "topic",
        "uses": [_base64(np.packbits(is_used)) for is_used in described.uses.T],
        "places": _numbers(described.places.T.round(3)),
    }


def _of_largest_cells(gathered: Gathered, best: BestRows, detail: Detail, n_images: int) -> dict[str, Any]:
    """As many of these rows as the page has room for, best first."""
    chosen = np.argsort(-gathered.sizes[best.keys], kind="stable")[: _FURTHER_ROWS * detail.in_full]
    chosen = chosen[np.argsort(-best.scores[chosen], kind="stable")]
    return {**_rows(gathered, best.rows.take(chosen), detail.letters, n_images), "cell": best.keys[chosen].tolist()}


def _index(gathered: Gathered, n_sampled: int, detail: Detail) -> dict[str, Any]:
    """The ids of rows beyond those on the map, which are the first of the same random order."""
    rows = gathered.index.best_first()
    rows = rows.take(np.arange(len(rows.numbers))[n_sampled : _IDS * detail.in_full])
    return {**_rows(gathered, rows, detail.letters, n_images=0), "text": [], "probability": []}


def _breakdown(breakdown: Breakdown) -> dict[str, Any]:
    """Its counts, if it has them all, as lists of cells, of places among the values, and of rows."""
    data: dict[str, Any] = {"name": breakdown.name[:_NAME_LETTERS]}
    if breakdown.is_whole:
        entries = breakdown.counts.by_key.tocoo()
        data["values"] = _short(breakdown.counts.terms)
        data["counts"] = [entries.row.tolist(), entries.col.tolist(), entries.data.astype(np.int64).tolist()]
    return data


def _flags(gathered: Gathered) -> list[str]:
    """The named columns of only 0 and 1, whose variance is that of a coin."""
    if gathered.noun != "cluster" or gathered.is_sparse or gathered.layout.names is None:
        return []
    means, spreads = gathered.moments.overall()
    is_flag = torch.isclose(spreads.square(), means * (1 - means), rtol=1e-6, atol=0) & (spreads > 0)
    names = pa.array(column_names(gathered.layout, gathered.width), pa.string())
    return _short(names.filter(is_flag.numpy())[:_MOST_NAMES])


def _rows(gathered: Gathered, rows: KeptRows, letters: int, n_images: int) -> dict[str, Any]:
    data = {
        "row": rows.numbers.tolist(),
        "id": _short(rows.ids, min(letters, _NAME_LETTERS)),
        "text": _short(rows.texts, letters),
        "cell": np.append(gathered.cell_of, -1)[rows.components].tolist(),
        "probability": _numbers(rows.probabilities, 2),
        "kept": [_short(column, min(letters, _NAME_LETTERS)) for column in rows.copied.T],
    }
    if rows.values.size and gathered.image_shape:
        data["image"] = _images(torch.from_numpy(rows.values[:n_images]), gathered.image_shape)
    elif rows.values.size:
        n_shown = 5 * letters  # fewer rows show their values as the texts get shorter
        data["values"] = _numbers(rows.values[:n_shown], 6)
    return data


def _named_figures(lists: pa.ListArray) -> list[Any]:
    """Lists of structs, each of a name and some numbers, as lists of tuples."""
    names, *figures = lists.flatten().flatten()
    items = zip(_short(names), *map(_numbers, figures), strict=True)
    return _divided_like(lists, list(items))


def _divided_like(lists: pa.ListArray, values: Sequence[Any]) -> list[Any]:
    """``values``, which stand for the items of ``lists``, divided as those are."""
    ends = np.cumsum(pc.list_value_length(lists).to_numpy()).tolist()
    return [values[start:stop] for start, stop in itertools.pairwise([0, *ends])]


def _numbers(values: Any, digits: int = 4) -> list[Any]:
    """Rounded, with None for what JSON cannot hold."""
    values = sheets.rounded(np.asarray(values, np.float64), digits)
    return np.ma.masked_invalid(values).tolist()


def _short(texts: Any, letters: int = _NAME_LETTERS) -> list[str]:
    texts = pa.array(texts, pa.string())
    starts = pc.utf8_slice_codeunits(texts, 0, letters - 1)
    shortened = pc.binary_join_element_wise(starts, "…", "")
    return pc.if_else(pc.less(pc.utf8_length(texts), letters), texts, shortened).to_pylist()


def _pixel_step(shape: Sequence[int]) -> int:
    return math.ceil(max(shape[:2]) / _IMAGE_SIDE)


def _thumbnail_shape(shape: Sequence[int]) -> list[int]:
    """The height, width and channels of what ``_images`` makes."""
    step = _pixel_step(shape)
    return [math.ceil(shape[0] / step), math.ceil(shape[1] / step), math.prod(shape[2:])]


def _images(values: Tensor, shape: Sequence[int]) -> list[str]:
    """Each of (n, D) rows as the base64 of a thumbnail's bytes."""
    values = values.nan_to_num()
    low = values.amin(1, keepdim=True)
    high = values.amax(1, keepdim=True)
    pixels = (255 * (values - low) / (high - low).clamp_min(1e-30)).byte()
    step = _pixel_step(shape)
    thumbnails = pixels.view(-1, *shape)[:, ::step, ::step]
    return [_base64(thumbnail) for thumbnail in thumbnails.numpy()]


def _base64(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()
