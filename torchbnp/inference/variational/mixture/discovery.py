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
_LARGE_SEEDS, _PATIENT_STEPS = 12, 20  # of the second start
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
        _from_seeds(local, rows, weights, min(count, most), generator, adapt=not central.size)
    else:
        _from_first_rows(local, rows, weights, most, generator)
    return {name: getattr(local, name) for name in OWN}


def _from_first_rows(local: Mixture, rows: Tensor, weights: Tensor, most: int, generator: Generator) -> None:
    """Find components and the prior's scale together. Each holds the other in place, so two starts are compared."""
    count, blank = len(weights), local.snapshot()
    _from_seeds(local, rows, weights, min(count // _ROWS_PER_SEED, most), generator, adapt=True)
    if (local.size <= _FEW or count < _FEW * local.size) and _coarsen(local):
        _refine(local, rows, weights, generator, adapt=True)
    # Seeds with fewer rows than columns cannot show that clusters are narrow along the direction that parts them.
    seeds = min(_LARGE_SEEDS, count // _FEW, most)
    if 2 * local.size <= seeds:
        fine, bound = local.snapshot(), _judged(local)
        local.restore(blank)
        _from_seeds(local, rows, weights, seeds, generator, adapt=True, first_steps=_PATIENT_STEPS)
        _coarsen(local)
        if _judged(local) <= bound:
            local.restore(fine)


def _from_seeds(
    local: Mixture,
    rows: Tensor,
    weights: Tensor,
    seeds: int,
    generator: Generator,
    *,
    adapt: bool,
    first_steps: int = 3,
) -> None:
    labels = seeding.partition(local.family.embed(rows), weights, max(1, seeds), generator)
    statistics = local.statistics_of(rows, weights, labels, int(labels.max()) + 1)
    local.append({"statistics": statistics, "log_empty": statistics[:, 0] * LOG_EMPTY_PER_ROW})
    if adapt:
        local.adapt_prior(first_steps)
    while moves.merge(local, hubs=True):
        if adapt:
            local.adapt_prior(steps=3)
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
    """The bound, less a toll. The prior is fitted to these rows too, which flatters each component by a few nats."""
    return local.elbo() - local.statistics.shape[1] ** 0.5 * local.size


def _coarsen(local: Mixture) -> bool:
    """Merge all the way down to one component, and go back to the best bound on the way. Says if that is new.

    Small components and a prior fitted to them hold each other up: no single merge pays until the prior has moved.
    """
    size, best, state = local.size, _judged(local), local.snapshot()
    while moves.merge(local, forced=1 + local.size // 6, hubs=True):
        local.adapt_prior(steps=4)
        if (bound := _judged(local)) > best:
            best, state = bound, local.snapshot()
    local.restore(state)
    return local.size < size
