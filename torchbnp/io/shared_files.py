"""Files that all ranks are pointed to, as a command's are, and each rank's part of them."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbnp._source import Batch, Held, Source
from torchbnp.distributed.group import Group
from torchbnp.io.dataset import Dataset, agreed_layout
from torchbnp.io.file_source import FileSource, is_resident
from torchbnp.io.files import open_table
from torchbnp.io.folders import find
from torchbnp.io.groups import group_codes
from torchbnp.io.sources import Check
from torchbnp.io.stores import StorePath
from torchbnp.io.tables import ReadOptions, Table, category_role
from torchbnp.io.urls import shown
from torchbnp.io.views import Kept

_LISTED_ROWS = 1000
_KEYS_PER_TABLE = 2**40
_GROUP_BLOCK = 16384
_DIGEST_PIECE = 2**16


class SharedFiles(Dataset):
    """Ranks that find the same rows at ``location`` divide them. Ranks that find other rows bring those too.

    So a shared folder, a copy on each machine and different shards on each machine all count every row once.

    Attributes:
        table: all the rows that this rank sees.
        fingerprints: a digest of each table that some rank has.
        rank_order: the ranks in the order of the input's rows.
        first_row: the number, in that order, of the first row of this rank's table.
    """

    def __init__(self, location: str, options: ReadOptions, group: Group):
        self.location = shown(location)
        self._with_secrets = location
        self.options = options
        self.rules = options.rules
        self._group = group
        self._part: FileSource | None = None
        self.table = open_table(location, options, group)
        found = self.table.schema.layout
        self.layout = options.expected or agreed_layout(found, group)
        if options.expected is None and any(group.gather_json(found != self.layout)):
            self.table = open_table(location, replace(options, expected=self.layout), group)
        self.grouped = "group" in self.table.schema.roles

        fingerprint = self._fingerprint()
        by_rank = group.gather_json(fingerprint)
        self.fingerprints = sorted(set(by_rank))
        self._first_key = self.fingerprints.index(fingerprint) * _KEYS_PER_TABLE
        peers = [rank for rank in range(group.size) if by_rank[rank] == fingerprint]
        self._n_parts = len(peers)
        self._part_number = peers.index(group.rank)

        # Tables in the order of their first ranks, and the parts of each in turn, is the input's order.
        first_ranks = [by_rank.index(digest) for digest in by_rank]
        self.rank_order = sorted(range(group.size), key=first_ranks.__getitem__)
        unskipped = self.table.base if isinstance(self.table, Kept) else self.table
        sizes = group.gather_json(unskipped.schema.n_rows)
        self.first_row = sum(sizes[rank] for rank in set(first_ranks) if rank < peers[0])

    def _fingerprint(self) -> str:
        group = self._group
        table = self.table

        def read_by_owner(start: int, stop: int) -> Tensor:
            owner = start * group.size // table.schema.n_rows
            with group.together():
                block = {"x": table.read(start, stop)} if owner == group.rank else None
            return group.broadcast(block, owner)["x"].cpu()

        with group.together():
            shareable = group.size > 1 and not is_resident(table.schema)
            files = _byte_digest(find(self._with_secrets, self.options)) if shareable else None
        if set(group.gather_json(files)) == {files} and shareable:
            return table.fingerprint(read_by_owner)  # the same files, so no rank need decode another's share
        with group.together():
            return table.fingerprint()

    def open_alike(self, location: str) -> Table:
        """Other files, such as held-out rows, read by the same columns on this rank alone."""
        options = replace(self.options, expected=self.layout, keep_columns=())
        if self.layout.sources:  # the columns are found by name, so no ids or labels need be there
            options = replace(options, id_column=None, label_column=None, time_column=None, known_labels=None)
            if not self.layout.text:
                options = replace(options, text_column=None)
        return open_table(location, options)

    def part(self, check: Check) -> FileSource:
        """This rank's share of the rows, in order. They are opened once, with the first ``check``."""
        if self._part is None:
            self._part = FileSource(self.table, check, self._part_number, self._n_parts, self._first_key)
        return self._part

    def source(self, check: Check) -> Source:
        """As ``part``, but rows with groups are divided by group, and held in memory."""
        part = self.part(check)
        if not self.grouped:
            return part
        kept = [Batch.of(self.table.read(0, 0))]
        for start in range(0, self.table.schema.n_rows, _GROUP_BLOCK):
            batch = part.read(start, start + _GROUP_BLOCK)
            size = batch.x.shape[0]
            _, codes = group_codes(self.table.column("group", start, start + size), size)
            is_ours = codes % self._n_parts == self._part_number
            kept.append(batch._replace(groups=codes).rows(is_ours.nonzero()[:, 0]))
        return Held(Batch.joined(kept))

    def sample(self, check: Check, count: int) -> Tensor | None:
        """On rank 0, about ``count`` of the rows. Of a large table each rank brings some of its share."""
        group = self._group
        schema = self.table.schema
        if all(group.gather_json(is_resident(schema))) or any(group.gather_json(schema.sparse)):
            batch = self.part(check).sample(range(schema.n_rows), count, 0) if group.rank == 0 else None
            return None if batch is None else batch.x
        with group.together():
            batch = self.part(check).head(max(count // group.size, 16), 0)
        messages = map(group.unpack, group.gather_packed({} if batch is None else {"x": batch.x}))
        blocks = [message["x"].cpu() for message in messages if message]
        return torch.cat(blocks) if blocks else None

    def accounts(self) -> list[dict[str, Any]]:
        """For each table that some rank has, what is learned from and what is not."""
        account = self._account() if self._part_number == 0 else None
        return list(filter(None, self._group.gather_json(account)))

    def _account(self) -> dict[str, Any]:
        schema = self.table.schema
        skipped = self.table.skipped.tolist() if isinstance(self.table, Kept) else []
        levels = schema.levels or []
        return {
            "path": self.location,
            "n_rows": schema.n_rows,
            "n_columns": schema.n_columns,
            "columns": schema.sources,
            "text_column": schema.text,
            "embedded": schema.signature is not None,
            "categorical": {schema.roles[category_role(column)]: levels[column] for column in schema.categorical},
            "left_out": schema.left_out,
            "notes": schema.notes,
            "n_skipped": len(skipped),
            "skipped_rows": skipped[:_LISTED_ROWS],
        }


def _byte_digest(files: list[Path]) -> str:
    """Of the files' sizes, and of a store's marks of their contents or else of pieces from all over them."""
    digest = hashlib.sha256()
    for path in files:
        size = path.stat().st_size
        digest.update(f"{size} ".encode())
        if isinstance(path, StorePath) and path.version():
            digest.update(f"{path} {path.version()}".encode())
            continue
        with path.open("rb") as file:
            for start in range(0, size, max(_DIGEST_PIECE, size * len(files) // 256)):
                file.seek(start)
                digest.update(file.read(_DIGEST_PIECE))
    return digest.hexdigest()
