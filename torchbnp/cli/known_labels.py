"""``data.known_labels``: the rows that a user has labelled, and the labels that look wrong."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from torch import Tensor

from torchbnp.cli import outputs
from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.io.file_source import FileSource
from torchbnp.io.shared_files import SharedFiles
from torchbnp.io.views import Kept, level_names
from torchbnp.kernels import sparse
from torchbnp.models.mixture import DPMixture
from torchbnp.report import sheets, words
from torchbnp.report.gathering import BLOCK_ROWS

_ROLE = "known label"
_SHOWN = 5


class KnownLabels(NamedTuple):
    """This rank's n labelled rows."""

    x: Tensor | None  # (n, D)
    labels: list[str]
    numbers: list[int]  # their places in the input
    ids: list[str]  # empty, if the rows have none


def read(files: SharedFiles, part: FileSource, group: Group) -> KnownLabels | None:
    table = files.table
    if _ROLE not in table.schema.roles:
        return None
    blocks = []
    found = KnownLabels(None, [], [], [])
    with group.together():
        for start, stop in part.spans(BLOCK_ROWS):
            labels = level_names(table.column(_ROLE, start, stop))
            is_unknown = pc.or_(words.are_blank(labels), pc.equal(labels, "-1"))
            places = np.flatnonzero(~is_unknown.to_numpy(zero_copy_only=False))
            if not len(places):
                continue
            blocks.append(sparse.take(part.read(start, stop).x, torch.from_numpy(places)))
            numbers = table.origins(start, stop) if isinstance(table, Kept) else np.arange(start, stop)
            found.labels.extend(labels.take(places).to_pylist())
            found.numbers.extend((files.first_row + numbers[places]).tolist())
            if "id" in table.schema.roles:
                found.ids.extend(pa.array(table.column("id", start, stop), pa.string()).take(places).to_pylist())
    if not any(group.gather_json(len(found.labels))):
        column = table.schema.roles[_ROLE]
        raise DataError(f"data.known_labels: column {column!r} of {files.location} is all blank; label some rows")
    return found._replace(x=sparse.stack(blocks) if blocks else None)


def apply(model: DPMixture, known: KnownLabels, group: Group, folder: Path) -> list[str]:
    """Steer the model, and write doubtful_labels.csv. Returns the lines that rank 0 prints about them."""
    model.add_known_labels(known.x, known.labels, rows=np.array(known.numbers, np.int64), process_group=group)
    doubtful = model.doubtful_labels()
    listed_rows = set(group.gather_json(doubtful["row"].to_pylist())[0])
    pairs = [pair for pair in zip(known.numbers, known.ids, strict=False) if pair[0] in listed_rows]
    ids = dict(pair for of_rank in group.gather_json(pairs) for pair in of_rank)
    n_labelled = sum(group.gather_json(len(known.labels)))
    if ids:
        values = [ids.get(row) for row in doubtful["row"].to_pylist()]
        doubtful = doubtful.add_column(1, "id", pa.array(values, pa.string()))
    with group.together():
        if group.rank == 0:
            sheets.write(folder / outputs.DOUBTFUL, doubtful)
    if not doubtful.num_rows:
        return [f"Known labels: {n_labelled:,}, of which none disagrees with its neighbours."]
    lines = [f"Known labels: {n_labelled:,}. Those that disagree with their neighbours are in {outputs.DOUBTFUL}:"]
    for line in doubtful.slice(0, _SHOWN).to_pylist():
        name = f" ({line['id']})" if line.get("id") else ""
        lines.append(outputs.one_line(f"  row {line['row']}{name} is {line['label']}, among {line['suggested']}"))
    if doubtful.num_rows > _SHOWN:
        lines.append(f"  and {doubtful.num_rows - _SHOWN:,} more")
    return lines
