"""The saved model that ``model_path`` names, and what its run left beside it."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from torchbnp._state import Tensors
from torchbnp.distributed.group import Group
from torchbnp.io import model_file
from torchbnp.io.folders import expanded
from torchbnp.io.urls import parsed
from torchbnp.models import updating
from torchbnp.models.base import Model
from torchbnp.models.loading import from_state

MODEL = "model.safetensors"


def model_path(given: Any) -> Path:
    """The file that the user means by a file or by a run's folder."""
    path = expanded(str(given))
    if not path.is_dir():
        return path
    if not (path / MODEL).exists():
        raise ValueError(f"{path} holds no {MODEL}; if its run was stopped, finish that first with resume=true")
    return path / MODEL


class Saved(NamedTuple):
    """The same on every rank, although only rank 0 need have the files."""

    model: Model[Any]
    digest: str
    folder: Path | None  # on rank 0, of the run that wrote it, if it is still there
    learned_from: list[str]  # the fingerprints of its data


def open_saved(given: Any, group: Group) -> Saved:
    state: Tensors = {}
    facts = None
    folder = None
    with group.together():
        if group.rank == 0:
            path = model_path(given)
            state, contents = model_file.read(path)
            url = parsed(given)
            if path.name == MODEL and not (url and url.query):  # a signed address opens one file only
                folder = path.parent
            facts = [str(path), contents.get("model"), model_file.checksum(state, ""), _data_of_run(folder)]
    name, kind, digest, of_run = group.gather_json(facts)[0]
    state = group.broadcast(state)
    with group.together():
        model = from_state(kind, state, name).to(group.device)
    # The first two releases listed a model's data only in its folder.
    if of_run and not updating.runs(model):
        updating.add_run(model, of_run, 0)
    learned_from = [fingerprint for run in updating.runs(model) for fingerprint in run["data"]]
    return Saved(model, digest, folder, learned_from)


def _data_of_run(folder: Path | None) -> list[str]:
    if folder is None or not (folder / "run.json").is_file():
        return []
    try:
        return list(json.loads((folder / "run.json").read_text())["data"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{folder / 'run.json'} is damaged ({error}); remove it to go on without it") from error
