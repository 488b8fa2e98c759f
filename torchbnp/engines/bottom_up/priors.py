"""The prior under which rows and components are grouped."""

import torch

from torchbnp.engines import forest
from torchbnp.engines.bottom_up import geometry
from torchbnp.engines.forest import Forest, Grouping, Items
from torchbnp.families.sphere import Groups, Sphere
from torchbnp.kernels import draws
from torchbnp.posterior.mixture import Mixture
from torchbnp.priors.pitman_yor import PitmanYor

_GIANT = 0.1  # of the rows, in one group
_LARGE = 8.0  # rows in the mean group
_OVER_CHANCE = 2.0
_NOISE = 2.0  # nats, times the root of the rows. It is about four standard deviations of a gain by chance


def current(posterior: Mixture) -> Grouping:
    """The prior that the components so far suggest."""
    rows = max(float(posterior.counts.sum()), posterior.size)
    return Grouping.fitted(geometry.sphere_of(posterior), posterior.size, rows)


def first(merges: Forest, rows: Items, process: PitmanYor, sphere: Sphere) -> Grouping:
    """The prior for the first ``rows``, whose forest is ``merges``. ``sphere`` is as wide as all of them.

    Refining that sphere can end in a giant group, or in large ones, when the rows come from so many clusters that
    they have only a few pairs to show for it. So those must also beat a start from rows that are mostly alone.
    """
    score, prior = merges.refine(process, Grouping(sphere), _with_plain_alpha)
    counts = merges.best_groups(process, prior)[1].counts
    if counts.max() < _GIANT * counts.sum() and counts.mean() < _LARGE:
        return prior
    alone = _of_groups(sphere._replace(spread=sphere.spread / 2), merges.leaves)
    gain = merges.best_groups(process, alone)[0] - score - _NOISE * len(rows.counts) ** 0.5
    if gain <= 0 or gain <= _OVER_CHANCE * _gain_by_chance(rows, process, sphere, alone):
        return prior
    return merges.refine(process, alone, _of_groups)[1]


def _with_plain_alpha(sphere: Sphere, groups: Groups) -> Grouping:
    return Grouping(sphere, len(groups.counts))


def _of_groups(sphere: Sphere, groups: Groups) -> Grouping:
    count = len(groups.counts)
    return Grouping.fitted(sphere, count, max(float(groups.counts.sum()), count))


def _gain_by_chance(rows: Items, process: PitmanYor, sphere: Sphere, alone: Grouping) -> float:
    """That start's gain once each column is shuffled by itself. Rows pair up by sharing a value in a long tail."""
    order = draws.uniform(rows.means.shape, rows.means, draws.generator(0)).argsort(0)
    merges = forest.grow(rows._replace(means=torch.gather(rows.means, 0, order)))
    return merges.best_groups(process, alone)[0] - merges.refine(process, Grouping(sphere), _with_plain_alpha)[0]
