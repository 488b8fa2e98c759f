"""A run's smaller files, and what it prints."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from torch import Tensor

from torchbnp.cli import chains
from torchbnp.cli.labels import remove_shards
from torchbnp.distributed.group import Group
from torchbnp.inference.job import Progress
from torchbnp.io.atomic import replacing
from torchbnp.io.layout import listed
from torchbnp.io.tables import remarks
from torchbnp.models import driving
from torchbnp.models.base import Model
from torchbnp.models.mixture import DPMixture
from torchbnp.monitor import projector
from torchbnp.monitor.views import noun
from torchbnp.report import description, page, plots, sheets
from torchbnp.report.gathering import Gathered

LABELS = "labels.csv", "labels.parquet"
_LARGEST, _LINE = 10, 116


def say(group: Group, text: str, file: TextIO | None = None) -> None:
    if group.rank == 0:
        print(text, file=file or sys.stdout, flush=True)


def _notes(own: dict[str, Any]) -> list[str]:
    notes = remarks(own["notes"], own["left_out"])
    notes += [f"column {name!r} has the categories {listed(found)}" for name, found in own["categorical"].items()]
    if count := own["n_skipped"]:
        rows = ", ".join(map(str, own["skipped_rows"][:20])) + ", ..." * (count > 20)
        notes.append(f"skipped {count:,} bad row{'s' * (count > 1)}, given cluster -1: {rows} (counted from 0)")
    return notes


def say_data(group: Group, verb: str, accounts: Sequence[dict[str, Any]]) -> None:
    """Print what is read and what is left out, from the ``Dataset.accounts``."""
    for own in accounts:
        what = f"{own['n_columns']:,} column{'s' * (own['n_columns'] != 1)}"
        if own["text_column"] is not None:
            what = f"the counts of {own['n_columns']:,} words in {own['text_column']!r}"
        elif own["columns"] is not None:
            what += f", from {listed(own['columns'])}"
        say(group, f"{verb} {own['n_rows']:,} rows of {own['path']}: {what}.")
        for note in _notes(own):
            say(group, f"note: {note}", sys.stderr)


def make_room(folder: Path, replace: bool) -> None:
    """Remove an earlier run's descriptions and shards, or refuse to write over them."""
    present = [folder / name for name in ("clusters.csv", "report.html", "labels.parquet") if (folder / name).exists()]
    if present and not replace:
        raise ValueError(f"{folder} already holds a {present[0].name}; use overwrite=true or another run_dir")
    for path in present:
        remove_shards(path)
        if path.is_dir() and not any(path.iterdir()):
            path.rmdir()


def summary(model: Any) -> dict[str, Any]:
    """The model's part of summary.json."""
    names = {"model": driving.kind(model), "likelihood": type(model.likelihood).__name__}
    sizes = {"n_seen": model.n_seen, "n_components": model.n_components, "n_clusters": model.n_components}
    found = {**names, "inference": model.inference.name, **sizes}
    if isinstance(model, DPMixture):
        found.update(n_clusters=model.n_clusters, levels=model.levels)
    return {**found, "top_words": model.top_words()} if noun(model) == "topic" else found


def held_out(model: Model[Any], test: Tensor | None, history: Sequence[Progress]) -> dict[str, Any]:
    """From the test rows, or else from the last tenth of the minibatches, each scored before it was learned."""
    if test is not None:
        return {"held_out_log_density": driving.held_out(model, test), "held_out_from": "test data"}
    scores = [step.metrics["held_out"] for step in history if "held_out" in step.metrics]
    if not (scores := scores[-1 - len(scores) // 10 :]):
        return {}
    return {"held_out_log_density": sum(scores) / len(scores), "held_out_from": "minibatches before learning"}


def write_figure(figure: Any, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=100)


def write_descriptions(
    gathered: Gathered, accounts: Sequence[dict[str, Any]], history: Sequence[Progress], folder: Path
) -> list[str]:
    """clusters.csv, the two reports and the projector. Returns lines about the largest clusters."""
    found = page.overview(gathered)
    table, sample = found.levels[gathered.n_clusters].table, found.sample
    with replacing(folder / "clusters.csv") as file:
        file.write(sheets.header(table.column_names) + sheets.lines(description.as_sheet(table)))
    source = ", ".join(Path(own["path"]).name for own in accounts[:3]) + ", ..." * (len(accounts) > 3)
    page.build(gathered, found, source, _notes(accounts[0])).save(folder / "report.html")
    clusters = np.r_[gathered.levels[gathered.n_clusters], -1][found.cells]
    drawn = plots.Drawn(sample.values, clusters, found.places)
    write_figure(plots.report(gathered.model, drawn, history, gathered.image_shape), folder / "report.png")
    names = {name: own for name, own in (("id", sample.ids), ("text", sample.texts)) if own.any()}
    projector.write(folder / "tensorboard", sample.values, {"cluster": clusters, "row": sample.numbers, **names})
    return _largest(table, gathered.noun)


def _largest(table: Any, word: str) -> list[str]:
    lines = [f"  {word:>7} {'rows':>9}  what sets it apart"]
    for own in table.sort_by([("size", "descending")]).slice(0, _LARGEST).to_pylist():
        marks = own["keywords"][:8] or [
            f"{at['name']} {at['mean']:+.3g}" if word == "feature" else _contrast(**at) for at in own["columns"][:3]
        ]
        given = [f"label {at['label']} ({at['share']:.0%}); " for at in own.get("labels", [])[:1]]
        line = f"  {own['cluster']:>7} {own['size']:>9,}  {''.join(given)}{', '.join(marks)}"
        line = line if len(line) <= _LINE else line[:_LINE].rpartition(", ")[0] or line[:_LINE]
        lines.append("".join(letter if letter.isprintable() else " " for letter in line))
    return lines if table.num_rows else []


def _contrast(name: str, mean: float, overall: float) -> str:
    return f"{name}: {mean:.4g} (all {overall:.4g})"


def account(summary: dict[str, Any], folder: Path, labels: str, largest: Sequence[str]) -> str:
    found = f"{summary['n_components']} component{'s' * (summary['n_components'] != 1)}"
    if summary["model"] == "DPMixture":
        found = f"{summary['n_clusters']} cluster{'s' * (summary['n_clusters'] != 1)}, made of {found},"
    lines = [
        f"Found {found} in {summary['n_seen']:,} rows ({summary['likelihood']} likelihood, {summary['seconds']:.1f} s)."
    ]
    lines += largest
    if len(levels := summary.get("levels", [])) > 1:
        lines.append(f"The data supports {', '.join(map(str, levels))} clusters; n_clusters=N picks another level.")
    if "held_out_log_density" in summary:
        lines.append(f"Held-out log density, from {summary['held_out_from']}: {summary['held_out_log_density']:.3f}")
    lines += chains.account(summary)
    if "ari" in summary:
        lines.append(f"Agreement with the given labels: ARI {summary['ari']:.3f}, NMI {summary['nmi']:.3f}")
    files = f"{labels}, clusters.csv, model.safetensors, summary.json, report.png"
    lines.append(f"Open {folder / 'report.html'} in a browser. Beside it are {files}")
    return "\n".join([*lines, f"Curves: tensorboard --logdir {folder / 'tensorboard'}"])
