"""What an update changed, for changes.csv, the console and the top of the page."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import chdtri, xlogy

from torchbnp.report.earlier import Descriptions
from torchbnp.report.gathering import Gathered

_FALSE_ALARMS = 0.05  # the chance that an update of rows like the old ones lists any trend
_LEAST_RATIO = 1.25  # among very many rows, a change can be certain and too small to matter


class Before(NamedTuple):
    """The model that was updated."""

    changes: pa.Table  # as ``DPMixture.changes`` gives them
    total_size: float  # what ``size_before`` is a share of
    n_rows: int
    has_new_rows: bool  # False if rows that it had already were only labelled again


class Item(NamedTuple):
    cluster_id: int
    cluster: int | None  # the label to look under today, if there is one
    fact: str
    about: str  # its name, or what sets it apart


class Section(NamedTuple):
    title: str
    items: list[Item]  # the most notable first


def with_trends(before: Before, gathered: Gathered) -> pa.Table:
    """The changes, with each cluster's label, its rows today, their share, its usual share and its trend."""
    changes = before.changes
    ids = changes["cluster_id"].to_numpy()
    statuses = np.array(changes["status"].to_pylist(), object)
    places = np.searchsorted(ids, gathered.cluster_ids)
    labels = np.full(len(ids), -1)
    labels[places] = np.arange(len(places))
    clusters = gathered.levels[gathered.n_clusters]
    rows = np.bincount(places[clusters], gathered.sizes, len(ids))
    shares = np.bincount(places[clusters], gathered.shares(), len(ids))

    # A cluster counts the past of those that it took in. One that lost a part has no usual share to keep to.
    others = np.searchsorted(ids, changes["other_id"].fill_null(0).to_numpy())
    heirs = np.where(statuses == "merged", others, np.arange(len(ids)))
    usual = np.bincount(heirs, changes["size_before"].to_numpy(), len(ids)) / before.total_size
    is_compared = (statuses == "kept") & before.has_new_rows
    is_compared[others[statuses == "split"]] = False

    deviance = _deviance(usual, min(before.total_size, before.n_rows), shares, gathered.n_rows)
    is_clear = is_compared & (deviance > chdtri(1, _FALSE_ALARMS / max(is_compared.sum(), 1)))
    trends = np.full(len(ids), None)
    trends[is_clear & (shares > _LEAST_RATIO * usual)] = "grew"
    trends[is_clear & (shares < usual / _LEAST_RATIO)] = "shrank"
    added = {
        "cluster": pa.array(labels, mask=labels < 0),
        "rows": pa.array(rows.astype(np.int64)),
        "share": pa.array(shares),
        "usual_share": pa.array(usual),
        "trend": pa.array(trends, pa.string()),
        "surprise": pa.array(np.sqrt(deviance), mask=~is_compared),
    }
    for name, values in added.items():
        changes = changes.append_column(name, values)
    return changes


def _deviance(first: np.ndarray, n_first: float, second: np.ndarray, n_second: float) -> np.ndarray:
    """The G statistic of the test that shares among so many rows are one and the same."""
    pooled = ((first * n_first + second * n_second) / (n_first + n_second)).clip(1e-300, 1 - 1e-16)

    def divergence(shares: np.ndarray) -> np.ndarray:
        shares = shares.clip(0, 1)
        return xlogy(shares, shares / pooled) + xlogy(1 - shares, (1 - shares) / (1 - pooled))

    return (2 * (n_first * divergence(first) + n_second * divergence(second))).clip(0)


def sections(changes: pa.Table, described: pa.Table, earlier: Descriptions) -> list[Section]:
    """The kinds of change that there are, from ``with_trends`` and today's description."""
    lines = changes.to_pylist()
    labels = {line["cluster_id"]: line["cluster"] for line in lines}
    found: dict[str, list[Item]] = {kind: [] for kind in ("new", "grew", "shrank", "merged", "split", "gone")}
    for line in sorted(lines, key=lambda line: -(line["surprise"] or line["rows"] or line["size_before"])):
        kind = line["trend"] or line["status"]
        if kind == "kept":
            continue
        label = line["cluster"]
        if label is None:
            description = earlier.get(line["cluster_id"], {})
            label = labels.get(line["other_id"])
        elif kind == "shrank" and line["cluster_id"] in earlier:
            description = earlier[line["cluster_id"]]  # it says what is missing today
        else:
            description = described.slice(label, 1).to_pylist()[0]
        found[kind].append(Item(line["cluster_id"], label, _fact(kind, line), _about(line["name"], description)))
    return [Section(kind.capitalize(), items) for kind, items in found.items() if items]


def _percent(share: float) -> str:
    return f"{share:.1%}" if 0 < share < 0.095 else f"{share:.0%}"


def _fact(kind: str, line: dict[str, Any]) -> str:
    rows = "1 row" if line["rows"] == 1 else f"{line['rows']:,} rows"
    if kind == "merged":
        return f"into id {line['other_id']}"
    if kind == "split":
        return f"from id {line['other_id']}, {rows}"
    if kind == "gone":
        return f"was {_percent(line['usual_share'])}"
    if kind == "new":
        return f"{rows}, {_percent(line['share'])}"
    return f"{rows}, {_percent(line['share'])}, usually {_percent(line['usual_share'])}"


def _about(name: str | None, description: dict[str, Any]) -> str:
    columns = [f"{column['name']} {column['mean']:.4g}" for column in description.get("columns", [])[:3]]
    return name or description.get("name") or ", ".join(description.get("keywords", [])[:5] or columns)
