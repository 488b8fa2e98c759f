"""The descriptions that an earlier run wrote, for clusters of which today's rows say too little."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from torchbnp.report import sheets
from torchbnp.report.naming import numbered

Descriptions = dict[
    int, dict[str, Any]
]  # by cluster id: "keywords", "columns", "examples" and "name", as in ``describe``

_ENOUGH_ROWS = 20  # among fewer, words that chance repeats pass for keywords
_COLUMN = re.compile(r"(.+?): (-?[\d.]+(?:e[-+]?\d+)?) \(all rows (-?[\d.]+(?:e[-+]?\d+)?)\)(?:; |$)", re.DOTALL)


def read(path: Path) -> Descriptions:
    """From a clusters.csv."""
    descriptions = {}
    names = {}
    with suppress(ValueError):  # the first two releases wrote none
        names = {line["cluster_id"]: line["name"] for line in sheets.read(path, ("cluster_id", "name"))}
    for line in sheets.read(path, ("cluster_id", "keywords", "columns", "examples")):
        columns = _COLUMN.findall(line["columns"])
        descriptions[int(line["cluster_id"])] = {
            "keywords": list(filter(None, line["keywords"].split(", "))),
            "columns": [{"name": name, "mean": float(mean), "overall": float(all_)} for name, mean, all_ in columns],
            "examples": list(filter(None, line["examples"].split(" | "))),
            "name": names.get(line["cluster_id"]),
        }
    return descriptions


def carried_over(table: pa.Table, earlier: Descriptions, given_names: Sequence[str | None]) -> pa.Table:
    """A cluster with few rows keeps its name, keywords and columns, and one with none its examples too."""
    ids = table["cluster_id"].to_pylist()
    sizes = table["size"].to_pylist()
    for name, fewest in (("keywords", _ENOUGH_ROWS), ("columns", _ENOUGH_ROWS), ("examples", 1)):
        values = table[name].to_pylist()
        for index, cluster in enumerate(ids):
            if sizes[index] < fewest and cluster in earlier:
                values[index] = earlier[cluster][name] or values[index]
        table = table.set_column(table.column_names.index(name), name, pa.array(values, table[name].type))
    if "name" not in table.column_names:
        return table

    names = table["name"].to_pylist()
    taken = {name.casefold() for name in given_names if name}
    kept = set()
    for index, cluster in enumerate(ids):
        before = earlier.get(cluster, {}).get("name")
        if before and sizes[index] < _ENOUGH_ROWS and not given_names[index] and before.casefold() not in taken:
            names[index] = numbered(before, taken)
            kept.add(index)
    for index, name in enumerate(names):
        if name and not given_names[index] and index not in kept:
            names[index] = numbered(name, taken)
    return table.set_column(table.column_names.index("name"), "name", pa.array(names, pa.string()))
