"""A run's folder: which run it holds, and that run's checkpoint."""

import hashlib
import json
import os
import shutil
import time
from pathlib import Path
from typing import Any

from torchbnp._checks import flag
from torchbnp._state import Tensors
from torchbnp.cli.launch import Launch
from torchbnp.cli.settings import defaults, flat
from torchbnp.cli.stopping import Stopped
from torchbnp.io import model_file
from torchbnp.io.atomic import replacing
from torchbnp.models import driving
from torchbnp.models.base import Model

_CHECKPOINT, _MANIFEST = "checkpoint.safetensors", "run.json"
_OUTPUTS = ("summary.json", "model.safetensors", "labels.csv", "report.png", "trace.csv", "draws.safetensors")


def _fresh_name() -> Path:
    name, count = time.strftime("runs/%Y-%m-%d_%H-%M-%S"), 1
    while True:
        try:
            (path := Path(name + f"_{count}" * (count > 1))).mkdir(parents=True)
            return path
        except FileExistsError:
            count += 1


class RunFolder:
    """Only rank 0 writes here. ``given`` is the folder that the user or Hydra named, if any."""

    def __init__(self, given: str | None, settings: dict[str, Any], fingerprints: list[str], launch: Launch):
        self._launch, self._group, self._saved_at = launch, launch.group, time.monotonic()
        self._every = settings["checkpoint_seconds"]
        if isinstance(self._every, bool) or not isinstance(self._every, int | float) or self._every < 0:
            raise ValueError(f"checkpoint_seconds must be a number, 0 or more; got {self._every!r}")
        chosen = {name: settings[name] for name in ("model", "inference", "seed")}
        meaning = {f"data.{key}": settings["data"][key] for key in ("group_column", "categorical")}
        self._identity = {**flat(chosen), **meaning, "data": fingerprints}
        configs = {"data": "file", **{group: settings[group]["name"] for group in ("model", "inference")}}
        self._defaults = flat({group: defaults(f"{group}/{name}") for group, name in configs.items()})
        resume, overwrite = flag("resume", settings["resume"]), flag("overwrite", settings["overwrite"])
        if resume and given is None:
            raise ValueError("resume=true needs run_dir, the folder of the run to go on with")
        with self._group.together():
            claim = self._claim(given, resume, overwrite) if self._group.rank == 0 else None
        path, self.resuming, self.finished = self._group.gather_json(claim)[0]
        self.path = Path(path)

    def _claim(self, given: str | None, resume: bool, overwrite: bool) -> tuple[str, bool, bool]:
        store = self._launch.store
        key = "folder/" + hashlib.sha256(json.dumps([given, self._identity]).encode()).hexdigest()
        if store is not None and store.check([key]):
            given, resume = store.get(key).decode(), True  # torchrun has restarted this very run
        resume = resume or (
            given is not None
            and int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)) > 0
            and (Path(given) / _CHECKPOINT).exists()
        )
        path = Path(given) if given is not None else _fresh_name()
        present = [name for name in (*_OUTPUTS, _CHECKPOINT) if (path / name).exists()]
        if resume and (path / _MANIFEST).exists():
            self._compare(json.loads((path / _MANIFEST).read_text()), path)
        elif present and not overwrite and not (resume and _CHECKPOINT in present):
            raise ValueError(
                f"{path} already holds a run's {present[0]}; use resume=true, overwrite=true or another run_dir"
            )
        elif not resume:
            for name in present:
                (path / name).unlink()
            if overwrite:
                shutil.rmtree(path / "tensorboard", ignore_errors=True)
        for leftover in path.glob(".*.partial"):
            leftover.unlink()
        with replacing(path / _MANIFEST) as file:
            file.write(json.dumps(self._identity, indent=2).encode())
        if store is not None:
            store.set(key, str(path))
        return str(path), resume, resume and "summary.json" in present

    def _compare(self, theirs: dict[str, Any], path: Path) -> None:
        # A run from before a key existed ran as that key's default does.
        theirs = {**self._defaults, **theirs}
        for key, value in self._identity.items():
            # The HDP's concentrations were 1 when left out, and are now learned. The checkpoint keeps them at 1.
            was_default = key in ("model.alpha", "model.gamma") and value is None and theirs.get(key) == 1
            if theirs.get(key, value) != value and not was_default:
                change = "the data is not the same" if key == "data" else f"{key} was {theirs[key]} and is now {value}"
                raise ValueError(f"the run in {path} cannot be resumed: {change}")

    def restore(self, model: Model[Any]) -> Tensors | None:
        """Load the latest checkpoint that any rank can see into ``model``, and return the algorithm's state."""
        state: Tensors = {}
        with self._group.together():
            if self.resuming and (self.path / _CHECKPOINT).exists():
                state, contents = model_file.read(self.path / _CHECKPOINT)
                self._compare(contents["run"], self.path)
        steps = self._group.gather_json(int(state.get("checkpoint.step", -1)))
        if max(steps) < 0:
            return None
        state = self._group.broadcast(state, steps.index(max(steps)))
        driving.resume(model, {name: value for name, value in state.items() if not name.startswith("checkpoint.")})
        return {
            name.removeprefix("checkpoint."): value for name, value in state.items() if name.startswith("checkpoint.")
        }

    def checkpoint_due(self) -> bool:
        return self._launch.stop.since is not None or time.monotonic() - self._saved_at >= self._every

    def save_checkpoint(self, model: Model[Any], state: Tensors) -> None:
        """A model file that also holds the algorithm's state. Raises ``Stopped`` afterwards if a signal has come."""
        tensors = {**model.state_dict(), **{f"checkpoint.{name}": value for name, value in state.items()}}
        model_file.write(self.path / _CHECKPOINT, tensors, {"model": driving.kind(model), "run": self._identity})
        self._saved_at = time.monotonic()
        if self._launch.stop.since is not None:
            raise Stopped(f"stopped at a checkpoint; to go on, repeat the command with resume=true run_dir={self.path}")

    def complete(self, summary: dict[str, Any]) -> None:
        """The summary is written last, so a folder that has one is complete."""
        with replacing(self.path / "summary.json") as file:
            file.write(json.dumps(summary, indent=2).encode())
        (self.path / _CHECKPOINT).unlink(missing_ok=True)
