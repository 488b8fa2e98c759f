"""A model's rows and components in a form that can be drawn."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbnp.kernels import sparse
from torchbnp.report.protocol import Reportable

_MOST_POINTS = 4000
_MOST_TILES = 64
_MOST_LANDMARKS = 256  # the components with which sparse rows are compared


class Points(NamedTuple):
    """Evenly spaced rows of some data."""

    coordinates: Tensor  # (n, d) dense and without gaps
    labels: Tensor  # (n,)
    row_numbers: range


def labelled_points(model: Reportable, x: Any) -> Points:
    """Up to 4,000 rows of ``x``, with their labels."""
    view = model.report_view()
    rows = view.read_rows(x)
    step = math.ceil(rows.shape[0] / _MOST_POINTS)
    row_numbers = range(0, rows.shape[0], step)
    rows = sparse.take(rows, slice(0, None, step))
    with torch.no_grad():
        assignment = model.assign(rows)
        if view.noun == "topic" and assignment.amounts is not None:
            rows = assignment.amounts.sqrt()
        elif sparse.is_sparse(rows):
            rows = _dense_coordinates(model, rows)
        elif view.impute is not None and rows.isnan().any():
            rows = view.impute(rows)
    return Points(rows.detach().cpu().double(), assignment.cluster.cpu(), row_numbers)


def _dense_coordinates(model: Reportable, rows: Tensor) -> Tensor:
    view = model.report_view()
    encoded = view.family.encode(rows.to(model.counts.device))
    points = view.family.geometry().embed(encoded)
    if not sparse.is_sparse(points):
        return points
    # Counts stay sparse, so they are placed by their likeness to the largest components.
    largest = model.counts.argsort(descending=True)[:_MOST_LANDMARKS]
    return points @ view.profiles()[largest].T


def check_image_shape(image_shape: Sequence[int], width: int) -> None:
    if len(image_shape) not in (2, 3) or math.prod(image_shape) != width:
        raise ValueError(f"image_shape {list(image_shape)} does not fit rows of {width} columns")


def tiles(model: Reportable, image_shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The largest features or means as (M, height, width, channels) images in [0, 1], and their indices."""
    profiles = model.report_view().profiles().cpu()
    check_image_shape(image_shape, profiles.shape[1])
    largest = model.counts.cpu().argsort(descending=True)[:_MOST_TILES]
    pixels = profiles[largest]
    low = pixels.amin(1, keepdim=True)
    high = pixels.amax(1, keepdim=True)
    scaled = (pixels - low) / (high - low).clamp_min(1e-300)
    channels = math.prod(image_shape[2:])
    return scaled.view(len(largest), *image_shape[:2], channels), largest


def top_words(model: Reportable, count: int) -> list[list[str]]:
    """Each topic's likeliest words."""
    view = model.report_view()
    if view.top_words is None:
        raise ValueError(f"top words are for an HDP of documents; this {view.kind} finds {view.noun}s")
    return view.top_words(count)
