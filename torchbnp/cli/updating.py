"""Going on from a saved model: it learns from the data in pieces, with checkpoints between them."""

import copy
import math
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torchbnp._source import Batch, Held
from torchbnp.cli import outputs
from torchbnp.cli.building import MODELS, build_inference
from torchbnp.cli.run_folder import RunFolder
from torchbnp.cli.saved import Saved, model_path, open_saved
from torchbnp.cli.settings import defaults, flat
from torchbnp.distributed.group import Group
from torchbnp.inference.callback import Listeners
from torchbnp.inference.job import Progress
from torchbnp.io import encoders
from torchbnp.io.shared_files import SharedFiles
from torchbnp.io.sources import Check
from torchbnp.io.stores import located
from torchbnp.io.urls import shown
from torchbnp.kernels import sparse
from torchbnp.models import checkpoints, updating
from torchbnp.models.base import Model
from torchbnp.models.mixture import DPMixture

_PIECE_ROWS = 2**14
_PIECE_VALUES = 2**24
_SCORED_ROWS = 2000


class Update:
    """The model that ``model_path`` names: a copy as it was, and one to learn with."""

    def __init__(self, settings: dict[str, Any], typed: Sequence[str], group: Group):
        """``typed`` are the keys on the command line, which count as given even at their defaults."""
        self._group = group
        with group.together():
            if settings["data"]["path"] is None:
                raise ValueError("name the new rows with data.path=FILE")
            if group.rank == 0:
                _check_folder(model_path(settings["model_path"]), settings["run_dir"])
        self.saved: Saved = open_saved(settings["model_path"], group)
        self.earlier = self.saved.model
        self.first_step = sum(run["steps"] for run in updating.runs(self.earlier))
        self.learns = True
        with group.together():
            self.model = copy.deepcopy(self.earlier)
            _check_model_keys(self.model, _given("model", settings["model"], typed), settings["model"]["name"])
            _take_inference_keys(self.model, _given("inference", settings["inference"], typed), settings["inference"])

    def check_repeat(self, files: SharedFiles, is_corrected: bool) -> None:
        """Rows that come again with names or labels are only labelled again. Otherwise they count twice."""
        repeats = [fingerprint in self.saved.learned_from for fingerprint in files.fingerprints]
        if is_corrected and all(repeats):
            self.learns = False
            text = f"note: the model has already learned from {files.location}, so its rows are not counted again"
            outputs.say(self._group, text, sys.stderr)
        elif any(repeats):
            text = f"warning: the model has already learned from the rows of {files.location}; they now count twice"
            outputs.say(self._group, text, sys.stderr)

    def learn(self, files: SharedFiles, check: Check, folder: RunFolder, listeners: Listeners) -> None:
        """Each piece is the next rows of every table, so a checkpoint can be resumed by any number of ranks."""
        group = self._group
        model = self.model
        if folder.latest is not None:
            model.load_state_dict(checkpoints.model_state(folder.latest))
        schema = files.table.schema
        size = _PIECE_ROWS
        if not any(group.gather_json(schema.sparse)):
            size = max(1, min(size, _PIECE_VALUES // schema.n_columns))
        most_rows = max(group.gather_json(schema.n_rows))
        if model.grouped:
            size = most_rows  # a group's rows may lie anywhere, and are learned together
        n_pieces = math.ceil(most_rows / size)
        started = time.perf_counter()
        with listeners.started(group):
            for piece in range(folder.step, n_pieces):
                piece_started = time.perf_counter()
                rows_before = model.n_seen
                with group.together():
                    batch = _share_of_piece(files, check, piece * size, size)
                metrics = self._learn_piece(batch)
                now = time.perf_counter()
                progress = Progress(
                    stage="minibatch",
                    step=self.first_step + piece + 1,
                    rows=model.n_seen - self.earlier.n_seen,
                    n_seen=model.n_seen,
                    n_components=model.n_components,
                    seconds=now - started,
                    rows_per_second=(model.n_seen - rows_before) / (now - piece_started),
                    metrics=metrics,
                )
                with group.together():
                    if group.rank == 0:
                        listeners.step(progress)
                        if folder.is_due():
                            step = {f"{checkpoints.PREFIX}step": torch.tensor(piece + 1)}
                            folder.save_checkpoint(model, {**model.state_dict(), **step})
        updating.add_run(model, files.fingerprints, n_pieces)

    def _learn_piece(self, batch: Batch) -> dict[str, float]:
        model = self.model
        group = self._group
        x = batch.x
        scored = torch.zeros(2, dtype=torch.float64)
        with group.together():
            if x.shape[0]:
                sample = sparse.take(x, slice(0, None, math.ceil(x.shape[0] / _SCORED_ROWS)))
                scored = x.shape[0] * scored.new_tensor([model.report_view().held_out(sample), 1])
        total, n_rows = group.reduce(scored).tolist()
        metrics = {"held_out": total / n_rows}
        ids_before = set(model.component_ids.tolist())
        if updating.needs_sampler(model):
            updating.sample_on(model, Held(batch), group)
        else:
            model.partial_fit(x, process_group=group)
            metrics["elbo"] = model.elbo
        if not isinstance(model, DPMixture):
            ids = set(model.component_ids.tolist())
            metrics.update(births=len(ids - ids_before), merges=len(ids_before - ids))
        elif model.last_update is not None:
            metrics.update(model.last_update._asdict(), clusters=model.n_clusters)
        return metrics


def _share_of_piece(files: SharedFiles, check: Check, start: int, size: int) -> Batch:
    """The ranks that have one table divide each piece of it as they divide the whole."""
    part = files.part(check)
    if files.grouped:
        return next(files.source(check).blocks(size), part.read(0, 0))
    n_rows = files.table.schema.n_rows
    start = min(start, n_rows)
    length = min(size, n_rows - start)
    first = start + length * part.rows.start // n_rows
    last = start + length * part.rows.stop // n_rows
    return part.read(first, last)


def _check_folder(path: Path, run_dir: Any) -> None:
    is_replaced_by_a_run = path.name in ("model.safetensors", "checkpoint.safetensors")
    if run_dir is not None and is_replaced_by_a_run and path.resolve().parent == located(str(run_dir)).resolve():
        raise ValueError(
            f"an update leaves the old model as it is, so run_dir must be another folder than {shown(run_dir)}"
        )


def _given(group: str, config: dict[str, Any], typed: Sequence[str]) -> dict[str, Any]:
    """The keys of a config group that were typed, or that a config moved from their defaults."""
    usual = flat(defaults(f"{group}/{config['name']}"))
    given = {key: value for key, value in flat(config).items() if f"{group}.{key}" in typed or value != usual.get(key)}
    if group in typed or config["name"] not in ("dp", "streaming"):
        given["name"] = config["name"]
    return given


def _check_model_keys(model: Model[Any], given: dict[str, Any], name: str) -> None:
    """The first run's keys may be repeated, but a model that has learned cannot take others."""
    kind = model.report_view().kind
    if "name" in given and MODELS.get(name) is not type(model):
        raise ValueError(f"model={name} was given, but model_path holds a model of the kind {kind}; leave model out")
    for key, value in given.items():
        if key == "encoder":
            value = encoders.checked_name(value)
        if key != "name" and not updating.has_setting(model, key, value):
            raise ValueError(
                f"model.{key}={shown(value)} is not what the saved {kind} has, and cannot change; leave it out"
            )


def _take_inference_keys(model: Model[Any], given: dict[str, Any], config: dict[str, Any]) -> None:
    build_inference(config)  # which checks the values
    used = "hybrid" if updating.needs_sampler(model) else "streaming"
    if config["name"] != used:
        # The first run's algorithm may be repeated, although it has no part in the update.
        if given and config["name"] != model.inference.name:
            raise ValueError(f"this model's update is made by {used}, not by inference={config['name']}")
        return
    passes = given.get("passes")
    if passes not in (None, 1, getattr(model.inference, "passes", None)):
        raise ValueError(f"an update reads its rows once, since the earlier ones are gone; leave out passes={passes}")
    changed = {key: value for key, value in given.items() if key not in ("name", "passes")}
    if changed:
        updating.change_inference(model, changed)
