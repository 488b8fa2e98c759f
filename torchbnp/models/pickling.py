"""Pickles of models, which ``torch.save`` and joblib make too.

A pickle holds the bytes of a model file, and beside them only what the user brought: attributes, hooks, child
modules, and families or algorithms of their own classes. So it names none of our internals, and those may move.
"""

import io
from typing import Any

from torch import nn

from torchbnp._state import Tensors
from torchbnp.io import model_file
from torchbnp.models import sampled

KEY = "torchbnp"  # of the entry that tells such a pickle's state from an older one
_ASSIGNMENTS = f"{sampled.PREFIX}assignments"


def is_users(value: object) -> bool:
    """Whether ``value``, or a module in it, is of a class that neither we nor Python define."""
    if type(value).__module__.partition(".")[0] not in ("torchbnp", "builtins"):
        return True
    return any(map(is_users, getattr(value, "_modules", {}).values()))


def _blank(model: Any) -> Any:
    """An unfitted model of the class of ours that ``model`` is, or derives from."""
    return next(base for base in type(model).__mro__ if base.__module__ == "torchbnp")()


def pack(attributes: dict[str, Any], tensors: Tensors, model: Any) -> dict[str, Any]:
    """The state to pickle, from a model's ``attributes`` and the ``tensors`` of its stored form."""
    ours = {name for name in vars(_blank(model)) if name.startswith("_")} - set(vars(nn.Module()))
    state = {name: value for name, value in attributes.items() if name not in ours and name != "_is_learning"}
    state["_modules"] = {**attributes["_modules"], "posterior": None}

    results = dict(attributes["_results"])
    trace = results.pop("trace", None)
    draws = results.pop("draws", None)
    contents = {"results": results}
    if trace is not None:
        chain, settings = sampled.pack(trace, draws)
        tensors = {**tensors, **chain}
        contents.update(settings)
    if draws is not None:
        tensors[_ASSIGNMENTS] = draws.assignments

    parts = {
        "likelihood": attributes["_template"],
        "family": attributes["_modules"]["posterior"]._modules["family"],
        "default": attributes["_default"],
        "inference": attributes["_inference"],
    }
    users_parts = {name: part for name, part in parts.items() if is_users(part)}
    state[KEY] = {"file": model_file.encode(tensors, contents), "parts": users_parts}
    return state


def unpack(state: dict[str, Any], model: Any) -> None:
    """Fill a ``model`` that was never initialised from the ``state`` that ``pack`` made."""
    attributes = dict(state)
    stored = attributes.pop(KEY)
    tensors, contents = model_file.decode(io.BytesIO(stored["file"]), f"the pickled {type(model).__name__}")

    blank = _blank(model)
    nn.Module.__setstate__(model, {**vars(blank), **attributes})
    # The fingerprint is pickled as a tensor, so it has followed ``map_location``.
    model.posterior = blank.posterior.to(model.fingerprint.device)
    model._rebuild(tensors, stored["parts"])
    # A setting that was assigned after the last fit is not in the stored form.
    vars(model).update({name: attributes[name] for name in model._prior_settings() if name in attributes})

    model._results = contents["results"]
    if "burn_in" in contents:
        model._results["trace"] = sampled.unpack_trace(tensors, contents)
    if _ASSIGNMENTS in tensors:
        model._results["draws"] = sampled.unpack_draws(tensors, tensors[_ASSIGNMENTS], model.posterior, model._density)
