"""A run's data: the table that this rank sees, and its part of it."""

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbnp._checks import flag
from torchbnp._source import Batch, Held
from torchbnp.cli.bundled import bundled
from torchbnp.distributed.group import Group
from torchbnp.io.file_source import FileSource, is_resident
from torchbnp.io.files import open_table
from torchbnp.io.folders import find
from torchbnp.io.groups import group_codes
from torchbnp.io.layout import Layout, merged
from torchbnp.io.sources import Check
from torchbnp.io.tables import ReadOptions, Table, category_role
from torchbnp.io.views import Kept

_LISTED_ROWS = 1000
_KEYS_PER_TABLE = 2**40
_GROUP_BLOCK = 16384
_SAMPLE_SHAPES = {"digits.npz": [8, 8]}


def _options(config: Mapping[str, Any], asked: ReadOptions) -> ReadOptions:
    """What the model has ``asked`` for, and the user's keys."""
    given = {key: value for key, value in config.items() if key in vars(asked)}
    for key in ("columns", "ignore", "categorical", "keep_columns"):
        if isinstance(given[key], str | int):
            given[key] = [given[key]]
    if given["bad_rows"] not in ("error", "skip"):
        raise ValueError(f"data.bad_rows must be error or skip; got {given['bad_rows']!r}")
    if given["header"] is not None:
        flag("data.header", given["header"])
    documents = asked.documents and given["group_column"] is None
    return dataclasses.replace(
        asked, **given, documents=documents, counts=asked.counts and documents == asked.documents
    )


def _byte_digest(files: list[Path]) -> str:
    """Of the files' sizes, and of pieces from all over them."""
    digest = hashlib.sha256()
    for path in files:
        digest.update(f"{(size := path.stat().st_size)} ".encode())
        with path.open("rb") as file:
            for start in range(0, size, max(2**16, size * len(files) // 256)):
                file.seek(start)
                digest.update(file.read(2**16))
    return digest.hexdigest()


class Dataset:
    """Ranks that find the same rows at ``data.path`` divide them. Ranks that find other rows bring those too.

    So a shared folder, a copy on each machine and different shards on each machine all count every row once.
    """

    def __init__(self, config: Mapping[str, Any], group: Group, asked: ReadOptions):
        options = _options(config, asked)
        if config["path"] is None and config["sample"] is None:
            raise ValueError("name the data with data.path=FILE")
        self.location = str(config["path"] or bundled("data") / config["sample"]).replace("{rank}", str(group.rank))
        self.image_shape = config["image_shape"]
        if config["path"] is None and not options.given("columns", "ignore"):
            self.image_shape = self.image_shape or _SAMPLE_SHAPES.get(config["sample"])
        self.carried = list(options.carried)
        self.table = open_table(self.location, options, group)
        layouts = [Layout(**own) for own in group.gather_json(dataclasses.asdict(self.table.schema.layout))]
        self.layout = asked.expected or merged(layouts)
        if any(layout != self.layout for layout in layouts) and asked.expected is None:
            self.table = open_table(self.location, dataclasses.replace(options, expected=self.layout), group)
        with group.together():
            self.test: Table | None = self.table.test
            if config["test_path"] is not None and group.rank == 0:
                later = dataclasses.replace(options, expected=self.layout, keep_columns=())
                if self.layout.sources:  # found by name, so it needs no ids or labels
                    later = dataclasses.replace(later, id_column=None, label_column=None)
                    later = later if self.layout.text else dataclasses.replace(later, text_column=None)
                self.test = open_table(str(config["test_path"]), later)
        own = self._fingerprint(options, group)
        everyone = group.gather_json(own)
        self.fingerprints = sorted(set(everyone))
        self._peers = [rank for rank, digest in enumerate(everyone) if digest == own]
        self._rank, self._first_key = group.rank, self.fingerprints.index(own) * _KEYS_PER_TABLE
        # Tables in the order of their first ranks, and the parts of each in turn, is the input's order.
        self.rank_order = sorted(range(group.size), key=lambda rank: everyone.index(everyone[rank]))
        lines = group.gather_json((self.table.base if isinstance(self.table, Kept) else self.table).schema.n_rows)
        self.first_row = sum(lines[rank] for rank in range(self._peers[0]) if everyone.index(everyone[rank]) == rank)

    def _fingerprint(self, options: ReadOptions, group: Group) -> str:
        table, schema = self.table, self.table.schema

        def read_by_owner(start: int, stop: int) -> Tensor:
            owner = start * group.size // schema.n_rows
            with group.together():
                block = {"x": table.read(start, stop)} if owner == group.rank else None
            return group.broadcast(block, owner)["x"].cpu()

        with group.together():
            shareable = group.size > 1 and not is_resident(schema)
            files = _byte_digest(find(self.location, options)) if shareable else None
        if set(group.gather_json(files)) == {files} and shareable:
            return table.fingerprint(read_by_owner)  # the same files, so no rank need decode another's share
        with group.together():
            return table.fingerprint()

    def account(self) -> dict[str, Any]:
        """What is learned from and what is not, for summary.json."""
        schema = self.table.schema
        skipped = self.table.skipped if isinstance(self.table, Kept) else np.zeros(0)
        return {
            "path": self.location,
            "n_rows": schema.n_rows,
            "n_columns": schema.n_columns,
            "columns": schema.sources,
            "text_column": schema.text,
            "categorical": {schema.roles[category_role(at)]: (schema.levels or [])[at] for at in schema.categorical},
            "left_out": schema.left_out,
            "notes": schema.notes,
            "n_skipped": len(skipped),
            "skipped_rows": skipped[:_LISTED_ROWS].tolist(),
        }

    def accounts(self, group: Group) -> list[dict[str, Any]]:
        """The ``account`` of each table that some rank has."""
        return list(filter(None, group.gather_json(self.account() if self._peers[0] == self._rank else None)))

    def shown(self, check: Check, rows: int, group: Group) -> Tensor | None:
        """On rank 0, a sample of the rows. Of a large table each rank brings some of its share."""
        if not any(group.gather_json(not is_resident(self.table.schema))) or any(
            group.gather_json(self.table.schema.sparse)
        ):
            head = FileSource(self.table, check).head(rows, 0) if group.rank == 0 else None
            return None if head is None else head.x
        with group.together():
            head = self.source(check).head(max(rows // group.size, 16), 0)
        parts = [group.unpack(body) for body in group.gather_packed({} if head is None else {"x": head.x})]
        return torch.cat([part["x"].cpu() for part in parts if part]) if parts else None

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
