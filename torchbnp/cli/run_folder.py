"""A run's folder: which run it holds, and that run's checkpoint."""

import hashlib
import json
import os
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

from torchbnp._checks import flag
from torchbnp._state import Tensors
from torchbnp.cli.launch import Launch
from torchbnp.cli.settings import defaults, flat
from torchbnp.cli.stopping import Stopped
from torchbnp.distributed.group import Group
from torchbnp.io import model_file
from torchbnp.io.atomic import replacing
from torchbnp.io.stores import StorePath, located
from torchbnp.io.urls import shown
from torchbnp.models.base import Model
from torchbnp.models.checkpoints import PREFIX, Checkpoints
from torchbnp.models.stored import reading_rules

_CHECKPOINT = "checkpoint.safetensors"
_MANIFEST = "run.json"
_BOARD = "tensorboard"
_INPUTS = {
    "data": "the data is not the same",
    "model_path": "the model in model_path is not the same",
    "names_path": "the names in names_path are not the same",
}
_OUTPUTS = ("summary.json", "model.safetensors", "labels.csv", "report.png", "trace.csv", "draws.safetensors")


def _fresh_folder() -> Path:
    name = time.strftime("runs/%Y-%m-%d_%H-%M-%S")
    path = Path(name)
    count = 1
    while True:
        try:
            path.mkdir(parents=True)
            return path
        except FileExistsError:
            count += 1
            path = Path(f"{name}_{count}")


def earlier_rules(settings: dict[str, Any], group: Group) -> int | None:
    """If a run is resumed, the rules by which the release that began it read the data."""
    rules = None
    with group.together():
        if group.rank == 0 and settings["resume"] is True and settings["run_dir"] is not None:
            rules = _rules_in(located(str(settings["run_dir"])))
    return group.gather_json(rules)[0]


def _rules_in(path: Path) -> int | None:
    if (path / _MANIFEST).exists():
        identity = json.loads((path / _MANIFEST).read_text())
        return int(identity.get("rules", 2 if "data.categorical" in identity else 1))
    if (path / _CHECKPOINT).exists():
        return reading_rules(model_file.read(path / _CHECKPOINT)[0])
    return None


def _identity(settings: dict[str, Any], inputs: dict[str, Any]) -> dict[str, Any]:
    """The keys that must not change when a run is resumed."""
    identity = flat({name: settings[name] for name in ("model", "inference", "seed")})
    for key in ("group_column", "categorical"):
        identity[f"data.{key}"] = settings["data"][key]
    identity.update({key: shown(value) for key, value in identity.items() if isinstance(value, str)})
    return {**identity, **inputs}


def _remove_tree(folder: Path) -> None:
    if not isinstance(folder, StorePath):
        shutil.rmtree(folder, ignore_errors=True)
        return
    for path in list(folder.glob("**")):
        if path.is_file():
            path.unlink()


class RunFolder(Checkpoints):
    """Only rank 0 writes here. ``inputs`` identify what the run reads, under the keys of ``_INPUTS`` and "rules"."""

    def __init__(self, settings: dict[str, Any], inputs: dict[str, Any], launch: Launch):
        self._launch = launch
        self._group = launch.group
        self._saved_at = time.monotonic()
        self._interval = settings["checkpoint_seconds"]
        if isinstance(self._interval, bool) or not isinstance(self._interval, int | float) or self._interval < 0:
            raise ValueError(f"checkpoint_seconds must be a number, 0 or more; got {self._interval!r}")
        self._identity = _identity(settings, inputs)
        configs = {"data": "file", "model": settings["model"]["name"], "inference": settings["inference"]["name"]}
        self._defaults = flat({group: defaults(f"{group}/{name}") for group, name in configs.items()})
        self._defaults.update(model_path=None, names_path=None)

        given = None if settings["run_dir"] is None else str(settings["run_dir"])
        resume = flag("resume", settings["resume"])
        overwrite = flag("overwrite", settings["overwrite"])
        if resume and given is None:
            raise ValueError("resume=true needs run_dir, the folder of the run to go on with")
        with self._group.together():
            claim = self._claim(given, resume, overwrite) if self._group.rank == 0 else None
        path, self.resuming, self.finished = self._group.gather_json(claim)[0]
        self.path = Path(path) if given is None else located(given)
        # TensorBoard appends to its files, which a store cannot do. They are copied there with each checkpoint.
        self.board = self.path / _BOARD
        if isinstance(self.path, StorePath):
            self.board = Path(tempfile.mkdtemp())  # it goes with the command's other temporary files

    def _claim(self, given: str | None, resume: bool, overwrite: bool) -> tuple[str, bool, bool]:
        """Take a folder for this run. Returns its path, whether the run goes on there, and whether it is complete."""
        store = self._launch.store
        key = "folder/" + hashlib.sha256(json.dumps([shown(given), self._identity]).encode()).hexdigest()
        if store is not None and store.check([key]):  # torchrun has restarted this very run
            given = given or store.get(key).decode()
            resume = True
        restarted = int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)) > 0
        if restarted and given is not None and (located(given) / _CHECKPOINT).exists():
            resume = True
        path = _fresh_folder() if given is None else located(given)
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
                _remove_tree(path / _BOARD)
        for leftover in path.glob(".*.partial"):
            leftover.unlink()
        with replacing(path / _MANIFEST) as file:
            file.write(json.dumps(self._identity, indent=2).encode())
        if store is not None:
            store.set(key, str(path))
        return str(path), resume, resume and "summary.json" in present

    def _compare(self, earlier: dict[str, Any], path: Path) -> None:
        """Refuse to go on with a run that had another identity."""
        # A run from before a key existed ran as that key's default does.
        earlier = {**self._defaults, **earlier}
        for key, value in self._identity.items():
            if earlier.get(key, value) == value:
                continue
            # The HDP's concentrations were 1 when left out, and are now learned. The checkpoint keeps them at 1.
            if key in ("model.alpha", "model.gamma") and value is None and earlier[key] == 1:
                continue
            change = _INPUTS.get(key, f"{key} was {earlier[key]} and is now {value}")
            raise ValueError(f"the run in {path} cannot be resumed: {change}")

    def find_checkpoint(self) -> None:
        """If the run is resumed, give every rank the latest checkpoint that any of them can see."""
        checkpoint: Tensors = {}
        with self._group.together():
            if self.resuming and (self.path / _CHECKPOINT).exists():
                checkpoint, contents = model_file.read(self.path / _CHECKPOINT)
                self._compare(contents["run"], self.path)
        steps = self._group.gather_json(int(checkpoint.get(f"{PREFIX}step", -1)))
        if max(steps) >= 0:
            self.latest = self._group.broadcast(checkpoint, steps.index(max(steps)))

    def is_due(self) -> bool:
        return self._launch.stop.since is not None or time.monotonic() - self._saved_at >= self._interval

    def save_checkpoint(self, model: Model[Any], checkpoint: Tensors) -> None:
        """A model file that also holds the algorithm's state. Raises ``Stopped`` afterwards if a signal has come."""
        contents = {"model": model.report_view().kind, "run": self._identity}
        with self._launch.stop.saving():
            model_file.write(self.path / _CHECKPOINT, checkpoint, contents)
            self._copy_board()
        self._saved_at = time.monotonic()
        if self._launch.stop.since is not None:
            raise Stopped(f"stopped at a checkpoint; to go on, repeat the command with resume=true run_dir={self.path}")

    def _copy_board(self) -> None:
        if isinstance(self.path, StorePath):
            for events in self.board.glob("events.*"):
                with events.open("rb") as source, replacing(self.path / _BOARD / events.name) as file:
                    shutil.copyfileobj(source, file)

    def complete(self, summary: dict[str, Any]) -> None:
        """The summary is written last, so a folder that has one is complete."""
        self._copy_board()
        with replacing(self.path / "summary.json") as file:
            file.write(json.dumps(summary, indent=2).encode())
        (self.path / _CHECKPOINT).unlink(missing_ok=True)
