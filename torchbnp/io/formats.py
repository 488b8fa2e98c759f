"""Which reader a file gets, and which options that reader heeds."""

import csv
import functools
import gzip
import importlib
import struct
import zipfile
import zlib
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from torchbnp.errors import DataError
from torchbnp.io.binary import Scratch
from torchbnp.io.layout import listed
from torchbnp.io.older_rules import by_rules_that_fit
from torchbnp.io.stores import StorePath
from torchbnp.io.tables import NoRows, ReadOptions, Table

# By name, so that a format's library is imported only when the format is met.
FORMATS = {
    ".npy": "binary.read_npy",
    ".npz": "binary.read_npz",
    **dict.fromkeys((".pt", ".pth"), "binary.read_pt"),
    ".safetensors": "binary.read_safetensors",
    **dict.fromkeys((".fvecs", ".ivecs", ".bvecs"), "binary.read_vecs"),
    **dict.fromkeys((".mtx", ".mm"), "counts.read_matrix_market"),
    **dict.fromkeys((".lda-c", ".ldac"), "counts.read_ldac"),
    **dict.fromkeys((".parquet", ".pq"), "parquet.read_parquet"),
    **dict.fromkeys((".arrow", ".arrows", ".feather", ".ipc"), "arrow.read_arrow"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "lines.read_json_lines"),
    **dict.fromkeys((".vec", ".w2v"), "lines.read_word_vectors"),
    **dict.fromkeys((".xlsx", ".xlsm"), "excel.read_excel"),
    **dict.fromkeys((".h5", ".hdf5", ".h5ad"), "hdf5.read_hdf5"),
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), "text.read_text"),
}
# The options that only some readers heed.
_HEEDED = {
    "key": ("read_npz", "read_pt", "read_safetensors", "read_excel", "read_hdf5"),
    "delimiter": ("read_text",),
    "decimal": ("read_text", "read_excel"),
    "header": ("read_text", "read_excel", "read_json_lines"),
    "encoding": ("read_text", "read_json_lines", "read_word_vectors", "read_lines"),
}
# On a store these read the byte ranges that they need. The other readers get a local copy.
_READ_IN_RANGES = ("binary.read_npy", "binary.read_npz", "binary.read_vecs", "parquet.read_parquet")
_DAMAGE = (
    ValueError,
    EOFError,
    LookupError,
    NotImplementedError,
    OSError,
    zipfile.BadZipFile,
    zlib.error,
    csv.Error,
    struct.error,
    SafetensorError,
)


def _function(name: str) -> Any:
    module, function = name.split(".")
    return getattr(importlib.import_module(f"torchbnp.io.{module}"), function)


def suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _reader_of_txt(path: Path, options: ReadOptions) -> str:
    if _function("counts.is_docword")(path):
        return "counts.read_docword"
    if _function("counts.is_ldac")(path):
        return "counts.read_ldac"
    shape = _function("lines.word_vector_shape")(path)
    if (shape is None or shape[0] is None) and (options.naming or options.given("delimiter", "decimal", "header")):
        return "text.read_text"
    if shape is not None:
        return "lines.read_word_vectors"
    prose = _function("documents.holds_documents")(path, options)
    return "documents.read_lines" if prose else "text.read_text"


def _unpacked(path: Path) -> tuple[Path, Scratch | None]:
    """The name of what a file holds, and a plain local copy if its reader needs one."""
    if suffix(path) != ".zip":
        with path.open("rb") as file:
            is_gzipped = file.read(3) == b"\x1f\x8b\x08"
            file.seek(0)
            if is_gzipped:
                return path, Scratch.holding(gzip.open(file))
            if isinstance(path, StorePath) and FORMATS[suffix(path)] not in _READ_IN_RANGES:
                return path, Scratch.holding(file)
        return path, None
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        members = [Path(name) for name in archive.namelist() if not Path(name).name.startswith((".", "_"))]
        members = [member for member in members if member.suffix.lower() in FORMATS]
        members = [member for member in members if member.suffix.lower() not in (".txt", ".json")] or members
        if len(members) != 1:
            raise DataError(f"{path} must hold one data file, but holds {listed(archive.namelist())}; unpack it")
        member = archive.getinfo(members[0].as_posix())
        if member.flag_bits & 1:
            raise DataError(f"{path} is locked with a password; unpack it")
        return path / members[0], Scratch.holding(archive.open(member))


def open_file(path: Path, options: ReadOptions) -> Table:
    kind = suffix(path)
    if kind not in (*FORMATS, ".zip"):
        raise DataError(f"{path}: cannot read {kind or 'extensionless'} files; use one of {', '.join(FORMATS)}")
    try:
        inner, scratch = _unpacked(path)
        kind = suffix(inner)
        plain = path if scratch is None else scratch.path
        if not plain.stat().st_size:
            raise NoRows(str(path))
        reader = _reader_of_txt(plain, options) if kind == ".txt" else FORMATS[kind]
        for option in options.given(*_HEEDED):
            if reader.split(".")[1] not in _HEEDED[option]:
                raise DataError(f"data.{option} does not apply to {path}, a {kind} file")
        table = by_rules_that_fit(functools.partial(_function(reader), str(inner), plain), options)
    except DataError:
        raise
    except _DAMAGE as error:
        if getattr(error, "errno", None):  # the system's own complaint, rather than a library's
            raise
        raise DataError(f"{path} cannot be read as a {kind} file: {error}") from error
    for owner in filter(None, (table, table.test)):
        owner.__dict__["_unzipped"] = scratch  # must last as long as the table that reads it
    return table
