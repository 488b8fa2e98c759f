"""Trial splits.

The rows that a component takes are also shared between its two ``parts``, by the posteriors that its
``proposals`` name. When the parts explain those rows better than their sum does, the component splits.
"""

import torch
from torch import Generator, Tensor

from torchbnp.posterior.mixture import PARTS, Mixture

# A trial can settle on a poor division, so one that has not paid after so many rounds of moves begins again.
_TRIAL_ROUNDS = 8


def restart_all(posterior: Mixture, generator: Generator) -> None:
    posterior.clear_trials(PARTS)
    posterior.start_trials(torch.arange(posterior.size, device=posterior.device), generator)


def split(posterior: Mixture, generator: Generator, *, whole: bool) -> int:
    """Split the components whose trials have paid, and begin again the trials that have had their chance.

    ``whole`` says that the parts hold all of their components' rows, as after a full pass. Returns the
    number of splits.
    """
    posterior.trial_age = posterior.trial_age + 1
    parts = posterior.parts
    part_counts = parts[..., 0]
    scores = posterior.certain_scores(torch.cat([parts.sum(1, keepdim=True), parts], 1))
    paid = scores[:, 1:].sum(1) + posterior.part_entropy > scores[:, 0]
    paid &= part_counts.amin(1) >= 1
    spent = posterior.trial_age >= _TRIAL_ROUNDS
    if not whole:
        spent &= part_counts.sum(1) > 0.75 * posterior.counts

    splitting = paid.nonzero()[:, 0]
    restarting = (paid | spent).nonzero()[:, 0]
    if len(splitting):
        restarting = torch.cat([restarting, _divide(posterior, splitting, whole=whole)])
    posterior.start_trials(restarting, generator)
    return len(splitting)


def _divide(posterior: Mixture, positions: Tensor, *, whole: bool) -> Tensor:
    """Put their parts in the place of these components. The larger keeps the id; returns the others' positions."""
    children = posterior.parts[positions]
    added_entropy = posterior.part_entropy[positions]
    if not whole:  # the rows from before the trial are taken to be like the later ones
        added_entropy = added_entropy * posterior.counts[positions] / children[..., 0].sum(1)
        children = posterior.family.splitter().divide(posterior.statistics[positions], children)
    children = children.take_along_dim(children[..., :1].argsort(1, descending=True), 1)
    shares = children[..., 0] / children[..., 0].sum(1, keepdim=True)
    values = {
        "statistics": children,
        "entropy": shares * (posterior.entropy[positions] + added_entropy)[:, None],
        "log_empty": shares * posterior.log_empty[positions, None],
    }
    larger = {name: value[:, 0] for name, value in values.items()}
    smaller = {name: value[:, 1] for name, value in values.items()}
    posterior.put(positions, born=posterior.clock, peak=0.0, **larger)
    return posterior.append(smaller, parents=positions)
