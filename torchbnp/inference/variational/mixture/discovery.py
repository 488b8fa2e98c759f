"""New components for rows that the central posterior does not explain.

Too many seeds are made, merged while that pays, and refined. Starting from many finds clusters that no two-way split
would. The first rows of all also set the prior.
"""

from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.inference.variational.learner import Moves
from torchbnp.inference.variational.mixture import moves
from torchbnp.inference.variational.mixture.sweep import Sweep
from torchbnp.kernels import seeding
from torchbnp.posterior.mixture import LOG_EMPTY_PER_ROW, OWN, Mixture

_MOST_SEEDS = 128
_SEED_VALUES = 2**23  # so that very wide statistics get fewer seeds
_ROWS_PER_SEED = 5  # while the prior's scale is unknown, a seed needs a few rows to show one
_ROWS_PER_LARGE_SEED, _MOST_LARGE_SEEDS = 48, 48
_STEPS, _MANY_STEPS = 3, 20  # of empirical Bayes
_LOCAL_PASSES = 8
_FEW = 32  # components, or rows in each: below either, the components and the learned prior shape each other


def discover(central: Mixture, rows: Tensor, weights: Tensor, generator: Generator) -> Tensors:
    """The ``OWN`` buffers of components for (N, D) encoded rows."""
    count, family = len(weights), central.family
    local = central.fork()
    local.family = family
    local.keep(central.ids[:0])
    local.n_seen = local.n_seen.new_tensor(count)
    most = min(_MOST_SEEDS, _SEED_VALUES // central.statistics.shape[1])
    if central.size or not family.learns_scale:
        labels = seeding.partition(family.embed(rows), weights, max(1, min(count, most)), generator)
        _from_seeds(local, rows, weights, labels, generator, prior_steps=0 if central.size else _STEPS)
    else:
        _from_first_rows(local, rows, weights, max(1, most), generator)
    return {name: getattr(local, name) for name in OWN}


def _from_first_rows(local: Mixture, rows: Tensor, weights: Tensor, most: int, generator: Generator) -> None:
    """Find components and the prior's scale together. Each holds the other in place, so two starts are compared."""
    count, blank, (fine, coarse) = len(weights), local.snapshot(), local.family.first_views(rows)
    small = max(1, min(count // _ROWS_PER_SEED, most))
    _from_seeds(local, rows, weights, seeding.partition(fine, weights, small, generator), generator, _STEPS)
    if (local.size <= _FEW or count < _FEW * local.size) and _coarsen(local):
        _refine(local, rows, weights, generator, adapt=True)
    # Seeds with fewer rows than columns cannot show that clusters are narrow along the direction that parts them.
    # Without this start, five clusters along a line in 30 columns are one.
    large = min(count // _ROWS_PER_LARGE_SEED, _MOST_LARGE_SEEDS, most)
    if 3 * local.size <= large and count < 2 * small * int(local.width):
        found, bound = local.snapshot(), _judged(local)
        local.restore(blank)
        _from_seeds(local, rows, weights, seeding.partition(coarse, weights, large, generator), generator, _MANY_STEPS)
        _coarsen(local)
        if _judged(local) <= bound:
            local.restore(found)


def _from_seeds(
    local: Mixture, rows: Tensor, weights: Tensor, labels: Tensor, generator: Generator, prior_steps: int
) -> None:
    """With ``prior_steps`` the prior is learned too, by that many steps before any seeds merge."""
    statistics, adapt = local.statistics_of(rows, weights, labels, int(labels.max()) + 1), prior_steps > 0
    local.append({"statistics": statistics, "log_empty": statistics[:, 0] * LOG_EMPTY_PER_ROW})
    if adapt:
        local.adapt_prior(prior_steps)
    while moves.merge(local, hubs=True):
        if adapt:
            local.adapt_prior(_STEPS)
    # With a prior that is still being learned, refining seeds that are too small to merge only splits them further.
    least = max(2, local.statistics.shape[1] ** 0.5 / 4) if adapt and not local.family.accepts_sparse else 2
    if len(weights) > least * local.size + 8:
        _refine(local, rows, weights, generator, adapt=adapt)


def _refine(local: Mixture, rows: Tensor, weights: Tensor, generator: Generator, *, adapt: bool) -> None:
    local.restart_trials(2, generator)
    for round_ in range(_LOCAL_PASSES):
        losses = moves.take_sums(local, Sweep(local, overlaps=round_ % 2 == 1)(rows, weights).sums)
        if adapt:
            local.adapt_prior()
        if not moves.make_moves(local, losses, Moves(), generator) and round_ >= 3:
            break


def _judged(local: Mixture) -> float:
    """The bound, less a penalty. The prior is fitted to these rows too, which flatters each component by a few nats.

    Without it, two blobs streamed in minibatches of 20 rows end with up to five components.
    """
    return local.elbo() - local.statistics.shape[1] ** 0.5 * local.size


def _coarsen(local: Mixture) -> bool:
    """Merge all the way down to one component, and go back to the best bound on the way. Says if that is new.

    Small components and a prior fitted to them hold each other up: no single merge pays until the prior has moved.
    Without this, generated sets of 40 to 330 rows have a mean ARI of 0.79, not 1.
    """
    size, best, state = local.size, _judged(local), local.snapshot()
    while moves.merge(local, forced=1 + local.size // 6, hubs=True):
        local.adapt_prior(steps=4)
        if (bound := _judged(local)) > best:
            best, state = bound, local.snapshot()
    local.restore(state)
    return local.size < size
