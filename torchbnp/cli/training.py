"""A training run, from its config to its folder of outputs."""

import json
import time
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchbnp.cli.agreement import agreement
from torchbnp.cli.building import build_inference, build_model
from torchbnp.cli.dataset import Dataset
from torchbnp.cli.labels import write_labels
from torchbnp.cli.launch import ranks
from torchbnp.distributed.group import Group
from torchbnp.io.atomic import replacing
from torchbnp.monitor.callback import Listeners
from torchbnp.monitor.tensorboard import TensorBoard


def _folder(settings: dict[str, Any]) -> Path:
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        return Path(hydra.runtime.output_dir)
    return Path(str(settings["run_dir"] or time.strftime("runs/%Y-%m-%d_%H-%M-%S")))


def run(config: DictConfig) -> None:
    settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    with ranks(settings["device"]) as group:
        _train(settings, group)


def _train(settings: dict[str, Any], group: Group) -> None:
    model = build_model(settings["model"], build_inference(settings["inference"])).to(group.device)
    folder = Path(group.gather_json(str(_folder(settings)))[0])
    data = Dataset(settings["data"], group)
    with group.together():
        source = data.source(model.posterior.check)
        test = data.test.read() if data.test is not None and group.rank == 0 else None
    started = time.perf_counter()
    with model._transaction():
        listeners = Listeners(model, [TensorBoard(folder / "tensorboard", test)], settings["progress"])
        model._learn(model._begin(source, group, settings["seed"]), listeners)
    seconds = time.perf_counter() - started
    tally = write_labels(model, data, source, group, folder / "labels.csv")
    if group.rank == 0:
        model.save(folder / "model.safetensors")
        summary = {**model._summary(), "seconds": seconds, **(agreement(tally) if tally else {})}
        if test is not None:
            summary["held_out_log_density"] = model._held_out(test)
        with replacing(folder / "summary.json") as file:
            file.write(json.dumps(summary, indent=2).encode())
        print(summary, f"\nOutputs are in {folder}")
