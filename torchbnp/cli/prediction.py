"""Labelling new files with a saved model."""

from typing import Any

from torchbnp.cli import data_keys, outputs, steering
from torchbnp.cli.labels import Labelling, checked_share
from torchbnp.cli.launch import ranks
from torchbnp.cli.saved import model_path
from torchbnp.distributed.group import Group
from torchbnp.io.stores import located
from torchbnp.models.base import Model
from torchbnp.models.loading import load
from torchbnp.models.mixture import DPMixture


def run(settings: dict[str, Any]) -> None:
    if settings["model_path"] is None:
        raise ValueError("name the model with model_path=FILE, or with a run's folder")
    if settings["data"]["known_labels"] is not None:
        raise ValueError("data.known_labels changes a model, so give it to torchbnp-train with the same model_path")
    output = located(str(settings["output"]))
    share = checked_share(settings)
    with ranks(settings["device"], settings["timeout"]) as launch:
        group = launch.group
        with group.together():
            model = load(model_path(settings["model_path"]), group.device)
            steering.check_keys(settings, model)
            if group.rank == 0 and output.exists() and not settings["overwrite"]:
                raise ValueError(f"{output} exists; use overwrite=true or another output")
        _steer(model, settings, group)
        files = data_keys.open_files(settings["data"], model.report_view().read_options, group)
        with group.together():
            data_keys.check_columns(files, model)
            source = files.part(model.posterior.check)
        outputs.say_data(group, "Labelling", files.accounts())
        agreement = Labelling(model, files, source, share).write(output, group)
        n_rows = sum(group.gather_json(source.n_rows))
        outputs.say(group, f"Labelled {n_rows:,} rows in {output}")
        if agreement:
            outputs.say(group, outputs.agreement_line(agreement))


def _steer(model: Model[Any], settings: dict[str, Any], group: Group) -> None:
    steering.apply_names(model, settings, group)
    with group.together():
        if steering.asks_for_level(settings) and isinstance(model, DPMixture):
            model.cut(settings["n_clusters"], min_size=settings["min_cluster_size"])
