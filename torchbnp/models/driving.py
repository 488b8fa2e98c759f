"""For the package's commands and reports, which read the data for a model and run its fit themselves."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchbnp._source import Source
from torchbnp._state import Tensors
from torchbnp.distributed.group import Group
from torchbnp.inference.callback import Listeners
from torchbnp.inference.job import Job
from torchbnp.io.layout import Layout
from torchbnp.io.opening import open_source
from torchbnp.io.tables import ReadOptions
from torchbnp.models.base import Model
from torchbnp.models.hdp import HDP


def layout(model: Model[Any]) -> Layout:
    """The names and categories of the columns that were learned from."""
    return model._layout


def read_options(model: Model[Any]) -> ReadOptions:
    """What the model asks of the readers, which includes its columns once it has any."""
    width = int(model.posterior.width)
    return model._read_options(model._layout if width or model._layout != Layout() else None, width)


def checked(model: Model[Any], data: Any) -> Tensor:
    """``data`` as (N, D) rows that the fitted model can take."""
    return model._checked(data)


def opened(model: Model[Any], data: Any) -> Source:
    """Likewise, to be read in blocks."""
    return open_source(data, None, model._fitted().check, read_options(model))


def held_out(model: Model[Any], x: Tensor) -> float:
    """The mean log density by which held-out rows are judged."""
    return model._held_out(x)


def kind(model: Model[Any]) -> str:
    """The model's name in files, which a user's subclass keeps."""
    return model._kind


def passes(model: Model[Any]) -> int | None:
    """How often the last ``fit`` read each row. None after ``partial_fit`` or loading."""
    return model._results.get("passes")


def could_read_again(model: Model[Any]) -> bool:
    """Whether the last ``fit`` was on one process, from data that can be read more than once."""
    return model._results.get("repeatable", False)


def expect(model: Model[Any], columns: Layout, *, groups: bool) -> None:
    """Tell a new model what its data will be."""
    if groups and isinstance(model, HDP):
        model._expect_groups()
    model._take_layout(columns)


def resume(model: Model[Any], state: Tensors) -> None:
    """Take a checkpoint's posterior. Its clusters were those of an unfinished fit, so they are not kept."""
    columns = model._layout
    model.load_state_dict(state)
    model._forget()
    model._layout = columns


def fit(
    model: Model[Any],
    source: Source,
    group: Group,
    seed: int | None,
    restore: Callable[[], Tensors | None],
    attach: Callable[[Job], Listeners],
) -> None:
    """Fit, from the checkpoint that ``restore`` loads if there is one. ``attach`` sees the job before it runs."""
    with model._transaction():
        if (state := restore()) is None:
            job = model._begin(source, group, seed)
        else:
            rows = sum(group.gather_json(source.n_rows))
            job = Job(model.posterior, source, group, int(model.posterior.seed), total_rows=rows)
            job.resume(state)
        model._learn(job, attach(job))
