"""A training run, from its config to its folder of outputs."""

import dataclasses
import time
import warnings
from collections.abc import Sequence
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from torch import Tensor

from torchbnp.cli import chains, data_keys, descriptions, known_labels, outputs, steering
from torchbnp.cli.building import build_inference, build_model
from torchbnp.cli.labels import Labelling, checked_share
from torchbnp.cli.launch import Launch, ranks
from torchbnp.cli.run_folder import RunFolder, earlier_rules
from torchbnp.cli.settings import overrides
from torchbnp.cli.updating import Update
from torchbnp.distributed.group import Group
from torchbnp.inference.callback import Listeners
from torchbnp.inference.job import Progress
from torchbnp.inference.mcmc.results import NO_POSTERIOR
from torchbnp.io.shared_files import SharedFiles
from torchbnp.io.sources import Check
from torchbnp.io.urls import parsed
from torchbnp.models import updating
from torchbnp.models.base import Model
from torchbnp.models.mixture import DPMixture
from torchbnp.monitor.tensorboard import TensorBoard
from torchbnp.report.gathering import Gathered
from torchbnp.report.timeline import Timeline

_SAMPLE_ROWS = 2000


@dataclasses.dataclass(frozen=True)
class _Inputs:
    """A run's data, opened and checked before anything is written."""

    files: SharedFiles
    check: Check
    accounts: list[dict[str, Any]]
    image_shape: list[int] | None
    held_out: Tensor | None  # on rank 0
    timeline: Timeline | None
    known: known_labels.KnownLabels | None
    update: Update | None


def run(settings: dict[str, Any]) -> None:
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        if parsed(settings["run_dir"]):
            settings["run_dir"] = f"{settings['run_dir'].rstrip('/')}/{hydra.sweep.subdir}"
        else:
            settings["run_dir"] = hydra.runtime.output_dir
    with ranks(settings["device"], settings["timeout"], settings["stall_timeout"]) as launch:
        _train(settings, launch)


def _train(settings: dict[str, Any], launch: Launch) -> None:
    group = launch.group
    update = None
    if settings["model_path"] is not None:
        typed = [override.lstrip("+").partition("=")[0] for override in overrides()]
        update = Update(settings, typed, group)
    with group.together():
        if update is None:
            model = build_model(settings["model"], build_inference(settings["inference"])).to(group.device)
        else:
            model = update.model
        _check_output_keys(settings, model)
    names = steering.apply_names(model, settings, group)
    inputs = _open_inputs(settings, model, update, group)
    identity = {
        "data": inputs.files.fingerprints,
        "rules": inputs.files.rules,
        "model_path": None if update is None else update.saved.digest,
        "names_path": names or None,
    }
    folder = RunFolder(settings, identity, launch)
    if folder.finished:
        outputs.say(group, f"The run in {folder.path} is already complete.")
        return
    with group.together():
        if group.rank == 0:
            outputs.make_room(folder.path, settings["overwrite"] or folder.resuming)
    if update is not None:
        update.check_repeat(inputs.files, is_corrected=bool(names) or inputs.known is not None)
    outputs.say_data(group, "Learning from" if update is None or update.learns else "Labelling", inputs.accounts)

    with launch.stop.listening(folder.path):
        started = time.perf_counter()
        history = _fit(model, inputs, settings, group, folder)
        seconds = time.perf_counter() - started
        steering.cut_after_fit(model, settings, group)
        findings = []
        if inputs.known is not None and isinstance(model, DPMixture):
            findings = known_labels.apply(model, inputs.known, group, folder.path)
        _write_outputs(model, inputs, settings, group, folder, history, seconds, findings)


def _labels_name(settings: dict[str, Any]) -> str:
    return f"labels.{settings['labels_format']}"


def _check_output_keys(settings: dict[str, Any], model: Model[Any]) -> None:
    """Refuse now what would otherwise fail after the fit."""
    checked_share(settings)
    if _labels_name(settings) not in outputs.LABELS:
        raise ValueError(f"labels_format must be csv or parquet; got {settings['labels_format']!r}")
    steering.check_keys(settings, model)


def _open_inputs(settings: dict[str, Any], model: Model[Any], update: Update | None, group: Group) -> _Inputs:
    config = settings["data"]
    options = dataclasses.replace(model.report_view().read_options, progress=settings["progress"])
    if update is None:
        options = dataclasses.replace(options, rules=earlier_rules(settings, group) or options.rules)
    files = data_keys.open_files(config, options, group)
    with group.together():
        if update is None:
            check = model.row_check(files)
        else:
            data_keys.check_columns(files, model)
            if files.grouped and not model.grouped:
                raise ValueError("the model was not fitted to groups; leave out data.group_column")
            check = update.earlier.posterior.check
        image_shape = data_keys.image_shape(config, files)
        part = files.part(check)  # a table that fits in memory is read and checked here
        held_out = data_keys.held_out_rows(config, files, check) if group.rank == 0 else None
    timeline = data_keys.timeline(files, group)
    known = known_labels.read(files, part, group)
    return _Inputs(files, check, files.accounts(), image_shape, held_out, timeline, known, update)


def _fit(
    model: Model[Any], inputs: _Inputs, settings: dict[str, Any], group: Group, folder: RunFolder
) -> list[Progress]:
    folder.find_checkpoint()
    update = inputs.update
    steps_before = folder.step + (0 if update is None else update.first_step)
    history: list[Progress] = []
    board = TensorBoard(folder.board, inputs.held_out, image_shape=inputs.image_shape, purge_step=steps_before + 1)
    callbacks: list[Any] = [board, lambda _, progress: history.append(progress)]
    if update is None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", NO_POSTERIOR)  # the run says so at its end
            model.fit(
                inputs.files,
                model.inference,
                seed=settings["seed"],
                process_group=group,
                callbacks=[folder, *callbacks],
                progress=settings["progress"],
            )
        updating.add_run(model, inputs.files.fingerprints, history[-1].step if history else steps_before)
    elif update.learns:
        listeners = Listeners(model, callbacks, settings["progress"])
        update.learn(inputs.files, inputs.check, folder, listeners)
    return history


def _write_outputs(
    model: Model[Any],
    inputs: _Inputs,
    settings: dict[str, Any],
    group: Group,
    folder: RunFolder,
    history: Sequence[Progress],
    seconds: float,
    findings: Sequence[str],
) -> None:
    labels_name = _labels_name(settings)
    accounts = inputs.accounts
    sample = inputs.files.sample(inputs.check, _SAMPLE_ROWS)
    gathered = Gathered(model, inputs.image_shape, timeline=inputs.timeline)
    labelling = Labelling(model, inputs.files, inputs.files.part(inputs.check), settings["topic_share"], gathered)
    agreement = labelling.write(folder.path / labels_name, group)
    chains.write_chain(model, group, folder.path)
    with group.together():
        if group.rank != 0:
            return
        model.save(folder.path / "model.safetensors")
        described = descriptions.write(gathered, accounts, history, folder.path, inputs.update)
        summary = outputs.summary(model)
        summary["seconds"] = seconds
        if inputs.update is not None:
            summary["n_seen_before"] = inputs.update.earlier.n_seen
        summary.update(described.summary)
        summary.update(outputs.held_out(model, inputs.held_out, history))
        summary.update(chains.summary(model, sample, summary))
        summary.update(agreement)
        summary["data"] = accounts[0]
        summary["overrides"] = overrides()
        if len(accounts) > 1:
            summary["data_of_other_ranks"] = accounts[1:]
        folder.complete(summary)
        print(outputs.account(summary, folder.path, labels_name, [*described.lines, *findings]), flush=True)
        chains.warn(summary)
