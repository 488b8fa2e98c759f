"""Whether a fit converged, in plain words."""

from typing import Any

from torchbnp.inference.mcmc.diagnostics import FEWEST_DRAWS, LEAST_EFFECTIVE, MOST_R_HAT, effective_sample_size, r_hat
from torchbnp.inference.variational.passes import _MOST_PASSES
from torchbnp.inference.variational.streaming import StreamingVI
from torchbnp.models import driving


def _of_chain(trace: Any) -> tuple[bool, str]:
    kept = [trace.kept(name)[None] for name in ("n_components", "log_joint")]
    if kept[0].shape[1] < FEWEST_DRAWS:
        return False, "The sampler made too few sweeps to tell whether it has settled. Give it more sweeps."
    worst, fewest = max(map(r_hat, kept)), min(map(effective_sample_size, kept))
    figures = f"its {kept[0].shape[1]:,} draws are worth {fewest:.0f} independent ones, and R-hat is {worst:.2f}"
    if worst <= MOST_R_HAT and fewest >= LEAST_EFFECTIVE:
        return True, f"The sampler has settled: {figures}. This page shows its last draw."
    wanted = f"{LEAST_EFFECTIVE} draws and an R-hat of at most {MOST_R_HAT}"
    return False, f"The sampler has not run long enough: {figures}. Give it more sweeps, until it has {wanted}."


def verdict(model: Any) -> tuple[bool | None, str]:
    """True, False or None for unknown, and the sentences that say so."""
    if model.trace is not None:
        return _of_chain(model.trace)
    if (passes := driving.passes(model)) is None:
        return None, "This model was loaded or updated after its fit, so there is no record of whether that converged."
    if not isinstance(model.inference, StreamingVI):
        return True, "The fit converged: it ended when no further split of a component made it better."
    if passes <= 1 and driving.could_read_again(model) and model.inference.passes is model.inference.half_life is None:
        return True, "The fit is complete: the rows were few enough to be grouped together, in one pass."
    if passes <= 1:
        return None, "The rows were read once, so convergence was not tested. More passes may improve the result."
    if model.inference.passes is not None:
        return None, f"The fit stopped after the {passes} passes that were asked for, and did not test convergence."
    if passes > _MOST_PASSES:
        return False, f"The fit did not converge: it was still improving at its limit of {passes} passes."
    return True, f"The fit converged: after {passes} passes over the rows, more no longer made it better."
