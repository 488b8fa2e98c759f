"""Rows and components as points, in the coordinates where components are round."""

from torch import Tensor

from torchbnp.engines.forest import Items
from torchbnp.families.sphere import Sphere
from torchbnp.kernels import threads
from torchbnp.posterior.mixture import Mixture

_SKETCH_ROWS = 32


def sphere_of(posterior: Mixture) -> Sphere:
    """The prior on the components."""
    sphere = posterior.family.geometry().sphere()
    assert sphere is not None
    return sphere


def coordinates(posterior: Mixture, sphere: Sphere, rows: Tensor) -> Tensor:
    """N encoded rows as (N, d) points."""
    return posterior.family.geometry().embed(rows)[:, : len(sphere.mean)]


def points(posterior: Mixture, sphere: Sphere, rows: Tensor) -> Tensor:
    """The same in float32, measured from the prior's mean."""
    return threads.by_rows(lambda block: (coordinates(posterior, sphere, block) - sphere.mean).float(), rows)


def as_items(posterior: Mixture, sphere: Sphere, statistics: Tensor) -> Items:
    """The components with these (K, S) statistics."""
    centers, scatters = posterior.family.geometry().centers(statistics)
    return Items(centers.sub_(sphere.mean).float(), statistics[:, 0], scatters)


def blank_sketch(sphere: Sphere) -> Tensor:
    """``Mixture.residuals`` before any row."""
    return sphere.mean.new_zeros(_SKETCH_ROWS, len(sphere.mean))
