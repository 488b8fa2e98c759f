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
_LOCAL_PASSES = 8
_FEW = 32  # components, or rows in each: below either, the components and the learned prior shape each other


def discover(central: Mixture, rows: Tensor, weights: Tensor, generator: Generator) -> Tensors:
    """The ``OWN`` buffers of components for (N, D) encoded rows."""
    count, family = len(weights), central.family
    first = not central.size
    local = central.fork()
    local.family = family
    local.keep(central.ids[:0])
    local.n_seen = local.n_seen.new_tensor(count)
    seeds = count // _ROWS_PER_SEED if first and family.learns_scale else count
    seeds = max(1, min(seeds, _MOST_SEEDS, _SEED_VALUES // central.statistics.shape[1]))
    labels = seeding.partition(family.embed(rows), weights, seeds, generator)
    statistics = local.statistics_of(rows, weights, labels, int(labels.max()) + 1)
    local.append({"statistics": statistics, "log_empty": statistics[:, 0] * LOG_EMPTY_PER_ROW})
    while True:
        if first:
            local.adapt_prior(steps=3)
        if not moves.merge(local, hubs=True):
            break
    if count > 2 * local.size + 8:
        _refine(local, rows, weights, generator, adapt=first)
    doubtful = local.size <= _FEW or count < _FEW * local.size
    if first and family.learns_scale and doubtful and _coarsen(local):
        _refine(local, rows, weights, generator, adapt=True)
    return {name: getattr(local, name) for name in OWN}


def _refine(local: Mixture, rows: Tensor, weights: Tensor, generator: Generator, *, adapt: bool) -> None:
    local.restart_trials(2, generator)
    for round_ in range(_LOCAL_PASSES):
        losses = moves.take_sums(local, Sweep(local, overlaps=round_ % 2 == 1)(rows, weights).sums)
        if adapt:
            local.adapt_prior()
        if not moves.make_moves(local, losses, Moves(), generator) and round_ >= 3:
            break


def _coarsen(local: Mixture) -> bool:
    """Merge all the way down to one component, and go back to the best bound on the way. Says if that is new.

    Small components and a prior fitted to them hold each other up: no single merge pays until the prior has moved.
    """
    # The prior is fitted to these rows too, which flatters every extra component by a few nats.
    toll = local.statistics.shape[1] ** 0.5
    size, best, state = local.size, local.elbo() - toll * local.size, local.snapshot()
    while moves.merge(local, forced=1 + local.size // 6, hubs=True):
        local.adapt_prior(steps=4)
        if (bound := local.elbo() - toll * local.size) > best:
            best, state = bound, local.snapshot()
    local.restore(state)
    return local.size < size
