"""New components for rows that the central posterior does not explain.

Too many seeds are made, merged while that pays, and refined. Starting from many finds clusters that no
two-way split would. The first rows of all also set the prior.
"""

import torch
from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.engines import forest
from torchbnp.engines.top_down.merges import merge
from torchbnp.engines.top_down.sweep import Sweep
from torchbnp.families.sphere import STRENGTH, Sphere, quantile
from torchbnp.kernels import repeatable, seeding, sparse
from torchbnp.posterior.mixture import LOG_EMPTY_PER_ROW, OWN, Mixture

_SEEDS = 128
# So few statistics cost next to nothing, so narrow rows get more seeds, and are always coarsened.
_CHEAP_VALUES = 2**11
_SEED_VALUES = 2**23  # so that very wide statistics get fewer seeds
_ROWS_PER_SEED = 5  # while the prior's scale is unknown, a seed needs a few rows to show one
_ROWS_PER_LARGE_SEED = 48
_MOST_LARGE_SEEDS = 48
_LOCAL_PASSES = 2  # seeds have hard, straight borders, which a few sweeps soften
_CLUMPED = 1.5  # smooth densities have about 1
_FEW = 32  # components, or rows in each: below either, the components and the learned prior shape each other
# In few columns, groups of any size tile a density about as well, so the search for their size has many starts.
_WARD_SCALES = 12


def discover(central: Mixture, rows: Tensor, weights: Tensor, generator: Generator) -> Tensors:
    """The ``OWN`` buffers of components for (N, D) encoded rows."""
    family = central.family
    local = central.only(central.ids[:0])
    local.family = family
    local.n_seen = local.n_seen.new_tensor(len(weights))
    features = central.statistics.shape[1]
    most_seeds = max(1, min(max(_SEEDS, _CHEAP_VALUES // features), _SEED_VALUES // features))

    if central.size or not family.learns_scale:
        labels = _seeds(local, family.geometry().embed(rows), weights, min(len(weights), most_seeds), generator)
        _from_seeds(local, rows, weights, labels, adapt=not central.size)
    else:
        _from_first_rows(local, rows, weights, most_seeds, generator)
    for _ in range(_LOCAL_PASSES):
        local.take_sums(Sweep(local, trials=False)(rows, weights).sums)
        local.dissolve_empty()
    return {name: getattr(local, name) for name in OWN}


def _from_first_rows(local: Mixture, rows: Tensor, weights: Tensor, most_seeds: int, generator: Generator) -> None:
    """Find components and the prior's scale together. Each holds the other in place, so two starts are compared."""
    count = len(weights)
    blank = local.snapshot()
    fine_view, coarse_view = local.family.geometry().first_views(rows)

    small_seeds = max(1, min(count // _ROWS_PER_SEED, most_seeds))
    labels = _seeds(local, fine_view, weights, small_seeds, generator)
    _from_seeds(local, rows, weights, labels, adapt=True)
    if local.size <= _FEW or count < _FEW * local.size or local.statistics.numel() <= _CHEAP_VALUES:
        _coarsen(local)

    # Seeds with fewer rows than columns cannot show that clusters are narrow along the line that parts them.
    large_seeds = min(count // _ROWS_PER_LARGE_SEED, _MOST_LARGE_SEEDS, most_seeds)
    if 3 * local.size <= large_seeds and count < 2 * small_seeds * int(local.width):
        first_start = local.snapshot()
        first_bound = _penalized_bound(local)
        local.restore(blank)
        labels = seeding.partition(coarse_view, weights, large_seeds, generator)
        _from_seeds(local, rows, weights, labels, adapt=True)
        _coarsen(local)
        if _penalized_bound(local) <= first_bound:
            local.restore(first_start)


def _seeds(local: Mixture, points: Tensor, weights: Tensor, count: int, generator: Generator) -> Tensor:
    """Labels from k-means with ``count`` centres, or from Ward's method if those hold several clusters each.

    In few columns, clusters that share a seed look like an even density, and no split of it pays.
    """
    labels = seeding.partition(points, weights, count, generator)
    if sparse.is_sparse(points) or not local.family.learns_scale or len(points) < _ROWS_PER_SEED * count:
        return labels
    if seeding.clumping(points, labels, generator) < _CLUMPED:
        return labels
    finer = _ward_seeds(local, points, weights)
    return finer if finer.max() > labels.max() else labels


def _ward_seeds(local: Mixture, points: Tensor, weights: Tensor) -> Tensor:
    """Labels 0..k-1 of the round groups, all of about one size, that best explain (N, D) points."""
    # A few wild rows must set neither the middle nor the sizes that are tried.
    middle = repeatable.medians(points, 0)
    items, row_items = forest.distinct_rows((points - middle).clamp_(-1e15, 1e15).float(), weights)
    spread = float(quantile(items.means.square().sum(1), torch.ones_like(items.counts), 0.9))
    merges = forest.grow(items)
    prior = merges.learn_sphere(local.process, Sphere(middle, 1.0, spread, STRENGTH, 0.0), _WARD_SCALES)
    return merges.cut(local.process, prior).to(local.device)[row_items].unique(return_inverse=True)[1]


def _from_seeds(local: Mixture, rows: Tensor, weights: Tensor, labels: Tensor, *, adapt: bool) -> None:
    """Make each seed a component, and merge them while that pays. With ``adapt`` the prior is learned too."""
    statistics = local.statistics_of(rows, weights, labels, int(labels.max()) + 1)
    local.append({"statistics": statistics, "log_empty": statistics[:, 0] * LOG_EMPTY_PER_ROW})
    if adapt:
        local.fit_prior()
    while merge(local):
        if adapt:
            local.adapt_prior()


def _penalized_bound(local: Mixture) -> float:
    """The prior is fitted to these rows too, which flatters each component by a few nats."""
    return local.elbo() - local.statistics.shape[1] ** 0.5 * local.size


def _coarsen(local: Mixture) -> None:
    """Merge all the way down to one component, and go back to the best bound on the way.

    Small components and a prior fitted to them hold each other up: no single merge pays until the
    prior has moved.
    """
    best_bound = _penalized_bound(local)
    best_state = local.snapshot()
    while merge(local, forced=1 + local.size // 6):
        local.adapt_prior(steps=4)
        bound = _penalized_bound(local)
        if bound > best_bound:
            best_bound = bound
            best_state = local.snapshot()
    local.restore(best_state)
