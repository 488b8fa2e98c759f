"""From what was gathered to a table that says what each cluster is."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchbnp.kernels import neighbors
from torchbnp.report import sheets, words
from torchbnp.report.gathering import EXAMPLES, Gathered
from torchbnp.report.kept import ranked
from torchbnp.report.moments import column_names

_NEIGHBORS, _COLUMNS, _LABELS = 3, 6, 3
_CONTRAST = pa.struct({"name": pa.string(), "mean": pa.float64(), "overall": pa.float64()})


class Level(NamedTuple):
    table: Any  # a row for each of n clusters
    means: Tensor  # (n, d) of the gathered points, or the features themselves
    examples: Any  # for each cluster, a list of positions among the gathered examples


def units(gathered: Gathered) -> tuple[Tensor, Tensor, Tensor]:
    """Each column's mean and standard deviation, and a unit in which no few wide columns decide all distances."""
    means, variances = gathered.moments.pooled(None, 1)
    spreads = variances[0].nan_to_num().sqrt()
    usual = spreads[spreads > 0].median() if spreads.any() else spreads.new_ones(())
    return means[0].nan_to_num(), spreads, spreads.clamp_min(usual)


def _nearest(points: Tensor, present: np.ndarray) -> tuple[Any, Tensor]:
    """For (n, d) points: lists of the nearest of those that are ``present``, and the distance to the first."""
    at, distances = np.flatnonzero(present), torch.full((len(points),), torch.nan, dtype=torch.float32)
    found = np.zeros((len(at), 0), np.int64)
    if len(at) > 1:
        points = points[at].float()
        found = neighbors.among(points, _NEIGHBORS).numpy()
        distances[at] = (points - points[found[:, 0]]).norm(dim=1)
    return words.listed(at.repeat(found.shape[1]), len(present), pa.array(at[found].ravel())), distances


def _columns(gathered: Gathered, means: Tensor, contrasts: Tensor, overall: Tensor) -> Any:
    """For each cluster, the columns with the largest (n, D) ``contrasts``."""
    names = pa.array(column_names(gathered.layout, gathered.width), pa.string())
    sizes, best = contrasts.nan_to_num_(0, 0, 0).abs_().topk(min(_COLUMNS, len(names)))
    owners, places = ((sizes > 0) | (len(means) == 1)).nonzero().T
    at = best[owners, places]
    fields = names.take(at.numpy()), pa.array(means[owners, at].numpy()), pa.array(overall[at].numpy())
    return words.listed(owners.numpy(), len(means), pa.StructArray.from_arrays(fields, ["name", "mean", "overall"]))


def _geometry(gathered: Gathered, groups: np.ndarray, sizes: np.ndarray) -> tuple[Tensor, dict[str, Any]]:
    """The clusters' means, and the table's columns that follow from them."""
    model, count = gathered.model, len(sizes)
    means, columns = torch.zeros(count, 0), pa.array([[]] * count, pa.list_(_CONTRAST))
    if gathered.noun == "cluster":
        (overall, spreads, unit), (means, variances) = units(gathered), gathered.moments.pooled(groups, count)
        radii = (variances.nan_to_num_() @ unit**-2).sqrt()
        centered = (means - overall).nan_to_num_()
        near, distances = _nearest(centered / unit, ~means.isnan().all(1).numpy())
        separation = 1 - radii / torch.hypot(radii, distances)
        contrasts = centered.div_(spreads)
    else:
        shapes = model.topics.cpu().sqrt() if gathered.noun == "topic" else model.components.cpu()
        near, distances = _nearest(torch.nn.functional.normalize(shapes), np.ones(count, bool))
        separation = (distances.square() / 2).clamp_max(1)
        if gathered.noun == "feature":
            (overall, spreads, _), means = units(gathered), shapes
            contrasts = means / (1 if gathered.is_sparse else spreads)
    # The dimensions of an embedding say nothing beside its keywords.
    wanted = not gathered.is_sparse and (gathered.layout.names is not None or not len(gathered.words.terms))
    if gathered.noun != "topic" and wanted:
        columns = _columns(gathered, means, contrasts, overall)
    separation = pa.array(separation.double().numpy(), from_pandas=True)
    return means, {"neighbors": near, "separation": separation, "columns": columns}


def _keywords(gathered: Gathered, members: csr_array, sizes: np.ndarray) -> Any:
    if gathered.noun == "topic":
        topics, tokens = gathered.model.topics.cpu(), gathered.model.counts.cpu()
        overall = tokens @ topics / tokens.sum()
        counts = torch.where(topics > overall * (len(topics) > 1), topics * tokens[:, None], 0)
        return words.keywords(csr_array(counts.numpy()), tokens.numpy(), overall.numpy(), gathered.vocabulary)
    counted = gathered.words
    return words.keywords(members @ counted.by_key, sizes, counted.totals / gathered.n_rows, counted.terms)


def _labels(gathered: Gathered, members: csr_array, sizes: np.ndarray) -> Any:
    counts = (members @ gathered.labels.by_key).tocoo()
    at = ranked(counts.row, counts.data, _LABELS)
    fields = gathered.labels.terms.take(counts.col[at]), pa.array(counts.data[at] / sizes[counts.row[at]])
    return words.listed(counts.row[at], len(sizes), pa.StructArray.from_arrays(fields, ["label", "share"]))


def _examples(gathered: Gathered, groups: np.ndarray, count: int) -> tuple[Any, dict[str, Any]]:
    best = gathered.examples
    at = ranked(groups[best.keys], best.scores, EXAMPLES)
    owners, rows = groups[best.keys[at]], best.rows.take(at)
    ids, texts, numbers = pa.array(rows.ids, pa.string()), pa.array(rows.texts, pa.string()), pa.array(rows.numbers)
    has_id, has_text = pc.not_equal(ids, ""), pc.not_equal(texts, "")
    both = pc.binary_join_element_wise(ids, texts, pc.if_else(pc.and_(has_id, has_text), ": ", ""))
    shown = pc.if_else(pc.or_(has_id, has_text), both, numbers.cast(pa.string()))
    lists = [words.listed(owners, count, values) for values in (pa.array(at), shown, numbers)]
    return lists[0], {"examples": lists[1], "example_rows": lists[2]}


def level(gathered: Gathered, count: int) -> Level:
    """The description of the level that has ``count`` clusters."""
    groups, model = gathered.levels[count], gathered.model
    members = words.ones(groups, np.arange(gathered.size), (count, gathered.size))
    sizes, chances, outliers = (members @ gathered.totals.T).T
    ids = pa.nulls(count, pa.int64())
    if count == gathered.n_clusters:
        ids = pa.array((model.cluster_ids if hasattr(model, "cluster_ids") else model.component_ids).cpu().numpy())
    parents = pa.nulls(count, pa.int64())
    if coarser := [own for own in gathered.levels if own < count]:
        parents = pa.array(gathered.levels[max(coarser)][ranked(groups, gathered.totals[0], 1)])
    (means, geometry), (positions, examples) = _geometry(gathered, groups, sizes), _examples(gathered, groups, count)
    columns = {
        "cluster": pa.array(np.arange(count)),
        "cluster_id": ids,
        "size": pa.array(sizes.astype(np.int64)),
        "keywords": _keywords(gathered, members, sizes),
        "columns": geometry.pop("columns"),
        **examples,
        "parent": parents,
        **geometry,
        "probability": pa.array(chances / np.maximum(sizes, 1), mask=(sizes == 0) | (gathered.noun == "feature")),
        "outliers": pa.array(outliers.astype(np.int64)),
    }
    if len(gathered.labels.terms):
        columns["labels"] = _labels(gathered, members, sizes)
    return Level(pa.table(columns), means, positions)


def as_sheet(table: Any) -> Any:
    """A description with its lists written out as text."""

    def spelled(name: str, lists: Any) -> Any:
        items = lists.flatten()
        if name == "columns":
            label, mean, overall = items.field(0), *(sheets.number_texts(items.field(at), 4) for at in (1, 2))
            items = pc.binary_join_element_wise(label, ": ", mean, " (all rows ", overall, ")", "")
        elif name == "labels":
            percent = pc.round(pc.multiply(items.field(1), 100)).cast(pa.string())
            items = pc.binary_join_element_wise(items.field(0), " (", percent, "%)", "")
        joint = {"examples": " | ", "columns": "; ", "labels": "; "}.get(name, ", ")
        return pc.binary_join(pa.ListArray.from_arrays(lists.offsets, items.cast(pa.string())), joint)

    columns = {name: table[name].combine_chunks() for name in table.column_names}
    return pa.table({name: spelled(name, own) if pa.types.is_list(own.type) else own for name, own in columns.items()})
