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

from torchbnp.distributed.group import Group
from torchbnp.io.atomic import replacing
from torchbnp.io.file_source import FileSource
from torchbnp.io.shared_files import SharedFiles
from torchbnp.io.tables import Table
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

    def __init__(
        self, model: Any, files: SharedFiles, source: FileSource, share: float, gathered: Gathered | None = None
    ):
        self._model = model
        self._files = files
        self._source = source
        self._share = share
        self._gathered = gathered
        self._n_labels = model.n_components + 1  # the first stands for no cluster
        self._tally = words.Counts(self._n_labels)
        if gathered is not None:
            roles = files.table.schema.roles
            gathered.keep_columns({role: roles[role] for role in (*files.options.carried, "label") if role in roles})

    def _block(self, start: int, stop: int) -> Any:
        """The lines of these rows, as an Arrow table."""
        table = self._files.table
        x = self._source.read(start, stop).x
        wanted = ("id", "label", "text", "time", *self._files.options.carried) if self._gathered else ("id", "label")
        given = {role: table.column(role, start, stop) for role in wanted if role in table.schema.roles}
        group_ids = [table.column("group", start, stop)] if self._model.grouped else []
        with torch.no_grad():
            found = self._model.assign(x, *group_ids)
        # The rows' numbers in the file, and that of the next row.
        numbers = table.origins(start, stop + 1) if isinstance(table, Kept) else np.arange(start, stop + 1)
        if self._gathered is not None:
            self._gathered.add(x, found, self._files.first_row + numbers[:-1], given)
        if "label" in given:
            self._count_labels(found.cluster.cpu().numpy(), given["label"])
        columns = labels.results(self._model, found, self._share)
        later = labels.later_results(self._model, found)
        if not isinstance(table, Kept):
            return self._with_copied_columns(columns, later, table, start, stop, given)
        # Skipped rows keep their lines.
        first = int(numbers[0]) if start else 0
        end = int(numbers[-1])
        columns = labels.spread(columns, numbers[:-1] - first, end - first)
        later = labels.spread(later, numbers[:-1] - first, end - first)
        return self._with_copied_columns(columns, later, table.base, first, end, {})

    def _count_labels(self, clusters: np.ndarray, given: list[str]) -> None:
        held, terms = words.values_in(given)
        members = words.ones(clusters + 1, np.arange(len(clusters)), (self._n_labels, len(clusters)))
        self._tally.add(members @ held, terms)

    def _with_copied_columns(
        self,
        columns: dict[str, Any],
        later: dict[str, Any],
        table: Table,
        start: int,
        stop: int,
        known: dict[str, list[str]],
    ) -> Any:
        """The rows' ids, ``columns``, ``data.keep_columns`` and the ``later`` columns. Some are ``known`` by role."""
        roles = table.schema.roles
        for role in ("id", *self._files.options.carried):
            name = roles.get(role)
            if name is None or (role != "id" and name == roles.get("id")):
                continue
            while name in columns:
                name += "_"
            values = pa.array(known.get(role) or table.column(role, start, stop), pa.string())
            columns = {name: values, **columns} if role == "id" else {**columns, name: values}
        for name, values in later.items():
            while name in columns:  # a user's column keeps its name
                name += "_"
            columns[name] = values
        return pa.table(columns)

    def _blocks(self, group: Group) -> Iterator[Any]:
        for span in self._source.spans(BLOCK_ROWS):
            group.pulse.step()
            yield self._block(*span)

    def write(self, path: Path, group: Group) -> dict[str, float]:
        """A CSV file, or for a name in .parquet a folder of shards. Rank 0 gets the agreement with given labels."""
        if path.suffix == ".parquet":
            self._write_shard(path, group)
        else:
            self._write_csv(path, group)
        for body in group.gather_packed(self._tally.message())[1:]:
            self._tally.absorb({name: value.cpu() for name, value in group.unpack(body).items()})
        if self._gathered is not None:
            self._gathered.collect(group)
        if not len(self._tally.terms):
            return {}
        return {**agreement(self._tally.by_key), "n_labelled": int(self._tally.totals.sum())}

    def _write_csv(self, path: Path, group: Group) -> None:
        with tempfile.TemporaryFile() as spool:
            header: list[str] = []
            with group.together():
                for block in self._blocks(group):
                    header = block.column_names
                    spool.write(sheets.lines(block))
            header = next(filter(None, group.gather_json(header)), ["cluster"])
            spool.seek(0)
            if group.rank == 0:
                with replacing(path) as file:
                    file.write(sheets.header(header))
                    for rank in self._files.rank_order:
                        file.writelines(_chunks(spool, rank, group))
            else:
                for chunk in itertools.chain(_chunks(spool, 0, group), [b""]):
                    group.send({"bytes": torch.tensor(np.frombuffer(chunk, np.uint8))}, 0)

    def _write_shard(self, folder: Path, group: Group) -> None:
        from pyarrow.parquet import ParquetWriter

        with group.together():
            remove_shards(folder)
        with group.together(), ExitStack() as stack:
            writer = None
            for block in self._blocks(group):
                if writer is None:
                    path = folder / f"part-{self._files.rank_order.index(group.rank):05}.parquet"
                    writer = stack.enter_context(ParquetWriter(stack.enter_context(replacing(path)), block.schema))
                writer.write_table(block)


def remove_shards(folder: Path) -> None:
    """Those of an earlier run, which may have had more ranks."""
    if folder.is_file():
        folder.unlink(missing_ok=True)
    for pattern in ("part-[0-9][0-9][0-9][0-9][0-9].parquet", ".part-*.partial"):
        for path in folder.glob(pattern):
            path.unlink(missing_ok=True)


def _chunks(spool: IO[bytes], rank: int, group: Group) -> Iterator[bytes]:
    """What ``rank`` sends, or for rank 0 what this process has in ``spool``."""
    while True:
        if rank == 0:
            chunk = spool.read(_CHUNK_BYTES)
        else:
            _, message = group.receive(rank)
            chunk = message["bytes"].cpu().numpy().tobytes()
        if not chunk:
            return
        yield chunk
