"""The descriptions of all levels, and a map of sampled rows."""

from typing import NamedTuple

import numpy as np
import torch

from torchbnp.report import projection
from torchbnp.report.changes import Section
from torchbnp.report.description import Level, describe_level
from torchbnp.report.gathering import Gathered
from torchbnp.report.kept import KeptRows
from torchbnp.report.moments import distance_units

_ROWS_A_CLUSTER = 10  # that the sample needs, on average, for a level to shape the map
_FARTHEST = 1e6  # so that squared distances stay finite in float32


class Overview(NamedTuple):
    levels: dict[int, Level]  # whose means are kept only for images
    sample: KeptRows  # its values are points without gaps
    cells: np.ndarray  # (n,) of the sample, or -1
    places: np.ndarray  # (n, 2) of the sample
    homes: np.ndarray  # (cells, 2) a place for each cell of clusters, which may have no row in the sample
    uses: np.ndarray  # (n, features) whether each row of the sample uses each
    changes: list[Section] | None = None  # after an update


def overview(gathered: Gathered) -> Overview:
    levels = {}
    for count in gathered.levels:
        level = describe_level(gathered, count)
        if not gathered.image_shape:
            level = level._replace(means=level.means[:0].clone())
        levels[count] = level

    sample = gathered.sample.best_first()
    cells = _look_up(gathered.cell_of, sample.components)
    width = sample.values.shape[1]
    if gathered.noun == "feature":
        width -= gathered.n_cells
    points = torch.from_numpy(sample.values[:, :width])
    uses = sample.values[:, width:] > 0

    centers = points[:0]
    if gathered.noun == "cluster":
        centers, _ = gathered.moments.pooled(np.arange(gathered.n_cells), gathered.n_cells)
        points = torch.where(points.isnan(), centers[cells], points)
    scaled = points
    if gathered.noun != "topic":
        overall, spreads = gathered.moments.overall()
        units = distance_units(spreads)
        points = torch.where(points.isnan(), overall, points)
        scaled = (points - overall) / units
        centers = centers.sub_(overall).div_(units).nan_to_num_()

    labels = {count: _look_up(clusters, cells) + 1 for count, clusters in gathered.levels.items()}
    shaping = labels.pop(_shaping_level(gathered, len(cells)))
    places, homes = projection.project(
        scaled.clamp(-_FARTHEST, _FARTHEST),
        shaping,
        centers.clamp_(-_FARTHEST, _FARTHEST),
        list(labels.values()),
    )
    return Overview(levels, sample._replace(values=points.numpy()), cells, places, homes, uses)


def _look_up(table: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """``table[indices]``, where -1 stays -1."""
    return np.append(table, -1)[indices]


def _shaping_level(gathered: Gathered, n_sampled: int) -> int:
    """Clusters that have only a row or two in the sample cannot shape the map, so then a coarser level does."""
    finest = min(gathered.n_clusters, n_sampled // _ROWS_A_CLUSTER)
    suitable = [count for count in gathered.levels if count <= finest]
    return max(suitable, default=min(gathered.levels))
