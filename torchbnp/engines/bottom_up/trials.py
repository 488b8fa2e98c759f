"""Trial splits, for streams of small batches.

A row that comes alone joins the nearest component even if it is the first of another group. So a component
also keeps the statistics of one part of its rows. The first rows to join it found that part, and later ones
go to the nearer of the part and the rest. Both are exact sums, so the split needs no row.
"""

import torch
from torch import Tensor

from torchbnp.engines.bottom_up import geometry, priors
from torchbnp.families.sphere import Groups, Sphere
from torchbnp.posterior.mixture import LOG_EMPTY_PER_ROW, Mixture

# A part can settle on a poor division, so its trial begins again when its component has grown this much.
_GROWTH = 4.0


def choose_part(posterior: Mixture, sphere: Sphere, points: Tensor, homes: Tensor) -> Tensor:
    """An (N,) mask of the (N, d) points that go to the part of the component at their position in ``homes``."""
    used, places = homes.unique(return_inverse=True)
    part = posterior.parts[used, 0]
    costs = []
    for statistics in (part, posterior.statistics[used] - part):
        means, counts, _ = geometry.as_items(posterior, sphere, statistics)
        wards_factor = (counts / (counts + 1))[places]
        costs.append(wards_factor * (points - means[places]).square().sum(1))
    return (costs[0] < costs[1]) | (part[places, 0] == 0)


def split(posterior: Mixture) -> None:
    """Split the components whose parts have paid, and begin again the trials that have had their chance."""
    counts = posterior.counts
    part_counts = posterior.parts[:, 0, 0]
    tried = ((part_counts > 0.5) & (counts - part_counts > 0.5)).nonzero()[:, 0]
    if not len(tried):
        return
    prior = priors.current(posterior)

    def scores(statistics: Tensor) -> Tensor:
        means, sizes, scatters = geometry.as_items(posterior, prior.sphere, statistics)
        return prior.scores(posterior.process, Groups(sizes, means.double().square().sum(1), scatters))

    whole = posterior.statistics[tried]
    part = posterior.parts[tried, 0]
    rest = whole - part
    paid = scores(part) + scores(rest) > scores(whole)

    # ``trial_age`` holds a component's count when its trial was first judged.
    first_counts = posterior.trial_age[tried].where(posterior.trial_age[tried] > 0, counts[tried])
    posterior.put(tried, trial_age=first_counts)
    posterior.put(tried[paid | (counts[tried] > _GROWTH * first_counts)], parts=0.0, trial_age=0.0)
    if paid.any():
        _divide(posterior, tried[paid], part[paid], rest[paid])


def _divide(posterior: Mixture, positions: Tensor, part: Tensor, rest: Tensor) -> None:
    """The larger of the two keeps the id."""
    part_is_larger = part[:, :1] > rest[:, :1]
    larger = torch.where(part_is_larger, part, rest)
    smaller = torch.where(part_is_larger, rest, part)
    log_empty = LOG_EMPTY_PER_ROW * larger[:, 0]
    posterior.put(positions, statistics=larger, log_empty=log_empty, born=posterior.clock, peak=0.0)
    posterior.append({"statistics": smaller, "log_empty": LOG_EMPTY_PER_ROW * smaller[:, 0]}, parents=positions)
