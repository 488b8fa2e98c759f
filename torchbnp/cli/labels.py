"""Writing one line of results for each row, in the input's order and in bounded memory."""

import itertools
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import torch

from torchbnp.cli.dataset import Dataset
from torchbnp.distributed.group import Group
from torchbnp.io.atomic import replacing
from torchbnp.io.file_source import FileSource
from torchbnp.io.views import Kept
from torchbnp.report import labels, sheets, words
from torchbnp.report.agreement import agreement
from torchbnp.report.gathering import BLOCK_ROWS, Gathered

_CHUNK_BYTES = 2**22


def checked_share(settings: dict[str, Any]) -> float:
    share = settings["topic_share"]
    if isinstance(share, bool) or not isinstance(share, int | float) or not 0 <= share <= 1:
        raise ValueError(f"topic_share must be a number from 0 to 1; got {share!r}")
    return share


class Labelling:
    """One pass over this rank's rows. ``gathered`` sees them too."""

    def __init__(self, model: Any, data: Dataset, source: FileSource, share: float, gathered: Gathered | None = None):
        self._model, self._data, self._source, self._share, self._gathered = model, data, source, share, gathered
        self._size = model.n_components + 1
        self._tally = words.Counts(self._size)

    def _block(self, start: int, stop: int) -> Any:
        model, table, roles = self._model, self._data.table, self._data.table.schema.roles
        x, wanted = self._source.read(start, stop).x, ("id", "label", "text") if self._gathered else ("id", "label")
        given = {role: table.column(role, start, stop) for role in wanted if role in roles}
        with torch.no_grad():
            found = model.assign(x, *([table.column("group", start, stop)] if model.grouped else []))
        rows = table.origins(start, stop + 1) if isinstance(table, Kept) else np.arange(start, stop + 1)
        if self._gathered is not None:
            self._gathered.add(x, found, self._data.first_row + rows[:-1], given)
        if "label" in given:
            held, terms = words.values_in(given["label"])
            members = words.ones(found.cluster.cpu().numpy() + 1, np.arange(stop - start), (self._size, stop - start))
            self._tally.add(members @ held, terms)
        columns = labels.results(model, found, self._share)
        if isinstance(table, Kept):  # skipped rows keep their lines
            table, given, start, stop = table.base, {}, int(rows[0]) if start else 0, int(rows[-1])
            columns = labels.spread(columns, rows[:-1] - start, stop - start)
        for role in ("id", *self._data.carried):
            if (name := roles.get(role)) is not None and (role == "id" or name != roles.get("id")):
                while name in columns:
                    name += "_"
                own = {name: pa.array(given.get(role) or table.column(role, start, stop), pa.string())}
                columns = {**own, **columns} if role == "id" else {**columns, **own}
        return pa.table(columns)

    def _blocks(self, group: Group) -> Iterator[Any]:
        for span in self._source.spans(BLOCK_ROWS):
            group.pulse.step()
            yield self._block(*span)

    def write(self, path: Path, group: Group) -> dict[str, float]:
        """A CSV file, or for a name in .parquet a folder of shards. Rank 0 gets the agreement with given labels."""
        (self._write_shard if path.suffix == ".parquet" else self._write_csv)(path, group)
        for body in group.gather_packed(self._tally.message())[1:]:
            self._tally.absorb({name: value.cpu() for name, value in group.unpack(body).items()})
        if self._gathered is not None:
            self._gathered.collect(group)
        return agreement(self._tally.by_key) if len(self._tally.terms) else {}

    def _write_csv(self, path: Path, group: Group) -> None:
        with tempfile.TemporaryFile() as own:
            header: list[str] = []
            with group.together():
                for block in self._blocks(group):
                    header = block.column_names
                    own.write(sheets.lines(block))
            header = next(filter(None, group.gather_json(header)), ["cluster"])
            own.seek(0)
            if group.rank == 0:
                with replacing(path) as file:
                    file.write(sheets.header(header))
                    for rank in self._data.rank_order:
                        file.writelines(_chunks(own, rank, group))
            else:
                for chunk in itertools.chain(_chunks(own, 0, group), [b""]):
                    group.send({"bytes": torch.tensor(np.frombuffer(chunk, np.uint8))}, 0)

    def _write_shard(self, folder: Path, group: Group) -> None:
        from pyarrow.parquet import ParquetWriter

        with group.together():
            remove_shards(folder)
        with group.together(), ExitStack() as stack:
            writer = None
            for block in self._blocks(group):
                if writer is None:
                    path = folder / f"part-{self._data.rank_order.index(group.rank):05}.parquet"
                    writer = stack.enter_context(ParquetWriter(stack.enter_context(replacing(path)), block.schema))
                writer.write_table(block)


def remove_shards(folder: Path) -> None:
    """Those of an earlier run, which may have had more ranks."""
    if folder.is_file():
        folder.unlink(missing_ok=True)
    for pattern in ("part-[0-9][0-9][0-9][0-9][0-9].parquet", ".part-*.partial"):
        for path in folder.glob(pattern):
            path.unlink(missing_ok=True)


def _chunks(own: IO[bytes], rank: int, group: Group) -> Iterator[bytes]:
    """What ``rank`` sends, or for rank 0 this process's own."""
    while chunk := own.read(_CHUNK_BYTES) if rank == 0 else group.receive(rank)[1]["bytes"].cpu().numpy().tobytes():
        yield chunk
