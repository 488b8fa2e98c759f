"""Splits and merges, decided from statistics alone."""

import torch
from torch import Generator, Tensor

from torchbnp._state import Tensors
from torchbnp.inference.merging import best_merges, distinct_pairs
from torchbnp.kernels import blocks, neighbors
from torchbnp.posterior.mixture import OWN, Mixture

_NEIGHBORS, _LISTED = 3, 24  # candidates for a merge, and among thousands the nearest that they are chosen from
# Rounds of moves after which a trial that has not paid is begun again. Otherwise minibatches of 20 have 0.65, not 0.98.
_TRIAL_ROUNDS = 8


def _scores(posterior: Mixture, statistics: Tensor) -> Tensor:
    """A component's share of the bound, apart from its entropy, if it surely exists: (..., S) to (...)."""
    return posterior.matching_scores(statistics, torch.full_like(statistics[..., 0], -torch.inf))


def neighbor_pairs(posterior: Mixture) -> tuple[Tensor, Tensor]:
    """Candidates for merges, each once: every component with the few that would score its rows best."""
    size, counts = posterior.size, posterior.counts
    coefficients = posterior.family.expected(posterior.statistics)
    if size > neighbors.SCANNED:
        near = neighbors.among(posterior.family.places(posterior.statistics).float(), _LISTED)
        fit = neighbors.products(posterior.statistics, coefficients, near) + counts[:, None] * counts.log()[near]
        return distinct_pairs(near.gather(1, fit.topk(_NEIGHBORS).indices))
    fit = posterior.statistics @ coefficients.T
    fit = fit + counts[:, None] * counts.clamp_min(1e-12).log()
    return distinct_pairs(fit.fill_diagonal_(-torch.inf).topk(min(_NEIGHBORS, size - 1), dim=1).indices)


def dissolve_empty(posterior: Mixture) -> None:
    """Give what a component holds to its nearest neighbour if it has under one row, made of scraps of other rows.

    A component that owns a row outright has a far lower ``log_empty``, and stays, however light that row is. This
    changes no ARI, but keeps ``n_components`` true.
    """
    counts = posterior.counts
    empty = (counts < 1) & (posterior.log_empty >= -2 * counts)
    if empty.any() and not empty.all():
        remains = {name: getattr(posterior, name)[empty] for name in OWN}
        posterior.keep(~empty)
        scraps, coefficients = remains["statistics"], posterior.family.expected(posterior.statistics)
        homes = [(scraps[at] @ coefficients.T).argmax(1) for at in blocks.slices(len(scraps), posterior.size)]
        posterior.add(torch.cat(homes), remains)


def merge(posterior: Mixture, losses: Tensor | None = None, *, forced: int = 0) -> int:
    """Merge neighbours where that raises the bound. The larger keeps its id. Returns the number of merges.

    ``losses`` (K, K) is the entropy that each merge would lose. Without it, an upper bound stands in: the less of
    the two components' whole entropy and the entropy of sharing every row in proportion to their counts.
    The ``forced`` best candidates count as paying whatever they cost.
    """
    size, counts, statistics = posterior.size, posterior.counts, posterior.statistics
    if size < 2:
        return 0
    first, second = neighbor_pairs(posterior)
    if losses is None:
        a, b = counts[first], counts[second]
        proportional = torch.xlogy(a + b, a + b) - torch.xlogy(a, a) - torch.xlogy(b, b)
        loss = torch.minimum(proportional, posterior.entropy[first] + posterior.entropy[second])
    else:
        loss = losses[first, second]
    scores = _scores(posterior, torch.cat([statistics, statistics[first] + statistics[second]]))
    gains = scores[size:] - scores[first] - scores[second] - loss
    if forced:
        gains = gains - gains.topk(min(forced, len(gains))).values[-1].clamp(max=0) + 1e-6
    chosen, keeper, leaver = best_merges(first, second, gains, counts)
    if not len(chosen):
        return 0
    posterior.add(keeper, {"entropy": -loss[chosen]})
    posterior.put(keeper, parts=0.0, part_entropy=0.0)
    posterior.fold(keeper, leaver, OWN)
    return len(keeper)


def keep_to_budget(posterior: Mixture, most: int) -> None:
    """Make the cheapest merges until no more than ``most`` components are left."""
    while posterior.size > most and merge(posterior, forced=posterior.size - most):
        pass


def fold_groups(posterior: Mixture, labels: Tensor) -> None:
    """Merge the components that share one of the (K,) labels, which are below K. The largest keeps its id."""
    order = posterior.counts.argsort(descending=True, stable=True)
    own = torch.arange(posterior.size, device=posterior.device)
    keepers = order[torch.zeros_like(own).scatter_reduce(0, labels[order], own, "amin", include_self=False)[labels]]
    leavers = (keepers != own).nonzero()[:, 0]
    if len(leavers):
        # A merge loses no more than all the entropy of its components, so without it the bound is still one.
        posterior.put(torch.cat([keepers[leavers], leavers]), entropy=0.0)
        posterior.fold(keepers[leavers], leavers, OWN)


def split(posterior: Mixture, generator: Generator, *, whole: bool) -> int:
    """Split the components whose trials have paid, and begin again the trials that have had their chance.

    ``whole`` says that the parts hold all of their components' rows, as after a full pass. The larger child keeps
    the id. Returns the number of splits.
    """
    posterior.trial_age = posterior.trial_age + 1
    parts, witnessed = posterior.parts, posterior.parts[..., 0].sum(1)
    scores = _scores(posterior, torch.cat([parts.sum(1, keepdim=True), parts], 1))
    paid = (scores[:, 1:].sum(1) + posterior.part_entropy > scores[:, 0]) & (parts[..., 0].amin(1) >= 1)
    spent = posterior.trial_age >= _TRIAL_ROUNDS
    if not whole:
        spent &= witnessed > 0.75 * posterior.counts
    index, again = paid.nonzero()[:, 0], (paid | spent).nonzero()[:, 0]
    if len(index):
        children, entropy = parts[index], posterior.part_entropy[index]
        if not whole:  # the rows from before the trial are taken to be like the later ones
            children = posterior.family.divide(posterior.statistics[index], children)
            entropy = entropy * posterior.counts[index] / witnessed[index]
        children = children.take_along_dim(children[..., :1].argsort(1, descending=True), 1)
        shares = children[..., 0] / children[..., 0].sum(1, keepdim=True)
        values = {
            "statistics": children,
            "entropy": shares * (posterior.entropy[index] + entropy)[:, None],
            "log_empty": shares * posterior.log_empty[index, None],
        }
        posterior.put(index, born=posterior.clock, peak=0.0, **{name: value[:, 0] for name, value in values.items()})
        again = torch.cat([again, posterior.append({name: v[:, 1] for name, v in values.items()})])
    posterior.start_trials(again, generator)
    return len(index)


def take_sums(posterior: Mixture, sums: Tensors) -> None:
    """The global step after a sweep of all rows."""
    posterior.restore({**posterior.snapshot(), **sums, "proposals": sums.get("parts", posterior.proposals)})
