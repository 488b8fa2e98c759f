"""Writing one line of results for each row, in the input's order and in bounded memory."""

import csv
import io
import itertools
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from torchbnp.cli.dataset import Dataset
from torchbnp.distributed.group import Group, tensor_text, text_tensor
from torchbnp.io.atomic import replacing
from torchbnp.io.file_source import FileSource
from torchbnp.io.views import Kept
from torchbnp.models.base import Model

_BLOCK_ROWS, _CHUNK_CHARACTERS = 65536, 2**22
_PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?([eE][-+]?\d+)?")


def as_text(value: str) -> str:
    """Put an apostrophe before anything that a spreadsheet would run as a formula."""
    risky = value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r")
    return "'" + value if risky and not _PLAIN_NUMBER.fullmatch(value) else value


def _with_skipped(
    columns: dict[str, Any], table: Kept, start: int, stop: int
) -> tuple[dict[str, Any], tuple[int, int]]:
    """The results with a line for each skipped row too, and the rows of the input that they now cover."""
    rows = table.origins(start, stop + 1)
    first, last = int(rows[0]) if start else 0, int(rows[-1])
    spread = {name: np.full(last - first, -1 if name.startswith("cluster") else "", object) for name in columns}
    for name, values in columns.items():
        spread[name][rows[:-1] - first] = values
    return spread, (first, last)


def _label_own_rows(
    model: Model[Any], data: Dataset, source: FileSource, file: IO[str]
) -> tuple[list[str], Counter[Any]]:
    """Write this rank's lines. Returns the header, and how often each (given label, cluster) pair occurs."""
    table, roles, writer = data.table, data.table.schema.roles, csv.writer(file, lineterminator="\n")
    header: list[str] = []
    tally: Counter[Any] = Counter()
    for (start, stop), batch in zip(source.spans(_BLOCK_ROWS), source.blocks(_BLOCK_ROWS), strict=True):
        results = model._row_report(data.with_groups(batch, start) if model._grouped else batch)
        columns = {
            name: np.char.mod("%.7g", value.cpu().numpy()).tolist() if value.is_floating_point() else value.tolist()
            for name, value in results.items()
        }
        if "label" in roles:
            tally.update(zip(table.column("label", start, stop), columns["cluster"], strict=True))
        origin = table
        if isinstance(table, Kept):
            columns, (start, stop), origin = *_with_skipped(columns, table, start, stop), table.base
        if "id" in roles:
            name = as_text(roles["id"]) + ("_" if roles["id"] in columns else "")
            columns = {name: list(map(as_text, origin.column("id", start, stop))), **columns}
        header = list(columns)
        writer.writerows(zip(*columns.values(), strict=True))
    return header, tally


def _chunks(own: IO[str], rank: int, group: Group) -> Iterator[str]:
    """The text that ``rank`` sends, or for rank 0 this process's own."""
    while chunk := own.read(_CHUNK_CHARACTERS) if rank == 0 else tensor_text(group.receive(rank)[1]["text"]):
        yield chunk


def write_labels(model: Model[Any], data: Dataset, source: FileSource, group: Group, path: Path) -> Counter[Any]:
    """Every rank labels its part and rank 0 writes ``path``. Returns the tally of given labels against clusters."""
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as own, torch.no_grad():
        with group.together():
            header, tally = _label_own_rows(model, data, source, own)
        reports = group.gather_json([header, [[*pair, count] for pair, count in tally.items()]])
        own.seek(0)
        if group.rank == 0:
            first = io.StringIO()
            csv.writer(first, lineterminator="\n").writerow(next((names for names, _ in reports if names), ["cluster"]))
            with replacing(path) as file:
                file.write(first.getvalue().encode())
                for rank in data.rank_order:
                    file.writelines(chunk.encode() for chunk in _chunks(own, rank, group))
        else:
            for chunk in itertools.chain(_chunks(own, 0, group), [""]):
                group.send({"text": text_tensor(chunk)}, 0)
    return sum((Counter({(label, cluster): n for label, cluster, n in cells}) for _, cells in reports), Counter())
