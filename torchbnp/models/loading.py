"""Opening saved models."""

import os
from collections.abc import Callable
from typing import Any

import torch

from torchbnp._state import Tensors
from torchbnp.errors import ModelFileError
from torchbnp.io import model_file
from torchbnp.io.urls import shown
from torchbnp.models import checkpoints
from torchbnp.models.base import Model
from torchbnp.models.hdp import HDP
from torchbnp.models.ibp import IBP, GammaPoisson
from torchbnp.models.mixture import DPMixture

MODELS: dict[str, Callable[[], Model[Any]]] = {
    "DPMixture": DPMixture,
    "IBP": IBP,
    "GammaPoisson": GammaPoisson,
    "HDP": HDP,
}


def from_state(kind: object, state: Tensors, path: str | os.PathLike[str]) -> Model[Any]:
    """The model of class ``kind`` that ``state``, read from ``path``, describes."""
    if not isinstance(kind, str) or kind not in MODELS:
        raise ModelFileError(f"{path} holds a model of the unknown kind {kind!r}")
    model = MODELS[kind]()
    try:
        model.load_state_dict(checkpoints.model_state(state))
    except (RuntimeError, KeyError, TypeError, ValueError) as error:
        raise ModelFileError(f"{path} cannot be opened: {error}") from error
    return model


def load(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> Any:
    """Open a file written by ``save``, or a run's checkpoint. Nothing in it is executed or unpickled."""
    state, contents = model_file.read(path)
    with torch.inference_mode(False):
        return from_state(contents.get("model"), state, shown(path)).to(device)
