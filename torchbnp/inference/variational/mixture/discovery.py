"""New components for rows that the central posterior does not explain.

Too many seeds are made, merged while that pays, and refined. Starting from many finds clusters that no two-way split
would. The first rows of all also set the prior. Figures here and in the rest of this package say what happens to a
case of ``benchmarks/heuristics.py`` without a rule, and are ARIs unless they say otherwise.
"""

from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.inference.variational.mixture import grouping, moves
from torchbnp.inference.variational.mixture.sweep import Sweep
from torchbnp.kernels import seeding, sparse
from torchbnp.posterior.mixture import LOG_EMPTY_PER_ROW, OWN, Mixture

_SEEDS = 128
# So few statistics cost next to nothing, so narrow rows get more seeds, and are always coarsened. With 128 seeds,
# sda_synthetic has a density of -6.42, not -6.40.
_CHEAP_VALUES = 2**11
_SEED_VALUES = 2**23  # so that very wide statistics get fewer seeds
_ROWS_PER_SEED = 5  # while the prior's scale is unknown, a seed needs a few rows to show one
_ROWS_PER_LARGE_SEED, _MOST_LARGE_SEEDS = 48, 48
_LOCAL_PASSES = 2  # without them, one pass over mnist_pca20 has a density of -19.60, not -19.41
_CLUMPED = 1.5  # smooth densities have about 1
_FEW = 32  # components, or rows in each: below either, the components and the learned prior shape each other


def discover(central: Mixture, rows: Tensor, weights: Tensor, generator: Generator) -> Tensors:
    """The ``OWN`` buffers of components for (N, D) encoded rows."""
    count, family = len(weights), central.family
    local = central.fork()
    local.family = family
    local.keep(central.ids[:0])
    local.n_seen = local.n_seen.new_tensor(count)
    features = central.statistics.shape[1]
    most = min(max(_SEEDS, _CHEAP_VALUES // features), _SEED_VALUES // features)
    if central.size or not family.learns_scale:
        labels = _seeds(local, family.embed(rows), weights, max(1, min(count, most)), generator)
        _from_seeds(local, rows, weights, labels, adapt=not central.size)
    else:
        _from_first_rows(local, rows, weights, max(1, most), generator)
    for _ in range(_LOCAL_PASSES):
        moves.take_sums(local, Sweep(local, trials=False)(rows, weights).sums)
        moves.dissolve_empty(local)
    return {name: getattr(local, name) for name in OWN}


def _seeds(local: Mixture, points: Tensor, weights: Tensor, count: int, generator: Generator) -> Tensor:
    """Labels from k-means with ``count`` centres, or from Ward's method if those hold several clusters each.

    In few columns, clusters that share a seed look like an even density, and no split of it pays. Without Ward's
    seeds, a grid of 2,500 has 0, not 1.
    """
    labels = seeding.partition(points, weights, count, generator)
    if sparse.is_sparse(points) or not local.family.learns_scale or len(points) < _ROWS_PER_SEED * count:
        return labels
    if seeding.clumping(points, labels, generator) < _CLUMPED:
        return labels
    finer = grouping.round_groups(local, points, weights)
    return finer if finer.max() > labels.max() else labels


def _from_first_rows(local: Mixture, rows: Tensor, weights: Tensor, most: int, generator: Generator) -> None:
    """Find components and the prior's scale together. Each holds the other in place, so two starts are compared."""
    count, blank, (fine, coarse) = len(weights), local.snapshot(), local.family.first_views(rows)
    small = max(1, min(count // _ROWS_PER_SEED, most))
    _from_seeds(local, rows, weights, _seeds(local, fine, weights, small, generator), adapt=True)
    if local.size <= _FEW or count < _FEW * local.size or local.statistics.numel() <= _CHEAP_VALUES:
        _coarsen(local)
    # Seeds with fewer rows than columns cannot show that clusters are narrow along the direction that parts them.
    # Without this start, or without its own view of the rows, a line in 30 columns has 0, not 1.
    large = min(count // _ROWS_PER_LARGE_SEED, _MOST_LARGE_SEEDS, most)
    if 3 * local.size <= large and count < 2 * small * int(local.width):
        found, bound = local.snapshot(), _judged(local)
        local.restore(blank)
        _from_seeds(local, rows, weights, seeding.partition(coarse, weights, large, generator), adapt=True)
        _coarsen(local)
        if _judged(local) <= bound:
            local.restore(found)


def _from_seeds(local: Mixture, rows: Tensor, weights: Tensor, labels: Tensor, *, adapt: bool) -> None:
    """With ``adapt`` the prior is learned too."""
    statistics = local.statistics_of(rows, weights, labels, int(labels.max()) + 1)
    local.append({"statistics": statistics, "log_empty": statistics[:, 0] * LOG_EMPTY_PER_ROW})
    if adapt:
        local.fit_prior()
    while moves.merge(local):
        if adapt:
            local.adapt_prior()


def _judged(local: Mixture) -> float:
    """The bound, less a penalty. The prior is fitted to these rows too, which flatters each component by a few nats.

    Without it, two blobs in minibatches of 20 rows end with extra components on 3 seeds of 8, not on 1.
    """
    return local.elbo() - local.statistics.shape[1] ** 0.5 * local.size


def _coarsen(local: Mixture) -> None:
    """Merge all the way down to one component, and go back to the best bound on the way.

    Small components and a prior fitted to them hold each other up: no single merge pays until the prior has moved.
    Without this, one blob of 100 rows is several clusters, and a line in 30 columns has 0.21, not 1.
    """
    best, state = _judged(local), local.snapshot()
    while moves.merge(local, forced=1 + local.size // 6):
        local.adapt_prior(steps=4)
        if (bound := _judged(local)) > best:
            best, state = bound, local.snapshot()
    local.restore(state)
