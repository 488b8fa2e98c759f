"""A training run, from its config to its folder of outputs."""

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from torch import Tensor

from torchbnp._checks import whole
from torchbnp.cli import chains, data_keys, outputs
from torchbnp.cli.building import build_inference, build_model
from torchbnp.cli.labels import Labelling, checked_share
from torchbnp.cli.launch import Launch, ranks
from torchbnp.cli.run_folder import RunFolder
from torchbnp.distributed.group import Group
from torchbnp.inference.job import Progress
from torchbnp.io.shared_files import SharedFiles
from torchbnp.io.sources import Check
from torchbnp.models.base import Model
from torchbnp.models.mixture import DPMixture
from torchbnp.monitor.tensorboard import TensorBoard
from torchbnp.report.gathering import Gathered

_SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class _Inputs:
    """A run's data, opened and checked before anything is written."""

    files: SharedFiles
    check: Check
    image_shape: list[int] | None
    held_out: Tensor | None  # on rank 0


def run(settings: dict[str, Any]) -> None:
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        settings["run_dir"] = hydra.runtime.output_dir
    with ranks(settings["device"], settings["timeout"], settings["stall_timeout"]) as launch:
        _train(settings, launch)


def _train(settings: dict[str, Any], launch: Launch) -> None:
    group = launch.group
    with group.together():
        model = build_model(settings["model"], build_inference(settings["inference"])).to(group.device)
        _check_output_keys(settings, model)
    inputs = _open_inputs(settings["data"], model, group)
    folder = RunFolder(settings, inputs.files.fingerprints, launch)
    if folder.finished:
        outputs.say(group, f"The run in {folder.path} is already complete.")
        return
    with group.together():
        if group.rank == 0:
            outputs.make_room(folder.path, settings["overwrite"] or folder.resuming)
    accounts = inputs.files.accounts()
    outputs.say_data(group, "Learning from", accounts)

    with launch.stop.listening(folder.path):
        started = time.perf_counter()
        history = _fit(model, inputs, settings, group, folder)
        seconds = time.perf_counter() - started
        if settings["n_clusters"] is not None and isinstance(model, DPMixture):
            _cut(model, settings["n_clusters"], group)
        _write_outputs(model, inputs, settings, group, folder, accounts, history, seconds)


def _labels_name(settings: dict[str, Any]) -> str:
    return f"labels.{settings['labels_format']}"


def _check_output_keys(settings: dict[str, Any], model: Model[Any]) -> None:
    """Refuse now what would otherwise fail after the fit."""
    checked_share(settings)
    if _labels_name(settings) not in outputs.LABELS:
        raise ValueError(f"labels_format must be csv or parquet; got {settings['labels_format']!r}")
    if settings["n_clusters"] is not None:
        if not isinstance(model, DPMixture):
            raise ValueError(f"n_clusters is for mixtures, and this model is an {type(model).__name__}")
        whole("n_clusters", settings["n_clusters"])


def _open_inputs(config: dict[str, Any], model: Model[Any], group: Group) -> _Inputs:
    files = data_keys.open_files(config, model.report_view().read_options, group)
    with group.together():
        check = model.row_check(files)
        image_shape = data_keys.image_shape(config, files)
        files.part(check)  # a table that fits in memory is read and checked here
        held_out = data_keys.held_out_rows(config, files, check) if group.rank == 0 else None
    return _Inputs(files, check, image_shape, held_out)


def _fit(
    model: Model[Any], inputs: _Inputs, settings: dict[str, Any], group: Group, folder: RunFolder
) -> list[Progress]:
    folder.find_checkpoint()
    history: list[Progress] = []
    board = TensorBoard(
        folder.path / "tensorboard", inputs.held_out, image_shape=inputs.image_shape, purge_step=folder.step + 1
    )
    model.fit(
        inputs.files,
        model.inference,
        seed=settings["seed"],
        process_group=group,
        callbacks=[folder, board, lambda _, progress: history.append(progress)],
        progress=settings["progress"],
    )
    return history


def _cut(model: DPMixture, n_clusters: int, group: Group) -> None:
    """As far as there are components, since too large a number is no reason to throw a fit away."""
    if n_clusters > model.n_components:
        note = f"note: n_clusters={n_clusters}, but there are only {model.n_components} components"
        outputs.say(group, note, sys.stderr)
    model.cut(min(n_clusters, model.n_components))


def _write_outputs(
    model: Model[Any],
    inputs: _Inputs,
    settings: dict[str, Any],
    group: Group,
    folder: RunFolder,
    accounts: Sequence[dict[str, Any]],
    history: Sequence[Progress],
    seconds: float,
) -> None:
    labels_name = _labels_name(settings)
    sample = inputs.files.sample(inputs.check, _SAMPLE_ROWS)
    gathered = Gathered(model, inputs.image_shape)
    labelling = Labelling(model, inputs.files, inputs.files.part(inputs.check), settings["topic_share"], gathered)
    agreement = labelling.write(folder.path / labels_name, group)
    chains.write_chain(model, group, folder.path)
    with group.together():
        if group.rank != 0:
            return
        model.save(folder.path / "model.safetensors")
        largest = outputs.write_descriptions(gathered, accounts, history, folder.path)
        summary = outputs.summary(model)
        summary["seconds"] = seconds
        summary.update(outputs.held_out(model, inputs.held_out, history))
        summary.update(chains.summary(model, sample, summary))
        summary.update(agreement)
        summary["data"] = accounts[0]
        summary["overrides"] = list(HydraConfig.get().overrides.task)
        if len(accounts) > 1:
            summary["data_of_other_ranks"] = accounts[1:]
        folder.complete(summary)
        print(outputs.account(summary, folder.path, labels_name, largest), flush=True)
        chains.warn(summary)
