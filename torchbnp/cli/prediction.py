"""Labelling new files with a saved model."""

from pathlib import Path
from typing import Any

from torchbnp.cli import outputs
from torchbnp.cli.dataset import Dataset
from torchbnp.cli.labels import Labelling, checked_share
from torchbnp.cli.launch import ranks
from torchbnp.errors import DataError
from torchbnp.io.folders import expanded
from torchbnp.models import driving
from torchbnp.models.loading import load


def run(settings: dict[str, Any]) -> None:
    if settings["model_path"] is None:
        raise ValueError("name the model with model_path=FILE, or with a run's folder")
    path, output = expanded(str(settings["model_path"])), Path(str(settings["output"]))
    share = checked_share(settings)
    with ranks(settings["device"], settings["timeout"]) as launch:
        group = launch.group
        with group.together():
            model = load(path / "model.safetensors" if path.is_dir() else path, group.device)
            if settings["n_clusters"] is not None:
                if not hasattr(model, "cut"):
                    raise ValueError(f"n_clusters is for mixtures, and this model is an {type(model).__name__}")
                model.cut(settings["n_clusters"])
            if group.rank == 0 and output.exists() and not settings["overwrite"]:
                raise ValueError(f"{output} exists; use overwrite=true or another output")
        data = Dataset(settings["data"], group, driving.read_options(model))
        with group.together():
            schema, width = data.table.schema, int(model.posterior.width)
            if schema.n_columns != width:
                raise DataError(f"{data.location} has {schema.n_columns} columns, but the model's width is {width}")
            if model.grouped and "group" not in schema.roles:
                raise DataError("the model was fitted to groups; name their column with data.group_column")
            source = data.source(model.posterior.check)
        outputs.say_data(group, "Labelling", data.accounts(group))
        agreement = Labelling(model, data, source, share).write(output, group)
        scores = "".join(f"; {name.upper()} {value:.3f}" for name, value in agreement.items())
        outputs.say(group, f"Labelled {sum(group.gather_json(source.n_rows)):,} rows in {output}{scores}")
