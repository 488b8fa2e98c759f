"""Opening a file, a folder or a glob as one table."""

import csv
import dataclasses
import functools
import glob
import gzip
import importlib
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.io.binary import Scratch
from torchbnp.io.tables import Concatenation, ReadOptions, Schema, Table

# By name, so that a format's library is imported only when the format is met.
_READERS = {
    ".npy": "binary.read_npy",
    ".npz": "binary.read_npz",
    ".pt": "binary.read_pt",
    ".pth": "binary.read_pt",
    ".safetensors": "binary.read_safetensors",
    ".mtx": "counts.read_matrix_market",
    ".parquet": "parquet.read_parquet",
    ".pq": "parquet.read_parquet",
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), "text.read_text"),
}
_DAMAGE = (
    ValueError,
    EOFError,
    LookupError,
    gzip.BadGzipFile,
    zipfile.BadZipFile,
    zlib.error,
    csv.Error,
    SafetensorError,
)


def _function(name: str) -> Any:
    module, function = name.split(".")
    return getattr(importlib.import_module(f"torchbnp.io.{module}"), function)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def find(location: str | os.PathLike[str]) -> list[Path]:
    """The files that a path, a folder or a glob names, in natural order: part-2 comes before part-10."""
    path = Path(location).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        files = [p for p in path.iterdir() if _suffix(p) in _READERS and not p.name.startswith((".", "_"))]
        files = [p for p in files if _suffix(p) != ".txt"] or files
        if len(kinds := sorted({_suffix(p) for p in files})) > 1:
            raise DataError(f"{path} holds files of several kinds; choose with a glob such as '{path}/*{kinds[0]}'")
    else:
        files = [Path(p) for p in glob.glob(str(path), recursive=True)]
    if not (files := [p for p in files if p.is_file()]):
        raise DataError(f"{path} holds no data file" if path.is_dir() else f"{location}: no such file")
    return sorted(files, key=lambda p: [int(s) if at % 2 else s for at, s in enumerate(re.split(r"(\d+)", str(p)))])


def open_file(path: Path, options: ReadOptions) -> Table:
    if (suffix := _suffix(path)) not in _READERS:
        raise DataError(f"{path}: cannot read {suffix or 'extensionless'} files; use one of {', '.join(_READERS)}")
    try:
        with path.open("rb") as file:
            scratch = Scratch.holding(gzip.open(path)) if file.read(2) == b"\x1f\x8b" else None  # noqa: SIM115
        plain = path if scratch is None else scratch.path
        docword = suffix == ".txt" and _function("counts.is_docword")(plain)
        table: Table = _function("counts.read_docword" if docword else _READERS[suffix])(str(path), plain, options)
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(f"{path} cannot be read as a {suffix} file: {error}") from error
    for owner in filter(None, (table, table.test)):
        owner.__dict__["_unzipped"] = scratch  # must last as long as the table that reads it
    return table


def open_table(location: str | os.PathLike[str], options: ReadOptions, group: Group | None = None) -> Table:
    """One table of all the files at ``location``.

    The ranks of ``group`` that see the same files share the work of measuring them, and each opens the others only
    if it comes to read from them.
    """
    group = group or Group()
    with group.together():
        files = find(location)
        listing = [[str(path), path.stat().st_size] for path in files]
    peers = [rank for rank, theirs in enumerate(group.gather_json(listing)) if theirs == listing]
    opened = functools.cache(lambda index: open_file(files[index], options))
    with group.together():
        own = range(len(files))[peers.index(group.rank) :: len(peers)] if len(files) > 1 else [0]
        report = [[index, dataclasses.asdict(opened(index).schema)] for index in own]
    reports = group.gather_json(report)
    with group.together():
        if len(files) == 1:
            table = opened(0)
        else:
            schemas = {at: Schema(**s) for rank in peers for at, s in reports[rank]}
            table = Concatenation(str(location), [(str(path), schemas[at]) for at, path in enumerate(files)], opened)
    return table
