"""``model.describe`` and ``model.report``."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch.distributed import ProcessGroup

from torchbnp.distributed.group import Group, tensor_text, text_tensor
from torchbnp.errors import DataError
from torchbnp.io import cells
from torchbnp.io.batches import keeps_order
from torchbnp.report import description, page
from torchbnp.report.gathering import BLOCK_ROWS, Gathered
from torchbnp.report.protocol import Namer, Reportable

_BLOCK_VALUES = 2**23
_FEWEST_BLOCK_ROWS = 4096
_ALL_ROWS = 2**62


def describe(
    model: Reportable,
    x: Any,
    texts: Any,
    ids: Any,
    group_ids: Any,
    process_group: ProcessGroup | None,
    namer: Namer | None = None,
) -> pa.Table:
    """Rank 0 describes the rows of all ranks, and every rank gets the table."""
    gathered = Gathered(model, every_level=False, namer=namer)
    group = Group(process_group)
    _gather(gathered, x, texts, ids, group_ids, group)
    sink = pa.BufferOutputStream()
    with group.together():
        if group.rank == 0:
            table = description.describe_level(gathered, gathered.n_clusters).table
            with pa.ipc.new_stream(sink, table.schema) as writer:
                writer.write_table(table)
    body = torch.tensor(np.frombuffer(sink.getvalue(), np.uint8))
    body = group.broadcast({"table": body})["table"]
    return pa.ipc.open_stream(body.numpy().tobytes()).read_all()


def report(
    model: Reportable,
    x: Any,
    texts: Any,
    ids: Any,
    group_ids: Any,
    process_group: ProcessGroup | None,
    image_shape: Sequence[int] | None,
    namer: Namer | None = None,
) -> page.Page:
    """Rank 0 builds the page for the rows of all ranks, and every rank gets it."""
    gathered = Gathered(model, image_shape, namer=namer)
    group = Group(process_group)
    _gather(gathered, x, texts, ids, group_ids, group)
    html = ""
    with group.together():
        if group.rank == 0:
            html = page.build(gathered, page.overview(gathered)).html
    body = group.broadcast({"html": text_tensor(html)})["html"]
    return page.Page(tensor_text(body))


def _gather(gathered: Gathered, x: Any, texts: Any, ids: Any, group_ids: Any, group: Group) -> None:
    """Label each rank's rows, and add up on rank 0 what is kept of them."""
    with group.together(), torch.no_grad():
        if group_ids is not None and not gathered.model.grouped:
            raise ValueError("group_ids are for an HDP that was fitted with them")
        given = {}
        for role, values in {"text": texts, "id": ids, "group_id": group_ids}.items():
            if values is not None:
                given[role] = _as_strings(f"{role}s", values)
        if given and not keeps_order(x):
            role = next(iter(given))
            raise DataError(f"{role}s are in the dataset's order, but this DataLoader shuffles")
        _label_rows(gathered, x, given)
    gathered.collect(group, renumber=True)
    with group.together():
        if group.rank == 0 and not gathered.n_rows:
            raise DataError("the data has no rows")


def _label_rows(gathered: Gathered, x: Any, given: dict[str, pa.Array]) -> None:
    """One pass over ``x``. ``given`` has a string for each row, under "text", "id" or "group_id"."""
    dataset = gathered.view.open_data(x)
    own_texts = None if "text" in given else dataset.texts()
    source = gathered.view.rows_of(dataset)
    block_rows = min(BLOCK_ROWS, max(_FEWEST_BLOCK_ROWS, _BLOCK_VALUES // gathered.width))
    if "group_id" in given:
        block_rows = _ALL_ROWS  # a row's label depends on the other rows of its group
    start = 0
    for batch in source.blocks(block_rows):
        stop = start + batch.x.shape[0]
        if stop == start:
            continue
        columns = {}
        for role, values in given.items():
            if len(values) < stop:
                raise DataError(f"there are more rows than the {len(values)} {role}s")
            columns[role] = values[start:stop].to_pylist()
        if own_texts is not None:
            columns["text"] = list(itertools.islice(own_texts, stop - start))
        if "group_id" in columns:
            assignment = gathered.model.assign(batch.x, columns["group_id"])
        else:
            assignment = gathered.model.assign(batch.x)
        gathered.add(batch.x, assignment, np.arange(start, stop), columns)
        start = stop
    for role, values in given.items():
        if len(values) > start:
            raise DataError(f"there are {len(values)} {role}s for {start} rows")


def _as_strings(name: str, values: Any) -> pa.Array:
    is_sequence = hasattr(values, "__len__") and not isinstance(values, str | bytes)
    if not is_sequence or getattr(values, "ndim", 1) != 1:
        raise DataError(f"{name} must be a list, an array or a column with one entry for each row")
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        if hasattr(values, "tolist"):
            values = values.tolist()
        values = list(values)
        try:
            values = cells.from_objects(values)
        except UnicodeError:
            repaired = [str(value).encode(errors="replace").decode() for value in values]
            values = cells.from_objects(repaired)
    return cells.texts(cells.plain(values)).fill_null("")
