"""Pickles of release 9ba8749, which hold a model's objects as they then were.

Only tensors and settings are read from those objects, by the names and positions that they had. None of their
methods is called, so a class that has since moved or gone needs only a stand-in.
"""

import importlib
import json
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import torch

from torchbnp._state import Tensors
from torchbnp.distributed.group import text_tensor

# What such pickles name, by module. A named tuple that keeps its place here must still take its old fields.
_NAMES = {
    "clusters.hierarchy": "Hierarchy",
    "clusters.ids": "Memory",
    "clusters.linkage": "Tree",
    "families.amounts": "Amounts LogScale",
    "families.axis_aligned": "_Posterior",
    "families.categorical": "Levels",
    "families.choice": "_Unchosen",
    "families.coding": "Coding",
    "families.gaussian": "_student",
    "families.marginalized": "Marginalized",
    "families.no_columns": "NoColumns",
    "inference.mcmc.results": "Draws Trace",
    "inference.mcmc.samplers": "CollapsedGibbs DirectGibbs HybridGibbs QuasiCollapsedGibbs QuasiDirectGibbs SplitMerge",
    "inference.variational.mixture.sweep": "Sweep",
    "inference.variational.nested.vdp": "VDP",
    "inference.variational.streaming": "StreamingVI",
    "io.layout": "Layout",
    "kernels.neighbors": "Index",
    "models.mixture": "_Clusters",
    "models.warm_up": "EarlyRows",
    "posterior.hierarchical": "Grouped Topics",
    "posterior.latent_features": "BinaryFeatures CountFeatures",
    "posterior.mixture": "Mixture",
    "posterior.shortlist": "RoundShortlist ShapedShortlist",
    "priors.beta": "BetaProcess GammaProcess",
    "priors.hierarchical": "Hierarchical",
    "priors.pitman_yor": "PitmanYor",
}
_ATTRIBUTES = "_clusters _cut _early _early_is_shared _group_ids _just_loaded _layout _memo _memory _vocabulary"


class _StandIn(tuple[Any, ...]):
    """Keeps a named tuple's fields by position, and any other object's attributes."""

    def __new__(cls, *fields: Any) -> "_StandIn":
        return super().__new__(cls, fields)


def install_stand_ins(public: Mapping[str, Any]) -> None:
    """Make each old name importable: as the ``public`` class of that name, or else as a stand-in."""
    for path, names in _NAMES.items():
        try:
            module = importlib.import_module(f"torchbnp.{path}")
        except ModuleNotFoundError:
            module = sys.modules[f"torchbnp.{path}"] = ModuleType(f"torchbnp.{path}")
        for name in names.split():
            vars(module).setdefault(name, public.get(name, _StandIn))


def _buffers(module: Any, prefix: str) -> Tensors:
    found = {prefix + name: value for name, value in module._buffers.items() if value is not None}
    for name, child in module._modules.items():
        if child is not None:
            found.update(_buffers(child, f"{prefix}{name}."))
    return found


def _cluster_extras(old: dict[str, Any]) -> Tensors:
    statistics, hierarchy, memory, outlying, _ = old["_just_loaded"] or old["_clusters"] or [None] * 5
    is_current = old["_just_loaded"] or statistics is old["_modules"]["posterior"]._buffers["statistics"]
    if memory is None or not is_current:
        outlying = torch.zeros(0, dtype=torch.bool)  # as in a checkpoint, whose clusters are yet to be found
    elif outlying is None and hierarchy is not None:
        outlying = torch.from_numpy(hierarchy[3])
    extras = {"clusters.cut": torch.tensor(old["_cut"])}
    if outlying is not None:
        extras["clusters.outlying"] = outlying
    for name, value in zip(["component_ids", "cluster_ids", "next_id"], memory or old["_memory"], strict=True):
        extras[f"clusters.{name}"] = value
    for name, value in zip(["x", "weights", "started_with"], old["_early"], strict=True):
        extras[f"early.{name}"] = value
    return extras


def converted(old: dict[str, Any]) -> tuple[dict[str, Any], Tensors]:
    """From an old pickle's state: the attributes that still mean the same, and the tensors of format 2."""
    layout = dict(vars(old["_layout"]))
    texts = {"columns": layout.pop("names"), "layout": layout}
    if "_vocabulary" in old:
        texts["vocabulary"] = old["_vocabulary"]
    extras = {name: text_tensor(json.dumps(value)) for name, value in texts.items()}
    if "_memory" in old:
        extras.update(_cluster_extras(old))
    tensors = _buffers(old["_modules"]["posterior"], "posterior.")
    tensors["description"] = text_tensor(old["_description"])
    tensors.update({f"extras.{name}": value for name, value in extras.items()})
    attributes = {name: value for name, value in old.items() if name not in _ATTRIBUTES.split()}
    return attributes, tensors
