"""The columns of labels.csv."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbnp.report import sheets, words
from torchbnp.report.protocol import Assignment, Reportable

_PLAIN_COLUMNS = ("cluster", "cluster_id", "probability", "log_density")


def results(model: Reportable, assignment: Assignment, topic_share: float) -> dict[str, pa.Array]:
    """An array of N values for each column that this model has."""
    columns = {}
    for name in _PLAIN_COLUMNS:
        values = getattr(assignment, name)
        if values is not None:
            columns[name] = pa.array(values.cpu().numpy())
    if assignment.outlier is not None:
        columns["outlier"] = pa.array(assignment.outlier.cpu().numpy().astype(np.int8))
    if assignment.amounts is None:
        return columns
    amounts = assignment.amounts.cpu().numpy()
    if model.report_view().noun == "topic":
        columns["topics"] = _topics(amounts, topic_share)
    else:
        for feature_id, uses in zip(model.component_ids.tolist(), amounts.T, strict=True):
            columns[f"feature_{feature_id}"] = pa.array(uses)
    return columns


def later_results(model: Reportable, assignment: Assignment) -> dict[str, pa.Array]:
    """The columns that come after those copied from the input, which earlier programs find by their places."""
    clustering = model.report_view().clustering
    if clustering is None:
        return {}
    names = pa.array(clustering.cluster_names, pa.string())
    novelty = pa.nulls(len(assignment.cluster), pa.float32())  # the first two releases' models have none
    if assignment.novelty is not None:
        novelty = pa.array(assignment.novelty.cpu().numpy())
    return {"novelty": novelty, "name": names.take(assignment.cluster.cpu().numpy())}


def _topics(shares: np.ndarray, least: float) -> pa.Array:
    """Such as "3=0.52 7=0.21" for each of N documents with (N, K) ``shares``."""
    rows, topics = np.nonzero(shares >= least)
    listed_shares = shares[rows, topics]
    order = np.lexsort((-listed_shares, rows))
    topic_texts = pa.array(topics[order]).cast(pa.string())
    share_texts = sheets.number_texts(pa.array(listed_shares[order]), 3)
    items = pc.binary_join_element_wise(topic_texts, share_texts, "=")
    return pc.binary_join(words.listed(rows, len(shares), items), " ")


def spread(columns: dict[str, pa.Array], places: np.ndarray, count: int) -> dict[str, pa.Array]:
    """The results at these ``places`` among ``count`` lines. The others have cluster -1 and nothing else."""
    sources = np.full(count, -1)
    sources[places] = np.arange(len(places))
    indices = pa.array(sources, mask=sources < 0)
    lines = {}
    for name, values in columns.items():
        lines[name] = values.take(indices)
        if name.startswith("cluster"):
            lines[name] = lines[name].fill_null(-1)
    return lines
