"""A model's rows and components in a form that can be drawn."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbnp.kernels import sparse
from torchbnp.models import driving
from torchbnp.models.hdp import HDP
from torchbnp.models.ibp import FeatureModel

_POINTS, _TILES = 4000, 64


def noun(model: Any) -> str:
    """What the model finds."""
    if isinstance(model, FeatureModel):
        return "feature"
    return "topic" if isinstance(model, HDP) and not model.grouped else "cluster"


def view(model: Any, x: Any) -> tuple[Tensor, Tensor, range]:
    """Dense coordinates without gaps for up to 4,000 rows of ``x``, their labels, and which rows they are."""
    rows = driving.checked(model, x)
    chosen = range(0, rows.shape[0], -(-rows.shape[0] // _POINTS))
    rows, family = sparse.take(rows, slice(0, None, chosen.step)), model.likelihood
    with torch.no_grad():
        found = model.assign(rows)
        if noun(model) == "topic":
            rows = found.amounts.sqrt()
        elif sparse.is_sparse(rows):
            rows = family.embed(family.encode(rows.to(model.counts.device)))
            if family.sphere() is None:  # counts, which are placed by their likeness to the largest components
                rows = rows @ model.means[model.counts.argsort(descending=True)[:256]].T
        elif rows.isnan().any():
            rows = model.impute(rows)
    return rows.detach().cpu().double(), found.cluster.cpu(), chosen


def tiles(model: Any, image_shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The largest features or means as (M, height, width, channels) images in [0, 1], and their positions."""
    values = (model.components if isinstance(model, FeatureModel) else model.means).cpu()
    if len(image_shape) not in (2, 3) or math.prod(image_shape) != values.shape[1]:
        raise ValueError(f"image_shape {list(image_shape)} does not fit rows of {values.shape[1]} columns")
    order = model.counts.cpu().argsort(descending=True)[:_TILES]
    low, high = values[order].amin(1, keepdim=True), values[order].amax(1, keepdim=True)
    scaled = (values[order] - low) / (high - low).clamp_min(1e-300)
    return scaled.view(len(order), *image_shape[:2], math.prod(image_shape[2:])), order
