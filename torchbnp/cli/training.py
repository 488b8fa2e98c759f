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
from torchbnp.cli.agreement import agreement
from torchbnp.cli.building import build_inference, build_model
from torchbnp.cli.dataset import Dataset
from torchbnp.cli.labels import write_labels
from torchbnp.cli.launch import Launch, ranks
from torchbnp.cli.run_folder import RunFolder
from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.inference.job import Job, Progress
from torchbnp.kernels import sparse
from torchbnp.models.base import Model
from torchbnp.models.hdp import HDP
from torchbnp.models.mixture import DPMixture
from torchbnp.monitor import plots
from torchbnp.monitor.callback import Listeners
from torchbnp.monitor.tensorboard import TensorBoard

_SHOWN_ROWS, _TEST_VALUES = 2000, 2**25


def run(settings: dict[str, Any]) -> None:
    if (hydra := HydraConfig.get()).mode == RunMode.MULTIRUN:
        settings["run_dir"] = hydra.runtime.output_dir
    with ranks(settings["device"], settings["timeout"], settings["stall_timeout"]) as launch:
        _train(settings, launch)


def _train(settings: dict[str, Any], launch: Launch) -> None:
    group, image_shape = launch.group, settings["data"]["image_shape"]
    with group.together():
        model = build_model(settings["model"], build_inference(settings["inference"]))
        if settings["n_clusters"] is not None:
            if not isinstance(model, DPMixture):
                raise ValueError(f"n_clusters is for mixtures, and this model is an {type(model).__name__}")
            whole("n_clusters", settings["n_clusters"])
    data = Dataset(settings["data"], group, model._read_options())
    with group.together():
        if "group" in data.table.schema.roles and isinstance(model, HDP):
            model._expect_groups()
        model.to(group.device)._take_layout(data.layout)
        width, test = data.table.schema.n_columns, None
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
    outputs.say_data(group, "Learning from", accounts := data.accounts(group))
    sample = data.shown(model.posterior.check, _SHOWN_ROWS, group)
    shown = _without_gaps(sample) if model._accepts_missing else sample
    history: list[Progress] = []
    board = TensorBoard(folder.path / "tensorboard", test, sample=shown, image_shape=image_shape)
    listeners = Listeners(model, [board, lambda _, progress: history.append(progress)], settings["progress"])
    started = time.perf_counter()
    with launch.stop.listening():
        _fit(model, data.by_group(source) if model._grouped else source, group, settings["seed"], folder, listeners)
    seconds = time.perf_counter() - started
    if settings["n_clusters"] is not None and isinstance(model, DPMixture):
        if settings["n_clusters"] > model.n_components:  # the fit is not thrown away for that
            note = f"note: n_clusters={settings['n_clusters']}, but there are only {model.n_components} components"
            outputs.say(group, note, sys.stderr)
        model.cut(min(settings["n_clusters"], model.n_components))
    tally = write_labels(model, data, source, group, folder.path / "labels.csv")
    chains.write_chain(model, group, folder.path)
    with group.together():
        if group.rank == 0:
            model.save(folder.path / "model.safetensors")
            if shown is None and sample is not None and isinstance(model, DPMixture):
                shown = model.impute(sample)
            if shown is not None:
                outputs.write_figure(plots.report(model, shown, history, image_shape), folder.path / "report.png")
            summary = {**model._summary(), "seconds": seconds, **outputs.held_out(model, test, history)}
            summary.update(chains.summary(model, sample, summary))
            summary.update(agreement(tally) if tally else {})
            summary.update(data=accounts[0], overrides=list(HydraConfig.get().overrides.task))
            summary.update({"data_of_other_ranks": accounts[1:]} if accounts[1:] else {})
            folder.complete(summary)
            print(outputs.account(summary, folder.path), flush=True)
            chains.warn(summary)


def _without_gaps(x: Tensor | None) -> Tensor | None:
    """The rows that a picture can place, or None if they are too few to stand for the rest."""
    if x is None or sparse.is_sparse(x):
        return x
    whole = x[~x.isnan().any(1)]
    return whole if 2 * len(whole) >= len(x) else None


def _fit(
    model: Model[Any], source: Source, group: Group, seed: int | None, folder: RunFolder, listeners: Listeners
) -> None:
    with model._transaction():
        state = folder.restore(model)
        if state is None:
            job = model._begin(source, group, seed)
        else:
            rows = sum(group.gather_json(source.n_rows))
            job = Job(model.posterior, source, group, int(model.posterior.seed), total_rows=rows)
            job.resume(state)
        job.checkpoint_due = folder.checkpoint_due
        job.save_checkpoint = functools.partial(folder.save_checkpoint, model)
        model._learn(job, listeners)
