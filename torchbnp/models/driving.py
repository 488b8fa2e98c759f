"""For the package's commands and reports, which read the data for a model and run its fit themselves."""

from typing import Any

from torch import Tensor

from torchbnp._source import Source
from torchbnp.io.layout import Layout
from torchbnp.io.tables import ReadOptions
from torchbnp.models.base import Model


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
    return model.report_view().open_rows(data)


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
