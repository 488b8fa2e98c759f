"""A sampler's trace and draws outside the process: in a folder, and for ArviZ."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch.distributed import ProcessGroup

from torchbnp._state import Tensors
from torchbnp.distributed.group import Group
from torchbnp.errors import ModelFileError
from torchbnp.inference.mcmc.results import TRACED, Draws, Trace
from torchbnp.io import model_file
from torchbnp.io.atomic import replacing
from torchbnp.io.extras import extra
from torchbnp.models.base import Model
from torchbnp.models.loading import from_state

CHAIN, _DRAWS = "chain.safetensors", "draws.safetensors"


def _trace(model: Any) -> Trace:
    if not isinstance(trace := getattr(model, "trace", None), Trace):
        raise ValueError(f"this {type(model).__name__} has no trace; fit it with a sampler, or open it by load_chain")
    return trace


def _packed(states: list[Tensors]) -> Tensors:
    """Two tensors for each name, since a file has no room in its header for thousands of draws."""
    packed = {}
    for name in states[0]:
        packed[f"chain.values.{name}"] = torch.cat([state[name].flatten() for state in states])
        packed[f"chain.shapes.{name}"] = torch.tensor([state[name].shape for state in states], dtype=torch.int64)
    return packed


def _unpacked(packed: Tensors, count: int) -> list[Tensors]:
    states: list[Tensors] = [{} for _ in range(count)]
    for name in (key.removeprefix("chain.values.") for key in packed if key.startswith("chain.values.")):
        shapes = packed[f"chain.shapes.{name}"]
        pieces = packed[f"chain.values.{name}"].split(shapes.prod(1).tolist())
        for state, piece, shape in zip(states, pieces, shapes.tolist(), strict=True):
            state[name] = piece.view(shape)
    return states


def save_chain(model: Model[Any], folder: str | os.PathLike[str], process_group: ProcessGroup | None = None) -> None:
    """Write a model that a sampler fitted into ``folder``, with its trace and draws, as a training run does.

    With ``process_group`` every rank calls this, and rank 0 writes the draws of all.
    """
    write_chain(model, Group(process_group), Path(folder))


def write_chain(model: Model[Any], group: Group, folder: Path) -> None:
    trace, draws = _trace(model), model.draws
    ranks = [] if draws is None else group.gather_packed({"assignments": draws.assignments})
    with group.together():
        if group.rank:
            return
        folder.mkdir(parents=True, exist_ok=True)
        columns = {name: getattr(trace, name) for name in TRACED}
        with replacing(folder / "trace.csv") as file:
            file.write(f"sweep,{','.join(columns)}\n".encode())
            sweeps = enumerate(zip(*(column.tolist() for column in columns.values()), strict=True), 1)
            file.writelines(f"{at},{','.join(map(str, values))}\n".encode() for at, values in sweeps)
        tensors = {**model.state_dict(), **{f"chain.{name}": column for name, column in columns.items()}}
        contents = {"model": model._kind, "burn_in": trace.burn_in, "thin": trace.thin}
        if draws is not None:
            assignments = {f"rank{rank}": group.unpack(body)["assignments"].cpu() for rank, body in enumerate(ranks)}
            with replacing(folder / _DRAWS) as file:
                file.write(safetensors.torch.save(assignments))
            tensors.update(_packed(draws._states))
            contents["draws"] = model_file._checksum(assignments, "")
        model_file.write(folder / CHAIN, tensors, contents)


def load_chain(folder: str | os.PathLike[str]) -> Any:
    """The model of a sampler's run folder, or of ``save_chain``, with its ``trace`` and, if they were kept, ``draws``.

    The draws cover the rows of all ranks, in the order of the ranks.
    """
    path = Path(folder) / CHAIN
    if not path.exists():
        raise ModelFileError(f"{folder} has no {CHAIN}; give the folder of a sampler's run, or of save_chain")
    state, contents = model_file.read(path)
    model = from_state(contents["model"], {k: v for k, v in state.items() if not k.startswith("chain.")}, path)
    columns = {name: state[f"chain.{name}"] for name in TRACED}
    model._results = {"trace": Trace(**columns, burn_in=contents["burn_in"], thin=contents["thin"])}
    if "draws" in contents:
        try:
            ranks = safetensors.torch.load((path := Path(folder) / _DRAWS).read_bytes())
        except (OSError, safetensors.SafetensorError) as error:
            raise ModelFileError(f"{path} cannot be opened: {error}") from error
        if model_file._checksum(ranks, "") != contents["draws"]:
            raise ModelFileError(f"{path} is damaged, or belongs to another chain")
        each = [ranks[f"rank{rank}"] for rank in range(len(ranks))]
        if each[0].ndim == 3:
            most = max(own.shape[2] for own in each)
            each = [torch.nn.functional.pad(own, (0, most - own.shape[2]), value=-1) for own in each]
        joined = torch.cat(each, 1)
        kept = [{**own, "assignments": at} for own, at in zip(_unpacked(state, len(joined)), joined, strict=True)]
        model._results["draws"] = draws = Draws(model.posterior.fork(), kept)
        draws.density = model._density
    return model


def to_arviz(chains: Model[Any] | Iterable[Model[Any]]) -> Any:
    """Models that samplers fitted to the same data, one for each chain, as ArviZ's container.

    Its ``posterior`` has ``n_components``, ``log_joint`` and, if it was sampled, ``alpha``, each (chain, draw), at
    the kept sweeps. ``sample_stats`` has the log joint again, under ArviZ's name ``lp``.
    """
    models = [chains] if isinstance(chains, Model) else list(chains)
    traces = [_trace(model) for model in models]
    if len(lengths := {len(trace.kept("alpha")) for trace in traces}) != 1:
        raise ValueError(f"to_arviz needs one or more chains with the same number of draws; got {sorted(lengths)}")
    if len({id(trace) for trace in traces}) < len(traces):
        raise ValueError("the same chain was given twice; fit returns its own model, so make a new model for each")
    arviz = extra("arviz", "arviz", "to_arviz")
    values = {name: torch.stack([trace.kept(name) for trace in traces]).numpy() for name in TRACED}
    if (values["alpha"] == values["alpha"].flat[0]).all():
        del values["alpha"]
    groups = {"posterior": values, "sample_stats": {"lp": values["log_joint"]}}
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
