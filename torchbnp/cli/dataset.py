"""A run's data: the table that this rank sees, and its part of it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torchbnp._source import Batch, Held
from torchbnp.cli.bundled import bundled
from torchbnp.distributed.group import Group
from torchbnp.io.file_source import FileSource
from torchbnp.io.files import open_table
from torchbnp.io.groups import group_codes
from torchbnp.io.sources import Check
from torchbnp.io.tables import ReadOptions, Table

_KEYS_PER_TABLE = 2**40
_GROUP_BLOCK = 16384


class Dataset:
    """Ranks that find the same rows at ``data.path`` divide them. Ranks that find other rows bring those too.

    So a shared folder, a copy on each machine and different shards on each machine all count every row once.
    """

    def __init__(self, config: Mapping[str, Any], group: Group):
        options = ReadOptions(**{field.name: config[field.name] for field in dataclasses.fields(ReadOptions)})
        if config["path"] is None and config.get("sample") is None:
            raise ValueError("name the data with data.path=FILE")
        self.location = str(config["path"] or bundled("data") / config["sample"]).replace("{rank}", str(group.rank))
        self.table = open_table(self.location, options, group)
        with group.together():
            own = self.table.fingerprint()
            self.test: Table | None = self.table.test
            if config.get("test_path") is not None and group.rank == 0:
                self.test = open_table(str(config["test_path"]), options)
        everyone = group.gather_json(own)
        self.fingerprints = sorted(set(everyone))
        self._peers = [rank for rank, digest in enumerate(everyone) if digest == own]
        self._rank, self._first_key = group.rank, self.fingerprints.index(own) * _KEYS_PER_TABLE
        # Tables in the order of their first ranks, and the parts of each in turn, is the input's order.
        self.rank_order = sorted(range(group.size), key=lambda rank: everyone.index(everyone[rank]))

    def whole(self, check: Check) -> FileSource:
        return FileSource(self.table, check)

    def by_group(self, source: FileSource) -> Held:
        """The rows of this rank's share of the groups, in memory."""
        kept = [Batch.of(self.table.read(0, 0))]
        for start in range(0, self.table.schema.n_rows, _GROUP_BLOCK):
            batch = self.with_groups(source.read(start, start + _GROUP_BLOCK), start)
            kept.append(batch.rows((batch.groups % len(self._peers) == self._peers.index(self._rank)).nonzero()[:, 0]))
        return Held(Batch.joined(kept))

    def with_groups(self, batch: Batch, start: int) -> Batch:
        rows = batch.x.shape[0]
        return batch._replace(groups=group_codes(self.table.column("group", start, start + rows), rows)[1])

    def source(self, check: Check) -> FileSource:
        return FileSource(self.table, check, self._peers.index(self._rank), len(self._peers), self._first_key)
