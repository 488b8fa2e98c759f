"""A run's smaller files, and what it prints."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

from torch import Tensor

from torchbnp.cli import chains
from torchbnp.cli.labels import remove_shards
from torchbnp.distributed.group import Group
from torchbnp.inference.job import Progress
from torchbnp.io.atomic import replacing
from torchbnp.io.layout import listed
from torchbnp.io.tables import remarks
from torchbnp.models.base import Model
from torchbnp.report.changes import Section

LABELS = "labels.csv", "labels.parquet"
DOUBTFUL = "doubtful_labels.csv"
_SOMETIMES_WRITTEN = "changes.csv", "timeline.csv", DOUBTFUL
_SHOWN_CLUSTERS = 10
_SHOWN_CHANGES = 5  # of each kind
_SHOWN_ROWS = 20
_LINE_LENGTH = 116


def say(group: Group, text: str, file: TextIO | None = None) -> None:
    if group.rank == 0:
        print(text, file=file or sys.stdout, flush=True)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def first(items: Sequence[Any], most: int) -> str:
    shown = ", ".join(map(str, items[:most]))
    return f"{shown}, ..." if len(items) > most else shown


def notes(table: dict[str, Any]) -> list[str]:
    """How a table was read."""
    lines = remarks(table["notes"], table["left_out"])
    for name, levels in table["categorical"].items():
        lines.append(f"column {name!r} has the categories {listed(levels)}")
    if table["n_skipped"]:
        rows = first(table["skipped_rows"], _SHOWN_ROWS)
        lines.append(f"skipped {_counted(table['n_skipped'], 'bad row')}, given cluster -1: {rows} (counted from 0)")
    return lines


def say_data(group: Group, verb: str, accounts: Sequence[dict[str, Any]]) -> None:
    """Print what is read and what is left out, from ``SharedFiles.accounts``."""
    for table in accounts:
        what = _counted(table["n_columns"], "column")
        if table["embedded"]:
            what = f"the texts of {table['text_column']!r}, as embeddings"
        elif table["text_column"] is not None:
            what = f"the counts of {table['n_columns']:,} words in {table['text_column']!r}"
        elif table["columns"] is not None:
            what += f", from {listed(table['columns'])}"
        say(group, f"{verb} {table['n_rows']:,} rows of {table['path']}: {what}.")
        lines = notes(table)
        if len(lines) > 1:
            lines.insert(0, f"how {table['path']} was read:")
        if lines:
            say(group, "note: " + "\n  ".join(lines), sys.stderr)


def make_room(folder: Path, replace: bool) -> None:
    """Remove an earlier run's descriptions and shards, or refuse to write over them."""
    names = "clusters.csv", "report.html", "labels.parquet", *_SOMETIMES_WRITTEN
    present = [folder / name for name in names if (folder / name).exists()]
    if present and not replace:
        raise ValueError(f"{folder} already holds a {present[0].name}; use overwrite=true or another run_dir")
    for path in present:
        remove_shards(path)
        if path.is_dir() and not any(path.iterdir()):
            path.rmdir()


def summary(model: Any) -> dict[str, Any]:
    """The model's part of summary.json."""
    view = model.report_view()
    found = {
        "model": view.kind,
        "likelihood": type(model.likelihood).__name__,
        "inference": model.inference.name,
        "n_seen": model.n_seen,
        "n_components": model.n_components,
        "n_clusters": model.n_components,
    }
    if view.clustering is not None:
        found.update(n_clusters=model.n_clusters, levels=model.levels)
    if view.noun == "topic":
        found["top_words"] = model.top_words()
    return found


def held_out(model: Model[Any], test: Tensor | None, history: Sequence[Progress]) -> dict[str, Any]:
    """From the test rows, or else from the last tenth of the minibatches, each scored before it was learned."""
    if test is not None:
        return {"held_out_log_density": model.report_view().held_out(test), "held_out_from": "test data"}
    scores = [step.metrics["held_out"] for step in history if "held_out" in step.metrics]
    if not scores:
        return {}
    last = scores[-1 - len(scores) // 10 :]
    return {"held_out_log_density": sum(last) / len(last), "held_out_from": "minibatches before learning"}


def write_figure(figure: Any, path: Path) -> None:
    with replacing(path) as file, warnings.catch_warnings():
        # Matplotlib warns of each letter that its font lacks, which would bury the results of a run on Chinese texts.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(file, format="png", dpi=100)


def one_line(text: str) -> str:
    """As much of a list as fits on a line of the console, without control characters."""
    if len(text) > _LINE_LENGTH:
        text = text[:_LINE_LENGTH].rpartition(", ")[0] or text[:_LINE_LENGTH]
    return "".join(letter if letter.isprintable() else " " for letter in text)


def largest(table: Any, noun: str) -> list[str]:
    """Lines about the largest clusters of a description."""
    if not table.num_rows:
        return []
    lines = [f"  {noun:>7} {'rows':>9}  what sets it apart"]
    for cluster in table.sort_by([("size", "descending")]).slice(0, _SHOWN_CLUSTERS).to_pylist():
        line = f"  {cluster['cluster']:>7} {cluster['size']:>9,}  "
        if cluster.get("name"):
            line += f"[{cluster['name']}] "
        if cluster.get("labels"):
            commonest = cluster["labels"][0]
            line += f"label {commonest['label']} ({commonest['share']:.0%}); "
        line += ", ".join(cluster["keywords"][:8] or [_mark(column, noun) for column in cluster["columns"][:3]])
        lines.append(one_line(line))
    return lines


def changes_lines(sections: Sequence[Section], noun: str) -> list[str]:
    if not sections:
        return [f"No {noun} is new, merged, split or gone, and none is far from its usual share."]
    lines = ["What changed (all of it is in changes.csv):"]
    for title, items in sections:
        for item in items[:_SHOWN_CHANGES]:
            lines.append(one_line(f"  {title:<7} id {item.cluster_id} ({item.fact})  {item.about}").rstrip())
        if len(items) > _SHOWN_CHANGES:
            lines.append(f"  {'':<7} and {len(items) - _SHOWN_CHANGES:,} more")
    return lines


def _mark(column: dict[str, Any], noun: str) -> str:
    if noun == "feature":
        return f"{column['name']} {column['mean']:+.3g}"
    return f"{column['name']}: {column['mean']:.4g} (all {column['overall']:.4g})"


def agreement_line(scores: dict[str, Any]) -> str:
    figures = f"ARI {scores['ari']:.3f}, NMI {scores['nmi']:.3f}"
    return f"Agreement with the given labels: {figures}, over the {_counted(scores['n_labelled'], 'labelled row')}"


def account(summary: dict[str, Any], folder: Path, labels: str, findings: Sequence[str]) -> str:
    """What a run prints at its end."""
    # These numbers have no commas, so that they can be pasted into n_clusters.
    found = _counted(summary["n_components"], "component").replace(",", "")
    if summary["model"] == "DPMixture":
        clusters = _counted(summary["n_clusters"], "cluster").replace(",", "")
        found = f"{clusters}, made of {found},"
    how = f"{summary['likelihood']} likelihood, {summary['seconds']:.1f} s"
    lines = [f"Found {found} in {summary['n_seen']:,} rows ({how})."]
    if "n_seen_before" in summary:
        added = _counted(summary["n_seen"] - summary["n_seen_before"], "row")
        lines = [f"Added {added}. The model has {found} from {summary['n_seen']:,} rows ({how})."]
    lines += findings
    levels = summary.get("levels", [])
    if len(levels) > 1:
        lines.append(f"The data supports {', '.join(map(str, levels))} clusters; n_clusters=N picks another level.")
    if "held_out_log_density" in summary:
        lines.append(f"Held-out log density, from {summary['held_out_from']}: {summary['held_out_log_density']:.3f}")
    lines += chains.account(summary)
    if "ari" in summary:
        lines.append(agreement_line(summary))
    others = [name for name in _SOMETIMES_WRITTEN if (folder / name).exists()]
    files = ", ".join([labels, "clusters.csv", *others, "model.safetensors", "summary.json", "report.png"])
    lines.append(f"Open {folder / 'report.html'} in a browser. Beside it are {files}")
    return "\n".join([*lines, f"Curves: tensorboard --logdir {folder / 'tensorboard'}"])
