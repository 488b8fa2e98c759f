"""A training run, from its config to its folder of outputs."""

import functools
import math
import sys
import time
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from torch import Tensor

from torchbnp._checks import whole
from torchbnp._source import Source
from torchbnp.cli import chains, outputs
from torchbnp.cli.building import build_inference, build_model
from torchbnp.cli.dataset import Dataset
from torchbnp.cli.labels import Labelling, checked_share
from torchbnp.cli.launch import Launch, ranks
from torchbnp.cli.run_folder import RunFolder
from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.inference.callback import Listeners
from torchbnp.inference.job import Job, Progress
from torchbnp.models import driving
from torchbnp.models.base import Model
from torchbnp.models.mixture import DPMixture
from torchbnp.monitor.tensorboard import TensorBoard
from torchbnp.report.gathering import Gathered

_SHOWN_ROWS, _TEST_VALUES = 2000, 2**25


def run(settings: dict[str, Any]) -> None:
    if (hydra := HydraConfig.get()).mode == RunMode.MULTIRUN:
        settings["run_dir"] = hydra.runtime.output_dir
    with ranks(settings["device"], settings["timeout"], settings["stall_timeout"]) as launch:
        _train(settings, launch)


def _train(settings: dict[str, Any], launch: Launch) -> None:
    group = launch.group
    with group.together():
        model = build_model(settings["model"], build_inference(settings["inference"]))
        share, labels = checked_share(settings), f"labels.{settings['labels_format']}"
        if labels not in outputs.LABELS:
            raise ValueError(f"labels_format must be csv or parquet; got {settings['labels_format']!r}")
        if settings["n_clusters"] is not None:
            if not isinstance(model, DPMixture):
                raise ValueError(f"n_clusters is for mixtures, and this model is an {type(model).__name__}")
            whole("n_clusters", settings["n_clusters"])
    data = Dataset(settings["data"], group, driving.read_options(model))
    with group.together():
        driving.expect(model, data.layout, groups="group" in data.table.schema.roles)
        model.to(group.device)
        width, image_shape, test = data.table.schema.n_columns, data.image_shape, None
        if image_shape is not None and (len(image_shape) not in (2, 3) or math.prod(image_shape) != width):
            raise ValueError(f"data.image_shape={image_shape} does not fit rows of {width} columns")
        source = data.source(model.posterior.check)
        if data.test is not None and group.rank == 0:
            if data.test.schema.n_columns != width:
                raise DataError(f"{data.test.name} has {data.test.schema.n_columns} columns, but the data has {width}")
            test = data.test.read(0, None if data.test.schema.sparse else max(1, _TEST_VALUES // width))
            model.posterior.check(test)
    given = None if settings["run_dir"] is None else str(settings["run_dir"])
    folder = RunFolder(given, settings, data.fingerprints, launch)
    if folder.finished:
        outputs.say(group, f"The run in {folder.path} is already complete.")
        return
    with group.together():
        if group.rank == 0:
            outputs.make_room(folder.path, settings["overwrite"] or folder.resuming)
    outputs.say_data(group, "Learning from", accounts := data.accounts(group))
    sample = data.shown(model.posterior.check, _SHOWN_ROWS, group)
    started = time.perf_counter()
    with launch.stop.listening():
        history = _fit(model, data, data.by_group(source) if model.grouped else source, test, settings, group, folder)
    seconds = time.perf_counter() - started
    if settings["n_clusters"] is not None and isinstance(model, DPMixture):
        if settings["n_clusters"] > model.n_components:  # the fit is not thrown away for that
            note = f"note: n_clusters={settings['n_clusters']}, but there are only {model.n_components} components"
            outputs.say(group, note, sys.stderr)
        model.cut(min(settings["n_clusters"], model.n_components))
    gathered = Gathered(model, image_shape)
    agreement = Labelling(model, data, source, share, gathered).write(folder.path / labels, group)
    chains.write_chain(model, group, folder.path)
    with group.together():
        if group.rank == 0:
            model.save(folder.path / "model.safetensors")
            largest = outputs.write_descriptions(gathered, accounts, history, folder.path)
            summary = {**outputs.summary(model), "seconds": seconds, **outputs.held_out(model, test, history)}
            summary.update(chains.summary(model, sample, summary))
            summary.update(agreement)
            summary.update(data=accounts[0], overrides=list(HydraConfig.get().overrides.task))
            summary.update({"data_of_other_ranks": accounts[1:]} if accounts[1:] else {})
            folder.complete(summary)
            print(outputs.account(summary, folder.path, labels, largest), flush=True)
            chains.warn(summary)


def _fit(
    model: Model[Any],
    data: Dataset,
    source: Source,
    test: Tensor | None,
    settings: dict[str, Any],
    group: Group,
    folder: RunFolder,
) -> list[Progress]:
    history: list[Progress] = []

    def attach(job: Job) -> Listeners:
        job.checkpoint_due = folder.checkpoint_due
        job.save_checkpoint = functools.partial(folder.save_checkpoint, model)
        board = TensorBoard(folder.path / "tensorboard", test, image_shape=data.image_shape, purge_step=job.step + 1)
        return Listeners(model, [board, lambda _, progress: history.append(progress)], settings["progress"])

    driving.fit(model, source, group, settings["seed"], lambda: folder.restore(model), attach)
    return history
