"""Opening a file, a folder or a glob as one table."""

import dataclasses
import functools
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.io import documents, views
from torchbnp.io.folders import DOCUMENTS, find
from torchbnp.io.formats import open_file, suffix
from torchbnp.io.layout import matching
from torchbnp.io.roles import IS_CODE
from torchbnp.io.stores import StorePath
from torchbnp.io.tables import Concatenation, NoRows, ReadOptions, Schema, Table
from torchbnp.io.urls import shown

_SHARD_NAME = re.compile(r"(part|shard|batch|split|rank)[-_ .]?\d", re.IGNORECASE)
_LONGEST_VECTOR = 2**15


class _Item(views.View):
    """A file that holds one vector, as a row that is named after the file."""

    def __init__(self, base: Table, schema: Schema, name: str):
        super().__init__(base, schema)
        self._id = name

    def _read(self, start: int, stop: int) -> Any:
        return self.base.rows(0, self.base.schema.n_rows).reshape(1, -1)

    def column(self, role: str, start: int, stop: int) -> list[str]:
        return [self._id]


def _root(files: Sequence[Path]) -> Path:
    if isinstance(files[0], StorePath):
        return next(root for root in files[0].parents if all(str(path).startswith(f"{root}/") for path in files))
    return Path(os.path.commonpath([path.parent for path in files]))


def _are_items(files: Sequence[Path], schemas: Sequence[Schema]) -> bool:
    if all(s.n_rows == 1 and not (s.roles or s.names or s.sparse) for s in schemas):
        return True
    if not all(s.flat for s in schemas) or all(_SHARD_NAME.search(path.name) for path in files):
        return False
    lengths = {s.n_rows for s in schemas}
    if len(lengths) > 1 and sum(s.n_rows == schemas[0].n_rows for s in schemas) > 2:
        odd = next(index for index, s in enumerate(schemas) if s.n_rows != schemas[0].n_rows)
        if odd < len(files) - 1:  # the last of equal shards is shorter
            raise DataError(f"{files[odd]} holds {schemas[odd].n_rows} numbers, but {files[0]} has {schemas[0].n_rows}")
    return len(lengths) == 1 and schemas[0].n_rows <= _LONGEST_VECTOR


def _joined(name: str, files: Sequence[Path], schemas: Sequence[Schema], opened: Callable[[int], Table]) -> Table:
    first = schemas[0]
    if len(files) > 1 and _are_items(files, schemas):
        item = Schema(1, first.n_rows * first.n_columns, roles={"id": "file"})
        root = _root(files)
        item.notes = ["each file is taken as one row"]
        ids = [re.sub(r"\.\w+(\.gz)?$", "", path.relative_to(root).as_posix()) for path in files]
        listing = [
            (str(p), dataclasses.replace(item, n_columns=s.n_rows * s.n_columns))
            for p, s in zip(files, schemas, strict=True)
        ]
        return Concatenation(name, listing, lambda index: _Item(opened(index), item, ids[index]))

    doubtful = _left_out_of_some(schemas)
    wanted = [column for column in first.names or () if column not in doubtful]

    def needs_selection(schema: Schema) -> bool:
        own = [column for column in schema.names or () if column not in doubtful]
        return bool(wanted) and schema.names != wanted and sorted(own) == sorted(wanted)

    @functools.cache
    def piece(index: int) -> Table:
        if needs_selection(schemas[index]):
            return views.Selection(opened(index), matching(wanted, schemas[index].names or ())[0])
        return opened(index)

    aligned = [piece(index).schema if needs_selection(schema) else schema for index, schema in enumerate(schemas)]
    table = Concatenation(name, list(zip(map(str, files), aligned, strict=True)), piece)
    table.schema.left_out = {**table.schema.left_out, **doubtful}
    table.schema.notes = [note for note in first.notes if not any(repr(column) in note for column in doubtful)]
    return table


def _left_out_of_some(schemas: Sequence[Schema]) -> dict[str, str]:
    """Codes, and numbers written as text, are judged by their cells. What one part shows to be unfit is so in all."""
    spelled = {column for schema in schemas for column in schema.spellings or ()}
    reasons = [pair for schema in schemas for pair in schema.left_out.items()]
    return {column: reason for column, reason in reasons if column in spelled or reason == IS_CODE}


def finished(table: Table, options: ReadOptions) -> Table:
    """Count the words of a table, code its categories and leave out its bad rows, as far as that is asked for."""
    expected = options.expected
    if not table.schema.n_columns:
        table = documents.as_rows(table, options)
    if table.schema.categorical:
        levels = expected and expected.levels
        if levels and len(levels) != table.schema.n_columns:
            raise DataError(
                f"{table.name} has {table.schema.n_columns} columns, but the model's width is {len(levels)}"
            )
        levels = levels or views.levels_in(table)
        table = views.Coded(table, levels)
    is_embedded = bool(table.schema.signature)  # every text has a vector
    if options.bad_rows == "skip" and not is_embedded and (skipped := views.bad_rows_in(table, options.missing)):
        table = views.Kept(table, skipped)
    table.missing = options.missing
    return table


def _is_library(files: Sequence[Path], options: ReadOptions) -> bool:
    """Whether each file is a document."""
    if not options.takes_texts or len(files) < 2 or any(suffix(path) not in DOCUMENTS for path in files):
        return False
    some = [path for path in files if path.stat().st_size][:20]
    return 2 * sum(documents.holds_documents(path, options) for path in some) > len(some)


def open_table(location: str | os.PathLike[str], options: ReadOptions, group: Group | None = None) -> Table:
    """One table of all the files at ``location``.

    The ranks of ``group`` that see the same files share the work of measuring them, and each opens the others only
    if it comes to read from them.
    """
    group = group or Group()
    name = shown(location)
    with group.together():
        files = find(location, options)
        listing = [[str(path), path.stat().st_size] for path in files]
        library = _is_library(files, options)
    peers = [rank for rank, theirs in enumerate(group.gather_json(listing)) if theirs == listing]
    opened = functools.cache(lambda index: open_file(files[index], options))

    def measured(index: int) -> dict[str, Any] | None:
        try:
            return dataclasses.asdict(opened(index).schema)
        except NoRows:
            return None

    with group.together():
        report = []
        if len(files) > 1 and not library:
            share = range(peers.index(group.rank), len(files), len(peers))
            report = [[index, measured(index)] for index in share]
    reports = group.gather_json(report)
    with group.together():
        if library:
            unheeded = [*options.given("key", "delimiter", "decimal", "header"), *options.naming]
            if unheeded:
                raise DataError(f"data.{unheeded[0]} does not apply to {name}, where each file is a document")
            table = documents.read_folder(name, files, _root(files), options)
        elif len(files) == 1:
            table = opened(0)
        else:
            schemas = {
                column_index: Schema(**s) for rank in peers for column_index, s in reports[rank] if s and s["n_rows"]
            }
            kept = sorted(schemas)
            if not kept:
                raise NoRows(name)
            table = _joined(
                name,
                [files[column_index] for column_index in kept],
                [schemas[column_index] for column_index in kept],
                lambda column_index: opened(kept[column_index]),
            )
            if len(kept) < len(files):
                table.schema.notes.append(f"{len(files) - len(kept):,} of the {len(files):,} files have no rows")
        test = table.test
        table = finished(table, options)
        if test is not None:
            table.test = finished(test, dataclasses.replace(options, expected=table.schema.layout))
    return table
