"""From what was gathered to a table that says what each cluster is."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchbnp.kernels import neighbors
from torchbnp.report import naming, sheets, words
from torchbnp.report.gathering import EXAMPLES, Gathered
from torchbnp.report.kept import ranked
from torchbnp.report.moments import column_names, distance_units

# How many of each are listed for a cluster.
_NEIGHBORS = 3
_COLUMNS = 6
_LABELS = 3

_CONTRAST = pa.struct({"name": pa.string(), "mean": pa.float64(), "overall": pa.float64()})
_SEPARATORS = {"examples": " | ", "columns": "; ", "labels": "; "}


class Level(NamedTuple):
    """The description of n clusters."""

    table: pa.Table  # a row for each
    means: Tensor  # (n, d) of the gathered points, or the features themselves
    examples: pa.ListArray  # for each, indices into the gathered examples


class _Geometry(NamedTuple):
    """Where n clusters lie."""

    means: Tensor  # (n, d)
    neighbors: pa.ListArray
    separation: Tensor  # (n,)
    columns: pa.ListArray  # those that set each apart


class _Examples(NamedTuple):
    """Three lists for each cluster, best first."""

    indices: pa.ListArray  # into the gathered examples
    captions: pa.ListArray
    row_numbers: pa.ListArray


def describe_level(gathered: Gathered, count: int) -> Level:
    """The description of the level that has ``count`` clusters."""
    cell_clusters = gathered.levels[count]
    membership = words.ones(cell_clusters, np.arange(gathered.n_cells), (count, gathered.n_cells))
    sizes = membership @ gathered.sizes
    probabilities = membership @ gathered.probability_sums / np.maximum(sizes, 1)
    has_no_probability = (sizes == 0) | (gathered.noun == "feature")
    is_in_use = count == gathered.n_clusters  # only that level's clusters have ids and names
    geometry = _geometry(gathered, count)
    examples = _examples(gathered, count)
    columns = {
        "cluster": pa.array(np.arange(count)),
        "cluster_id": pa.array(gathered.cluster_ids) if is_in_use else pa.nulls(count, pa.int64()),
        "size": pa.array(sizes.astype(np.int64)),
        "keywords": _keywords(gathered, membership, sizes),
        "columns": geometry.columns,
        "examples": examples.captions,
        "example_rows": examples.row_numbers,
        "parent": _parents(gathered, count),
        "neighbors": geometry.neighbors,
        "separation": pa.array(geometry.separation.double().numpy(), from_pandas=True),
        "probability": pa.array(probabilities, mask=has_no_probability),
        "outliers": pa.array((membership @ gathered.outlier_counts).astype(np.int64)),
    }
    if len(gathered.labels.terms):
        columns["labels"] = _labels(gathered, membership)
    names = naming.names(gathered, count, columns["keywords"], examples.indices)
    if gathered.view.clustering is not None or names.null_count < count:
        columns["name"] = names
    if gathered.view.clustering is not None:
        columns["stability"] = (
            _stability(gathered, probabilities, sizes) if is_in_use else pa.nulls(count, pa.float64())
        )
    return Level(pa.table(columns), geometry.means, examples.indices)


def _stability(gathered: Gathered, probabilities: np.ndarray, sizes: np.ndarray) -> pa.Array:
    """It rests on the rows' mean probability too, so a cluster with no rows has none."""
    view = gathered.view
    if view.stability is None or view.clustering is None:
        return pa.nulls(len(sizes), pa.float64())
    stability = view.stability(view.clustering.component_clusters, torch.from_numpy(probabilities))
    return pa.array(stability.double().cpu().numpy(), mask=sizes == 0)


def _parents(gathered: Gathered, count: int) -> pa.Array:
    """For each cluster, the one at the next coarser level that holds its largest cell."""
    coarser = [other for other in gathered.levels if other < count]
    if not coarser:
        return pa.nulls(count, pa.int64())
    largest_cells = ranked(gathered.levels[count], gathered.sizes, 1)
    return pa.array(gathered.levels[max(coarser)][largest_cells])


def _geometry(gathered: Gathered, count: int) -> _Geometry:
    if gathered.noun == "topic":
        nearest, separation = _by_angle(gathered.view.profiles().cpu().sqrt())
        return _Geometry(torch.zeros(count, 0), nearest, separation, _no_columns(count))

    overall, spreads = gathered.moments.overall()
    if gathered.noun == "feature":
        means = gathered.view.profiles().cpu()
        nearest, separation = _by_angle(means)
        contrasts = means / (1 if gathered.is_sparse else spreads)
    else:
        units = distance_units(spreads)
        means, variances = gathered.moments.pooled(gathered.levels[count], count)
        radii = (variances.nan_to_num_() @ units**-2).sqrt()
        centered = (means - overall).nan_to_num_()
        has_rows = ~means.isnan().all(1).numpy()
        nearest, distances = _nearest(centered / units, has_rows)
        separation = 1 - radii / torch.hypot(radii, distances)
        contrasts = centered.div_(spreads)
    return _Geometry(means, nearest, separation, _telling_columns(gathered, means, contrasts, overall))


def _by_angle(profiles: Tensor) -> tuple[pa.ListArray, Tensor]:
    """For (n, D) topics or features: lists of the nearest, and 1 less the cosine to the first."""
    directions = torch.nn.functional.normalize(profiles)
    nearest, distances = _nearest(directions, np.ones(len(profiles), bool))
    return nearest, (distances.square() / 2).clamp_max(1)


def _nearest(points: Tensor, is_present: np.ndarray) -> tuple[pa.ListArray, Tensor]:
    """For (n, d) points: lists of the nearest of those that are present, and the distance to the first."""
    present = np.flatnonzero(is_present)
    distances = torch.full((len(points),), torch.nan, dtype=torch.float32)
    nearest = np.zeros((len(present), 0), np.int64)
    if len(present) > 1:
        points = points[present].float()
        nearest = neighbors.among(points, _NEIGHBORS).numpy()
        distances[present] = (points - points[nearest[:, 0]]).norm(dim=1)
    clusters = present.repeat(nearest.shape[1])
    return words.listed(clusters, len(is_present), pa.array(present[nearest].ravel())), distances


def _no_columns(count: int) -> pa.ListArray:
    return pa.array([[]] * count, pa.list_(_CONTRAST))


def _telling_columns(gathered: Gathered, means: Tensor, contrasts: Tensor, overall: Tensor) -> pa.ListArray:
    """For each cluster, the columns with the largest (n, D) ``contrasts``, which are overwritten."""
    # The unnamed dimensions of an embedding say nothing beside its keywords.
    keywords_say_more = gathered.layout.names is None and len(gathered.words.terms) > 0
    if gathered.is_sparse or keywords_say_more:
        return _no_columns(len(means))
    names = pa.array(column_names(gathered.layout, gathered.width), pa.string())
    magnitudes = contrasts.nan_to_num_(0, 0, 0).abs_()
    largest, best_columns = magnitudes.topk(min(_COLUMNS, len(names)))
    # A lone cluster differs from all rows in nothing, and is described by its means all the same.
    clusters, places = ((largest > 0) | (len(means) == 1)).nonzero().T
    columns = best_columns[clusters, places]
    fields = [
        names.take(columns.numpy()),
        pa.array(means[clusters, columns].numpy()),
        pa.array(overall[columns].numpy()),
    ]
    items = pa.StructArray.from_arrays(fields, ["name", "mean", "overall"])
    return words.listed(clusters.numpy(), len(means), items)


def _keywords(gathered: Gathered, membership: csr_array, sizes: np.ndarray) -> pa.ListArray:
    if gathered.noun != "topic":
        counted = gathered.words
        overall_rates = counted.totals / gathered.n_rows
        return words.keywords(membership @ counted.by_key, sizes, overall_rates, counted.terms)
    topics = gathered.view.profiles().cpu()
    tokens = gathered.model.counts.cpu()
    overall = tokens @ topics / tokens.sum()
    # Only words above their overall rate can be keywords, unless one topic is all there is.
    floor = overall * (len(topics) > 1)
    counts = torch.where(topics > floor, topics * tokens[:, None], 0)
    return words.keywords(csr_array(counts.numpy()), tokens.numpy(), overall.numpy(), gathered.vocabulary)


def _labels(gathered: Gathered, membership: csr_array) -> pa.ListArray:
    """For each cluster, the commonest given labels and their shares of its labelled rows."""
    counts = (membership @ gathered.labels.by_key).tocoo()
    sizes = counts.sum(1)
    commonest = ranked(counts.row, counts.data, _LABELS)
    clusters = counts.row[commonest]
    labels = gathered.labels.terms.take(counts.col[commonest])
    shares = pa.array(counts.data[commonest] / sizes[clusters])
    items = pa.StructArray.from_arrays([labels, shares], ["label", "share"])
    return words.listed(clusters, len(sizes), items)


def _examples(gathered: Gathered, count: int) -> _Examples:
    candidates = gathered.examples
    clusters = gathered.levels[count][candidates.keys]
    chosen = ranked(clusters, candidates.scores, EXAMPLES)
    rows = candidates.rows.take(chosen)
    numbers = pa.array(rows.numbers)
    captions = _captions(pa.array(rows.ids, pa.string()), pa.array(rows.texts, pa.string()), numbers)
    return _Examples(
        indices=words.listed(clusters[chosen], count, pa.array(chosen)),
        captions=words.listed(clusters[chosen], count, captions),
        row_numbers=words.listed(clusters[chosen], count, numbers),
    )


def _captions(ids: pa.Array, texts: pa.Array, numbers: pa.Array) -> pa.Array:
    """For each row "id: text", or whichever of them it has, or else its number."""
    has_id = pc.not_equal(ids, "")
    has_text = pc.not_equal(texts, "")
    separators = pc.if_else(pc.and_(has_id, has_text), ": ", "")
    joined = pc.binary_join_element_wise(ids, texts, separators)
    return pc.if_else(pc.or_(has_id, has_text), joined, numbers.cast(pa.string()))


def as_sheet(table: pa.Table) -> pa.Table:
    """A description with its lists written out as text."""
    columns = {}
    for name in table.column_names:
        columns[name] = table[name].combine_chunks()
        if pa.types.is_list(columns[name].type):
            columns[name] = _spelled_out(name, columns[name])
    return pa.table(columns)


def _spelled_out(name: str, lists: pa.ListArray) -> pa.Array:
    items = lists.flatten()
    if name == "columns":
        mean = sheets.number_texts(items.field("mean"), 4)
        overall = sheets.number_texts(items.field("overall"), 4)
        items = pc.binary_join_element_wise(items.field("name"), ": ", mean, " (all rows ", overall, ")", "")
    elif name == "labels":
        percent = pc.round(pc.multiply(items.field("share"), 100)).cast(pa.string())
        items = pc.binary_join_element_wise(items.field("label"), " (", percent, "%)", "")
    texts = pa.ListArray.from_arrays(lists.offsets, items.cast(pa.string()))
    return pc.binary_join(texts, _SEPARATORS.get(name, ", "))
