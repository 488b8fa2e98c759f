"""``model.describe`` and ``model.report``."""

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
from torchbnp.io.frames import is_frame, is_texts
from torchbnp.models import driving
from torchbnp.report import description, page
from torchbnp.report.gathering import BLOCK_ROWS, Gathered

_BLOCK_VALUES = 2**23


def _strings(name: str, values: Any) -> Any:
    if isinstance(values, str | bytes) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
        raise DataError(f"{name} must be a list, an array or a column with one entry for each row")
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        values = values.tolist() if hasattr(values, "tolist") else list(values)
        try:
            values = cells.from_objects(values)
        except UnicodeError:
            values = cells.from_objects([str(value).encode(errors="replace").decode() for value in values])
    return cells.texts(cells.plain(values)).fill_null("")


def _gather(gathered: Gathered, x: Any, texts: Any, ids: Any, group_ids: Any, group: Group) -> None:
    model, source_text = gathered.model, gathered.layout.text
    with group.together(), torch.no_grad():
        if texts is None and is_texts(x):
            texts = x
        elif texts is None and is_frame(x) and source_text in list(getattr(x, "column_names", x.columns)):
            texts = x[source_text]
        if group_ids is not None and not model.grouped:
            raise ValueError("group_ids are for an HDP that was fitted with them")
        given = {"text": texts, "id": ids, "group_id": group_ids}
        given = {role: _strings(f"{role}s", values) for role, values in given.items() if values is not None}
        if given and not keeps_order(x):
            raise DataError(f"{next(iter(given))}s are in the dataset's order, but this DataLoader shuffles")
        source, start = driving.opened(model, x), 0
        size = min(BLOCK_ROWS, max(4096, _BLOCK_VALUES // gathered.width))
        for batch in source.blocks(size if group_ids is None else 2**62):
            stop = start + batch.x.shape[0]
            if short := [role for role, values in given.items() if len(values) < stop]:
                raise DataError(f"there are more rows than the {len(given[short[0]])} {short[0]}s")
            columns = {role: values[start:stop].to_pylist() for role, values in given.items()}
            if stop > start:
                found = model.assign(batch.x, *([] if group_ids is None else [columns["group_id"]]))
                gathered.add(batch.x, found, np.arange(start, stop), columns)
            start = stop
        if long := [role for role, values in given.items() if len(values) > start]:
            raise DataError(f"there are {len(given[long[0]])} {long[0]}s for {start} rows")
    gathered.collect(group, renumber=True)
    with group.together():
        if group.rank == 0 and not gathered.n_rows:
            raise DataError("the data has no rows")


def describe(model: Any, x: Any, texts: Any, ids: Any, group_ids: Any, process_group: ProcessGroup | None) -> Any:
    gathered, group = Gathered(model, every_level=False), Group(process_group)
    _gather(gathered, x, texts, ids, group_ids, group)
    sink = pa.BufferOutputStream()
    with group.together():
        if group.rank == 0:
            table = description.level(gathered, gathered.n_clusters).table
            with pa.ipc.new_stream(sink, table.schema) as writer:
                writer.write_table(table)
    body = group.broadcast({"table": torch.tensor(np.frombuffer(sink.getvalue(), np.uint8))})["table"]
    return pa.ipc.open_stream(body.numpy().tobytes()).read_all()


def report(
    model: Any,
    x: Any,
    texts: Any,
    ids: Any,
    group_ids: Any,
    process_group: ProcessGroup | None,
    image_shape: Sequence[int] | None,
) -> page.Page:
    gathered, group, html = Gathered(model, image_shape), Group(process_group), ""
    _gather(gathered, x, texts, ids, group_ids, group)
    with group.together():
        if group.rank == 0:
            html = page.build(gathered, page.overview(gathered)).html
    return page.Page(tensor_text(group.broadcast({"html": text_tensor(html)})["html"]))
