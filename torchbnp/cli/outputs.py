"""A run's smaller files, and what it prints."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

from torch import Tensor

from torchbnp.cli import chains
from torchbnp.distributed.group import Group
from torchbnp.inference.job import Progress
from torchbnp.io.atomic import replacing
from torchbnp.io.layout import listed
from torchbnp.io.tables import remarks
from torchbnp.models.base import Model


def say(group: Group, text: str, file: TextIO | None = None) -> None:
    if group.rank == 0:
        print(text, file=file or sys.stdout, flush=True)


def say_data(group: Group, verb: str, accounts: Sequence[dict[str, Any]]) -> None:
    """Print what is read and what is left out, from the ``Dataset.accounts``."""
    for own in accounts:
        what = f"{own['n_columns']:,} column{'s' * (own['n_columns'] != 1)}"
        if own["text_column"] is not None:
            what = f"the counts of {own['n_columns']:,} words in {own['text_column']!r}"
        elif own["columns"] is not None:
            what += f", from {listed(own['columns'])}"
        say(group, f"{verb} {own['n_rows']:,} rows of {own['path']}: {what}.")
        notes = remarks(own["notes"], own["left_out"])
        notes += [f"column {name!r} has the categories {listed(found)}" for name, found in own["categorical"].items()]
        if count := own["n_skipped"]:
            rows = ", ".join(map(str, own["skipped_rows"][:20])) + ", ..." * (count > 20)
            notes.append(f"skipped {count:,} bad row{'s' * (count > 1)}, given cluster -1: {rows} (counted from 0)")
        for note in notes:
            say(group, f"note: {note}", sys.stderr)


def held_out(model: Model[Any], test: Tensor | None, history: Sequence[Progress]) -> dict[str, Any]:
    """From the test rows, or else from the last tenth of the minibatches, each scored before it was learned."""
    if test is not None:
        return {"held_out_log_density": model._held_out(test), "held_out_from": "test data"}
    scores = [step.metrics["held_out"] for step in history if "held_out" in step.metrics]
    if not (scores := scores[-1 - len(scores) // 10 :]):
        return {}
    return {"held_out_log_density": sum(scores) / len(scores), "held_out_from": "minibatches before learning"}


def write_figure(figure: Any, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=100)


def account(summary: dict[str, Any], folder: Path) -> str:
    found = f"{summary['n_components']} component{'s' * (summary['n_components'] != 1)}"
    if summary["model"] == "DPMixture":
        found = f"{summary['n_clusters']} cluster{'s' * (summary['n_clusters'] != 1)}, made of {found},"
    lines = [
        f"Found {found} in {summary['n_seen']:,} rows ({summary['likelihood']} likelihood, {summary['seconds']:.1f} s)."
    ]
    if len(levels := summary.get("levels", [])) > 1:
        lines.append(f"The data supports {', '.join(map(str, levels))} clusters; n_clusters=N picks another level.")
    if "held_out_log_density" in summary:
        lines.append(f"Held-out log density, from {summary['held_out_from']}: {summary['held_out_log_density']:.3f}")
    lines += chains.account(summary)
    if "ari" in summary:
        lines.append(f"Agreement with the given labels: ARI {summary['ari']:.3f}, NMI {summary['nmi']:.3f}")
    lines.append(f"Outputs are in {folder}: labels.csv, model.safetensors, summary.json, report.png")
    return "\n".join([*lines, f"Curves: tensorboard --logdir {folder / 'tensorboard'}"])
