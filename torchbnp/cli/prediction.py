"""Labelling new files with a saved model."""

from pathlib import Path
from typing import Any

from torchbnp.cli import data_keys, outputs
from torchbnp.cli.labels import Labelling, checked_share
from torchbnp.cli.launch import ranks
from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.io.folders import expanded
from torchbnp.io.shared_files import SharedFiles
from torchbnp.models.base import Model
from torchbnp.models.loading import load
from torchbnp.models.mixture import DPMixture


def run(settings: dict[str, Any]) -> None:
    if settings["model_path"] is None:
        raise ValueError("name the model with model_path=FILE, or with a run's folder")
    output = Path(str(settings["output"]))
    share = checked_share(settings)
    with ranks(settings["device"], settings["timeout"]) as launch:
        group = launch.group
        with group.together():
            model = _open_model(settings, group)
            if group.rank == 0 and output.exists() and not settings["overwrite"]:
                raise ValueError(f"{output} exists; use overwrite=true or another output")
        files = data_keys.open_files(settings["data"], model.report_view().read_options, group)
        with group.together():
            _check_columns(files, model)
            source = files.part(model.posterior.check)
        outputs.say_data(group, "Labelling", files.accounts())
        agreement = Labelling(model, files, source, share).write(output, group)
        n_rows = sum(group.gather_json(source.n_rows))
        outputs.say(group, f"Labelled {n_rows:,} rows in {output}")
        if agreement:
            outputs.say(group, outputs.agreement_line(agreement))


def _open_model(settings: dict[str, Any], group: Group) -> Model[Any]:
    path = expanded(str(settings["model_path"]))
    if path.is_dir():
        path = path / "model.safetensors"
    model = load(path, group.device)
    if settings["n_clusters"] is not None:
        if not isinstance(model, DPMixture):
            raise ValueError(f"n_clusters is for mixtures, and this model is an {type(model).__name__}")
        model.cut(settings["n_clusters"])
    return model


def _check_columns(files: SharedFiles, model: Model[Any]) -> None:
    found = files.table.schema.n_columns
    width = int(model.posterior.width)
    if found != width:
        raise DataError(f"{files.location} has {found} columns, but the model's width is {width}")
    if model.grouped and not files.grouped:
        raise DataError("the model was fitted to groups; name their column with data.group_column")
