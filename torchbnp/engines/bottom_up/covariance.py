"""Keeping the shared covariance up to date with the rows that have been learned from."""

from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.families.sphere import Sphere
from torchbnp.posterior.mixture import Mixture

# Each change of the covariance moves a few rows to other components, so it waits for this much more evidence.
_GROWTH = 2.0
_MOST_RESIDUALS = 8192  # of a minibatch. More would add time and next to no knowledge


def summaries(posterior: Mixture, sphere: Sphere, residuals: Tensor, rows: int, generator: Generator) -> Tensors:
    """What (N, d) residuals with ``rows`` degrees of freedom add to the posterior's sketch and moments."""
    step = -(-len(residuals) // _MOST_RESIDUALS)
    residuals = residuals[::step]
    shared = {"residuals": sphere.sketch(residuals, len(posterior.residuals), generator) * step**0.5}
    # Long residuals are cut, so that no outlier sets a direction or a column's scale.
    limits = (2 * sphere.spread) ** 0.5 / residuals.norm(dim=1, keepdim=True)
    residuals = residuals * limits.clamp_max_(1.0)
    moments = posterior.family.geometry().residual_moments(residuals, posterior.constant.new_full((), rows / step))
    if moments is not None:
        shared["moments"] = moments * step
    return shared


def prepare(posterior: Mixture, sphere: Sphere) -> None:
    """Give the posterior's moments their shape, if it has none yet."""
    if not len(posterior.moments):
        nothing = posterior.family.geometry().residual_moments(sphere.mean[None][:0], posterior.constant * 0)
        posterior.moments = posterior.moments if nothing is None else nothing


def renew(posterior: Mixture) -> None:
    """Estimate the covariance again if that is due, and move all that the posterior holds to the new coordinates."""
    if not len(posterior.moments) or posterior.moments[0] < _GROWTH * posterior.moments_used:
        return
    posterior.moments_used = posterior.moments[0]
    change = posterior.family.geometry().reframe(posterior.moments)
    if change is None:
        return
    posterior.constant = posterior.constant + change.log_base * posterior.counts.sum()
    posterior.statistics = change.statistics(posterior.statistics)
    if posterior.parts.numel():
        posterior.parts = change.statistics(posterior.parts)
    posterior.residuals = change.directions(posterior.residuals)
