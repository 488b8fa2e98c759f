"""Models and algorithms from their configs."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torchbnp.cli.settings import suggestion
from torchbnp.families import registry
from torchbnp.inference.algorithms import ALGORITHMS, resolve
from torchbnp.inference.job import Inference
from torchbnp.models.base import Model
from torchbnp.models.hdp import HDP
from torchbnp.models.ibp import IBP, GammaPoisson
from torchbnp.models.mixture import DPMixture

MODELS: dict[str, Callable[..., Model[Any]]] = {"dp": DPMixture, "ibp": IBP, "gamma_poisson": GammaPoisson, "hdp": HDP}


def _arguments(group: str, config: Mapping[str, Any], constructor: Any) -> dict[str, Any]:
    arguments = {key: value for key, value in config.items() if key != "name"}
    known = inspect.signature(constructor).parameters
    unknown = sorted(set(arguments) - set(known))
    if unknown:
        raise ValueError(f"{group}={config['name']} has no option {unknown[0]!r}{suggestion(unknown[0], known)}")
    return arguments


def build_inference(config: Mapping[str, Any]) -> Inference:
    name = config["name"]
    return resolve(name, **(_arguments("inference", config, ALGORITHMS[name]) if name in ALGORITHMS else {}))


def build_model(config: Mapping[str, Any], inference: Inference) -> Model[Any]:
    if config["name"] not in MODELS:
        raise ValueError(f"model.name must be one of {list(MODELS)}; got {config['name']!r}")
    settings = dict(config)
    prior = {key: value for key, value in settings.pop("prior", {}).items() if value is not None}
    if prior:
        name = "gaussian" if settings["likelihood"] == "auto" else settings["likelihood"]
        _arguments("model.likelihood", {"name": name, **prior}, type(registry.named(name)))
        settings["likelihood"] = registry.named(name, **prior)
    constructor = MODELS[config["name"]]
    return constructor(**_arguments("model", settings, constructor), inference=inference)
