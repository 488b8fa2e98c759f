"""The columns of labels.csv."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbnp.models.assignment import Assignment
from torchbnp.monitor.views import noun
from torchbnp.report import sheets, words


def _topics(shares: np.ndarray, least: float) -> Any:
    """Such as "3=0.52 7=0.21" for each of N documents with (N, K) ``shares``."""
    rows, topics = np.nonzero(shares >= least)
    order = np.lexsort((-shares[rows, topics], rows))
    numbers, amounts = pa.array(topics[order]).cast(pa.string()), pa.array(shares[rows, topics][order])
    items = pc.binary_join_element_wise(numbers, sheets.number_texts(amounts, 3), "=")
    return pc.binary_join(words.listed(rows, len(shares), items), " ")


def results(model: Any, found: Assignment, topic_share: float) -> dict[str, Any]:
    """An Arrow array of N values for each column that this model has."""
    own = {name: value.cpu().numpy() for name, value in found._asdict().items() if value is not None}
    own.pop("component", None)
    amounts = own.pop("amounts", None)
    columns = {name: pa.array(value.astype(np.int8) if name == "outlier" else value) for name, value in own.items()}
    if amounts is not None and noun(model) == "topic":
        columns["topics"] = _topics(amounts, topic_share)
    elif amounts is not None:
        names = model.component_ids.tolist()
        columns.update({f"feature_{name}": pa.array(uses) for name, uses in zip(names, amounts.T, strict=True)})
    return columns


def spread(columns: dict[str, Any], places: np.ndarray, count: int) -> dict[str, Any]:
    """The results at these ``places`` among ``count`` lines. The others have cluster -1 and nothing else."""
    sources = np.full(count, -1)
    sources[places] = np.arange(len(places))
    taken = {name: values.take(pa.array(sources, mask=sources < 0)) for name, values in columns.items()}
    return {name: values.fill_null(-1) if name.startswith("cluster") else values for name, values in taken.items()}
