"""What a run says about a sampler's chain, and about a fit that had no rows held out."""

import math
import sys
from pathlib import Path
from typing import Any

from torch import Tensor

from torchbnp.distributed.group import Group
from torchbnp.inference.mcmc.diagnostics import FEWEST_DRAWS, LEAST_EFFECTIVE, MOST_R_HAT, effective_sample_size, r_hat
from torchbnp.inference.mcmc.results import NO_POSTERIOR
from torchbnp.models import chains
from torchbnp.models.base import Model

_WORDS = {"n_components": "the number of components", "log_joint": "the log joint", "alpha": "alpha"}
_SHOWN_SIZES = 8


def write_chain(model: Model[Any], group: Group, folder: Path) -> None:
    """After a sampler: its trace and, if they were kept, each rank's draws."""
    if model.trace is not None:
        chains.write_chain(model, group, folder)
    elif group.rank == 0:
        (folder / chains.CHAIN).unlink(missing_ok=True)  # of a run that this one overwrites


def summary(model: Model[Any], sample: Tensor | None, so_far: dict[str, Any]) -> dict[str, Any]:
    """More for summary.json: the fit to a ``sample`` of the rows if none were held out, and a chain's diagnostics."""
    found: dict[str, Any] = {}
    if "held_out_log_density" not in so_far and sample is not None:
        found["training_log_density"] = model.report_view().held_out(sample)
    trace = model.trace
    if trace is None:
        return found
    names = [name for name in _WORDS if name != "alpha" or len(trace.kept(name).unique()) > 1]
    kept = {name: trace.kept(name)[None] for name in names if len(trace.kept(name)) >= FEWEST_DRAWS}
    # Halves that are each constant, but differ, have an infinite R-hat, which JSON cannot hold.
    found["r_hat"] = {name: min(r_hat(values), 1e6) for name, values in kept.items()}
    found["effective_sample_size"] = {name: effective_sample_size(values) for name, values in kept.items()}
    found["n_draws"] = len(trace.kept("alpha"))
    found["stuck"] = trace.stuck
    if not trace.stuck:
        found["n_components_posterior"] = trace.n_components_posterior()
    return found


def account(found: dict[str, Any]) -> list[str]:
    """The lines that a run prints about that ``summary``."""
    lines = []
    if "training_log_density" in found:
        lines.append(f"Log density of training rows (held-out rows score lower): {found['training_log_density']:.3f}")
    if "n_components_posterior" in found:
        shares = found["n_components_posterior"]
        likeliest = sorted(sorted(shares, key=shares.get)[-_SHOWN_SIZES:])
        listed = [f"{size}: {shares[size]:.2f}" for size in likeliest]
        if len(shares) > len(likeliest):
            listed.append(f"others: {1 - sum(shares[size] for size in likeliest):.2f}")
        mean = math.fsum(size * share for size, share in shares.items())
        lines.append(f"Posterior over the number of components (mean {mean:.2f}): {', '.join(listed)}")
        for name, value in found["r_hat"].items():
            effective = f"{found['effective_sample_size'][name]:.0f} of {found['n_draws']} draws"
            lines.append(f"For {_WORDS[name]}: R-hat {value:.3f} (rank-normalised), effective sample size {effective}")
    return lines


def warn(found: dict[str, Any]) -> None:
    """Say so if the chain of that ``summary`` is too short to be trusted."""
    if "n_draws" not in found:
        return
    if found["stuck"]:
        print(f"warning: {NO_POSTERIOR}", file=sys.stderr)
        return
    faults = [] if found["r_hat"] else [f"{found['n_draws']} draws are too few for R-hat"]
    apart = [_WORDS[name] for name, value in found["r_hat"].items() if value > MOST_R_HAT]
    if apart:
        faults.append(f"R-hat is above {MOST_R_HAT} for {' and '.join(apart)}")
    few = [_WORDS[name] for name, value in found["effective_sample_size"].items() if value < LEAST_EFFECTIVE]
    if few:
        faults.append(f"the effective sample size is below {LEAST_EFFECTIVE} for {' and '.join(few)}")
    if faults:
        print(f"warning: this chain is not reliable: {'; '.join(faults)}. Raise inference.sweeps.", file=sys.stderr)
