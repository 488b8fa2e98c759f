"""Whether a fit converged, in plain words."""

from typing import NamedTuple

from torchbnp.inference.mcmc import diagnostics
from torchbnp.inference.mcmc.results import NO_POSTERIOR, Trace
from torchbnp.inference.variational.passes import MOST_PASSES
from torchbnp.inference.variational.streaming import StreamingVI
from torchbnp.report.protocol import Reportable


class Verdict(NamedTuple):
    converged: bool | None  # None for unknown
    text: str


def verdict(model: Reportable) -> Verdict:
    if model.trace is not None:
        return _of_chain(model.trace)
    view = model.report_view()
    if view.passes is None:
        text = "This model was loaded or updated after its fit, so there is no record of whether that converged."
        return Verdict(None, text)
    if isinstance(model.inference, StreamingVI):
        return _of_passes(model.inference, view.passes, view.could_read_again)
    text = "The fit converged: it ended when no further split of a component made it better."
    return Verdict(True, text)


def _of_passes(settings: StreamingVI, passes: int, could_read_again: bool) -> Verdict:
    chose_its_passes = could_read_again and settings.passes is None and settings.half_life is None
    if passes <= 1 and chose_its_passes:
        text = "The fit is complete: the rows were few enough to be grouped together, in one pass."
        return Verdict(True, text)
    if passes <= 1:
        text = "The rows were read once, so convergence was not tested. More passes may improve the result."
        return Verdict(None, text)
    if settings.passes is not None:
        text = f"The fit stopped after the {passes} passes that were asked for, and did not test convergence."
        return Verdict(None, text)
    if passes > MOST_PASSES:
        text = f"The fit did not converge: it was still improving at its limit of {passes} passes."
        return Verdict(False, text)
    text = f"The fit converged: after {passes} passes over the rows, more no longer made it better."
    return Verdict(True, text)


def _of_chain(trace: Trace) -> Verdict:
    if trace.stuck:
        return Verdict(False, f"{NO_POSTERIOR[0].upper()}{NO_POSTERIOR[1:]}.")
    series = [trace.kept(name)[None] for name in ("n_components", "log_joint")]
    n_draws = series[0].shape[1]
    if n_draws < diagnostics.FEWEST_DRAWS:
        text = "The sampler made too few sweeps to tell whether it has settled. Give it more sweeps."
        return Verdict(False, text)
    r_hat = max(map(diagnostics.r_hat, series))
    effective = min(map(diagnostics.effective_sample_size, series))
    figures = f"its {n_draws:,} draws are worth {effective:.0f} independent ones, and R-hat is {r_hat:.2f}"
    if r_hat <= diagnostics.MOST_R_HAT and effective >= diagnostics.LEAST_EFFECTIVE:
        return Verdict(True, f"The sampler has settled: {figures}. This page shows its last draw.")
    wanted = f"{diagnostics.LEAST_EFFECTIVE} draws and an R-hat of at most {diagnostics.MOST_R_HAT}"
    text = f"The sampler has not run long enough: {figures}. Give it more sweeps, until it has {wanted}."
    return Verdict(False, text)
