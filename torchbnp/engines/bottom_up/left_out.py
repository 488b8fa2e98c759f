"""What a round component would be without one of its rows."""

import torch
from torch import Tensor

from torchbnp.engines.bottom_up import geometry
from torchbnp.families.sphere import Groups
from torchbnp.kernels import neighbors
from torchbnp.posterior.mixture import Mixture

# A component's other rows were also chosen for being near this one, which leaving it out does not undo.
_CHOSEN = 1.2


def left_out(posterior: Mixture, rows: Tensor, homes: Tensor, learned: Tensor) -> tuple[Tensor, Tensor]:
    """As ``Engine.left_out``. Three numbers of a group give its evidence, and they follow from two products."""
    sphere = geometry.sphere_of(posterior)
    used, places = homes.unique(return_inverse=True)
    centers, scatters = posterior.family.geometry().centers(posterior.statistics[used])
    centers = centers - sphere.mean
    points = geometry.coordinates(posterior, sphere, rows) - sphere.mean
    home = Groups(posterior.counts[homes], centers.square().sum(1)[places], scatters[places])
    squares = points.square().sum(1)
    products = neighbors.products(points, centers, places[:, None])[:, 0]
    distances = (squares - 2 * products + home.norms).clamp_min(0)

    def with_row(weight: Tensor | float) -> Groups:
        counts = (home.counts + weight).clamp_min(1e-6)
        norms = home.counts**2 * home.norms + 2 * home.counts * weight * products + weight**2 * squares
        scatters = home.scatters + weight * home.counts / counts * distances
        return Groups(counts, (norms / counts**2).clamp_min(0), scatters.clamp_min(0))

    rest = with_row(-learned.double())
    evidence = sphere.log_evidence(home)
    in_sample = sphere.log_evidence(with_row(1.0)) - evidence + home.counts.log()
    out_of_sample = evidence - sphere.log_evidence(rest) + rest.counts.log()
    is_left = rest.counts > 0.5
    self_help = torch.where(is_left, _CHOSEN * (in_sample - out_of_sample).clamp_min(0), torch.inf).where(learned, 0.0)

    spreads = (rest.scatters + sphere.strength * sphere.spread) / ((rest.counts - 1).clamp_min(0) + sphere.strength)
    distances = distances * (home.counts / rest.counts) ** 2 / (1 + 1 / rest.counts)
    return self_help, (distances / spreads).clamp_min(1e-12).log().where(is_left, 0.0)
