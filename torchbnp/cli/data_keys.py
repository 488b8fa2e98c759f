"""The keys of the ``data`` config group, as what the readers take."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchbnp._checks import flag
from torchbnp.cli.bundled import bundled
from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.io import embedded
from torchbnp.io.shared_files import SharedFiles
from torchbnp.io.sources import Check
from torchbnp.io.tables import ReadOptions
from torchbnp.models.base import Model
from torchbnp.report.timeline import Timeline
from torchbnp.report.times import kind_of

_SAMPLE_SHAPES = {"digits.npz": [8, 8]}
_TEST_VALUES = 2**25
_TIME_ROWS = 2000  # at each place
_TIME_PLACES = 8


def open_files(config: Mapping[str, Any], asked: ReadOptions, group: Group) -> SharedFiles:
    """Open ``data.path`` on every rank, by what the model has ``asked`` for and by the user's keys."""
    options = _read_options(config, asked)
    if config["path"] is None and config["sample"] is None:
        raise ValueError("name the data with data.path=FILE")
    location = str(config["path"] or bundled("data") / config["sample"])
    files = SharedFiles(location.replace("{rank}", str(group.rank)), options, group)
    if files.layout.signature is not None:
        embedded.embed_together(files.table, group)
    return files


def _read_options(config: Mapping[str, Any], asked: ReadOptions) -> ReadOptions:
    given = {key: value for key, value in config.items() if key in vars(asked)}
    for key in ("columns", "ignore", "categorical", "keep_columns"):
        if isinstance(given[key], str | int):
            given[key] = [given[key]]
    if given["bad_rows"] not in ("error", "skip"):
        raise ValueError(f"data.bad_rows must be error or skip; got {given['bad_rows']!r}")
    if given["header"] is not None:
        flag("data.header", given["header"])
    if asked.documents and given["group_column"] is not None:
        given.update(documents=False, counts=False)  # an HDP of groups learns from measurements
    return dataclasses.replace(asked, **given)


def check_columns(files: SharedFiles, model: Model[Any]) -> None:
    """Refuse data that a fitted model cannot take."""
    found = files.table.schema.n_columns
    width = model.report_view().width
    if found != width:
        raise DataError(f"{files.location} has {found} columns, but the model's width is {width}")
    if model.grouped and not files.grouped:
        raise DataError("the model was fitted to groups; name their column with data.group_column")


def image_shape(config: Mapping[str, Any], data: SharedFiles) -> list[int] | None:
    """The shape in which to show rows as images: the user's, or that of a bundled sample."""
    shape = config["image_shape"]
    if config["path"] is None and not data.options.given("columns", "ignore"):
        shape = shape or _SAMPLE_SHAPES.get(config["sample"])
    width = data.table.schema.n_columns
    if shape is not None and (len(shape) not in (2, 3) or math.prod(shape) != width):
        raise ValueError(f"data.image_shape={shape} does not fit rows of {width} columns")
    return shape


def timeline(data: SharedFiles, group: Group) -> Timeline | None:
    """With ``data.time_column`` an empty one, for dates or for numbers as a sample of the rows has them."""
    table = data.table
    if "time" not in table.schema.roles:
        return None
    n_rows = table.schema.n_rows
    texts: set[str] = set()
    with group.together():
        for start in range(0, n_rows, max(_TIME_ROWS, n_rows // _TIME_PLACES)):
            texts.update(table.column("time", start, min(start + _TIME_ROWS, n_rows)))
    of_all_ranks = sorted({text for of_rank in group.gather_json(list(texts)) for text in of_rank})
    with group.together():
        return Timeline(*kind_of(of_all_ranks, table.schema.roles["time"]))


def held_out_rows(config: Mapping[str, Any], data: SharedFiles, check: Check) -> Tensor | None:
    """The first rows of ``data.test_path``, or else of the held-out rows in the data's own file."""
    table = data.table.test
    if config["test_path"] is not None:
        table = data.open_alike(str(config["test_path"]))
    if table is None:
        return None
    width = data.table.schema.n_columns
    if table.schema.n_columns != width:
        raise DataError(f"{table.name} has {table.schema.n_columns} columns, but the data has {width}")
    rows = table.read(0, None if table.schema.sparse else max(1, _TEST_VALUES // width))
    check(rows, 0)
    return rows
