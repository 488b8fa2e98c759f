"""A sampler's trace and draws outside the process: in a folder, and for ArviZ."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchbnp.distributed.group import Group
from torchbnp.errors import ModelFileError
from torchbnp.inference.mcmc.results import TRACED, Trace
from torchbnp.io import model_file
from torchbnp.io.atomic import replacing
from torchbnp.io.extras import extra
from torchbnp.io.stores import located
from torchbnp.io.urls import shown
from torchbnp.models import sampled
from torchbnp.models.base import Model
from torchbnp.models.loading import from_state

CHAIN = "chain.safetensors"
_DRAWS = "draws.safetensors"


def _trace(model: Any) -> Trace:
    trace = getattr(model, "trace", None)
    if not isinstance(trace, Trace):
        raise ValueError(f"this {type(model).__name__} has no trace; fit it with a sampler, or open it by load_chain")
    return trace


def save_chain(model: Model[Any], folder: str | os.PathLike[str], process_group: ProcessGroup | None = None) -> None:
    """Write a model that a sampler fitted into ``folder``, with its trace and draws, as a training run does.

    With ``process_group`` every rank calls this, and rank 0 writes the draws of all.
    """
    write_chain(model, Group(process_group), located(folder))


def write_chain(model: Model[Any], group: Group, folder: Path) -> None:
    trace = _trace(model)
    draws = model.draws
    messages = [] if draws is None else group.gather_packed({"assignments": draws.assignments})
    with group.together():
        if group.rank:
            return
        folder.mkdir(parents=True, exist_ok=True)
        _write_trace(trace, folder / "trace.csv")
        tensors, contents = sampled.pack(trace, draws)
        if draws is not None:
            by_rank = {
                f"rank{rank}": group.unpack(message)["assignments"].cpu() for rank, message in enumerate(messages)
            }
            with replacing(folder / _DRAWS) as file:
                file.write(safetensors.torch.save(by_rank))
            contents["draws"] = model_file.checksum(by_rank, "")
        model_file.write(folder / CHAIN, {**model.state_dict(), **tensors}, {"model": model._kind, **contents})


def _write_trace(trace: Trace, path: Path) -> None:
    columns = [getattr(trace, name).tolist() for name in TRACED]
    with replacing(path) as file:
        file.write(f"sweep,{','.join(TRACED)}\n".encode())
        for sweep, values in enumerate(zip(*columns, strict=True), 1):
            file.write(f"{sweep},{','.join(map(str, values))}\n".encode())


def _read_assignments(path: Path, checksum: str) -> Tensor:
    """The draws' assignments of all ranks' rows: (draws, rows, ...)."""
    try:
        by_rank = safetensors.torch.load(path.read_bytes())
    except (OSError, safetensors.SafetensorError) as error:
        raise ModelFileError(f"{path} cannot be opened: {error}") from error
    if model_file.checksum(by_rank, "") != checksum:
        raise ModelFileError(f"{path} is damaged, or belongs to another chain")
    parts = [by_rank[f"rank{rank}"] for rank in range(len(by_rank))]
    if parts[0].ndim == 3:
        most_uses = max(part.shape[2] for part in parts)
        parts = [torch.nn.functional.pad(part, (0, most_uses - part.shape[2]), value=-1) for part in parts]
    return torch.cat(parts, 1)


def load_chain(folder: str | os.PathLike[str]) -> Any:
    """The model of a sampler's run folder, or of ``save_chain``, with its ``trace`` and, if they were kept, ``draws``.

    The draws cover the rows of all ranks, in the order of the ranks.
    """
    path = located(folder) / CHAIN
    if not path.exists():
        raise ModelFileError(f"{shown(folder)} has no {CHAIN}; give the folder of a sampler's run, or of save_chain")
    tensors, contents = model_file.read(path)
    state = {name: value for name, value in tensors.items() if not name.startswith(sampled.PREFIX)}
    model = from_state(contents["model"], state, path)
    model._results = {"trace": sampled.unpack_trace(tensors, contents)}
    if "draws" in contents:
        assignments = _read_assignments(path.parent / _DRAWS, contents["draws"])
        model._results["draws"] = sampled.unpack_draws(tensors, assignments, model.posterior, model._density)
    return model


def to_arviz(chains: Model[Any] | Iterable[Model[Any]]) -> Any:
    """Models that samplers fitted to the same data, one for each chain, as ArviZ's container.

    Its ``posterior`` has ``n_components``, ``log_joint`` and, if it was sampled, ``alpha``, each (chain, draw), at
    the kept sweeps. ``sample_stats`` has the log joint again, under ArviZ's name ``lp``.
    """
    models = [chains] if isinstance(chains, Model) else list(chains)
    traces = [_trace(model) for model in models]
    lengths = {len(trace.kept("alpha")) for trace in traces}
    if len(lengths) != 1:
        raise ValueError(f"to_arviz needs one or more chains with the same number of draws; got {sorted(lengths)}")
    if len({id(trace) for trace in traces}) < len(traces):
        raise ValueError("the same chain was given twice; fit returns its own model, so make a new model for each")
    arviz = extra("arviz", "arviz", "to_arviz")
    values = {name: torch.stack([trace.kept(name) for trace in traces]).numpy() for name in TRACED}
    if (values["alpha"] == values["alpha"].flat[0]).all():
        del values["alpha"]
    groups = {"posterior": values, "sample_stats": {"lp": values["log_joint"]}}
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
