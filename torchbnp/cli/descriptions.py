"""The files of a run that say what its clusters are, and how they have changed."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from torchbnp.cli import outputs
from torchbnp.cli.updating import Update
from torchbnp.inference.job import Progress
from torchbnp.models import updating
from torchbnp.monitor import projector
from torchbnp.report import changes, description, earlier, page, plots, sheets
from torchbnp.report.gathering import Gathered
from torchbnp.report.overview import Overview


class Written(NamedTuple):
    lines: list[str]  # to print
    summary: dict[str, Any]  # for summary.json


def write(
    gathered: Gathered,
    accounts: Sequence[dict[str, Any]],
    history: Sequence[Progress],
    folder: Path,
    update: Update | None,
) -> Written:
    """clusters.csv, changes.csv, timeline.csv, the two reports and the projector."""
    found = page.overview(gathered)
    level = found.levels[gathered.n_clusters]
    table = level.table
    lines = []
    summary: dict[str, Any] = {}
    changed = None
    if update is not None:
        changed = changes.with_trends(_before(update), gathered)
        sheets.write(folder / "changes.csv", changed)
        described_before = _earlier_descriptions(update.saved.folder)
        if gathered.noun == "cluster":
            table = earlier.carried_over(table, described_before, gathered.names)
        sections = changes.sections(changed, table, described_before)
        found = found._replace(changes=sections)
        lines = outputs.changes_lines(sections, gathered.noun)
        summary["changes"] = {section.title.lower(): len(section.items) for section in sections}
    if gathered.timeline is not None:
        if update is not None and changed is not None:
            _extend_timeline(gathered, update, changed)
        sheets.write(folder / "timeline.csv", gathered.timeline.as_sheet(gathered.cluster_ids))
        table = table.append_column("first_seen", gathered.timeline.first_seen(gathered.n_clusters))
        if gathered.timeline.n_unread:
            _note(f"{gathered.timeline.n_unread:,} rows have no time that can be read, and are not in the timeline")
    found.levels[gathered.n_clusters] = level._replace(table=table)

    sheets.write(folder / "clusters.csv", description.as_sheet(table))
    source = outputs.first([Path(account["path"]).name for account in accounts], 3)
    page.build(gathered, found, source, outputs.notes(accounts[0])).save(folder / "report.html")
    _write_maps(gathered, found, history, folder)
    return Written([*outputs.largest(table, gathered.noun), *lines], summary)


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr, flush=True)


def _before(update: Update) -> changes.Before:
    table = updating.changes(update.model, update.earlier)
    return changes.Before(table, updating.total_size(update.earlier), update.earlier.n_seen, update.learns)


def _earlier_descriptions(folder: Path | None) -> earlier.Descriptions:
    """Users edit that file, and what they did to it is no reason to throw an update away."""
    if folder is None or not (folder / "clusters.csv").is_file():
        return {}
    try:
        return earlier.read(folder / "clusters.csv")
    except (ValueError, OSError) as error:
        _note(f"clusters with no rows today have no description: {error}")
        return {}


def _extend_timeline(gathered: Gathered, update: Update, changed: pa.Table) -> None:
    folder = update.saved.folder
    if gathered.timeline is None or folder is None or not (folder / "timeline.csv").is_file():
        return
    labels = {int(cluster): label for label, cluster in enumerate(gathered.cluster_ids)}
    for line in changed.to_pylist():
        if line["status"] == "merged":
            labels[line["cluster_id"]] = labels[line["other_id"]]
    try:
        gathered.timeline.add_earlier(folder / "timeline.csv", labels, overlaps=not update.learns)
    except (ValueError, OSError) as error:
        _note(f"the timeline starts afresh: {error}")


def _write_maps(gathered: Gathered, found: Overview, history: Sequence[Progress], folder: Path) -> None:
    sample = found.sample
    clusters = np.r_[gathered.levels[gathered.n_clusters], -1][found.cells]
    drawn = plots.Drawn(sample.values, clusters, found.places)
    outputs.write_figure(plots.report(gathered.model, drawn, history, gathered.image_shape), folder / "report.png")
    columns = {"cluster": clusters, "row": sample.numbers}
    names = np.array([name or "" for name in gathered.names] + [""], object)[clusters]
    for title, values in (("id", sample.ids), ("text", sample.texts), ("name", names)):
        if values.any():
            columns[title] = values
    projector.write(folder / "tensorboard", sample.values, columns)
