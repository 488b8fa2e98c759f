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
from torchbnp.io.shared_files import SharedFiles
from torchbnp.io.sources import Check
from torchbnp.io.tables import ReadOptions

_SAMPLE_SHAPES = {"digits.npz": [8, 8]}
_TEST_VALUES = 2**25


def open_files(config: Mapping[str, Any], asked: ReadOptions, group: Group) -> SharedFiles:
    """Open ``data.path`` on every rank, by what the model has ``asked`` for and by the user's keys."""
    options = _read_options(config, asked)
    if config["path"] is None and config["sample"] is None:
        raise ValueError("name the data with data.path=FILE")
    location = str(config["path"] or bundled("data") / config["sample"])
    return SharedFiles(location.replace("{rank}", str(group.rank)), options, group)


def _read_options(config: Mapping[str, Any], asked: ReadOptions) -> ReadOptions:
    given = {key: value for key, value in config.items() if key in vars(asked)}
    for key in ("columns", "ignore", "categorical", "keep_columns"):
        is_automatic = key == "categorical" and given[key] == "auto"
        if isinstance(given[key], str | int) and not is_automatic:
            given[key] = [given[key]]
    if given["bad_rows"] not in ("error", "skip"):
        raise ValueError(f"data.bad_rows must be error or skip; got {given['bad_rows']!r}")
    if given["header"] is not None:
        flag("data.header", given["header"])
    if asked.documents and given["group_column"] is not None:
        given.update(documents=False, counts=False)  # an HDP of groups learns from measurements
    return dataclasses.replace(asked, **given)


def image_shape(config: Mapping[str, Any], data: SharedFiles) -> list[int] | None:
    """The shape in which to show rows as images: the user's, or that of a bundled sample."""
    shape = config["image_shape"]
    if config["path"] is None and not data.options.given("columns", "ignore"):
        shape = shape or _SAMPLE_SHAPES.get(config["sample"])
    width = data.table.schema.n_columns
    if shape is not None and (len(shape) not in (2, 3) or math.prod(shape) != width):
        raise ValueError(f"data.image_shape={shape} does not fit rows of {width} columns")
    return shape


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
