"""Readers of .npy, .npz, .pt, safetensors and .fvecs files. None of them builds arbitrary objects."""

import gzip
import itertools
import math
import re
import shutil
import struct
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from torchbnp.errors import DataError
from torchbnp.io.arrays import as_tensor
from torchbnp.io.batches import USUAL_KEYS
from torchbnp.io.layout import listed
from torchbnp.io.stores import StorePath
from torchbnp.io.tables import ROLE_OPTIONS, ArrayTable, ReadOptions, Table
from torchbnp.io.views import select

_MANY_ARRAYS = 50  # more than a table has columns that are saved one by one
_ROLE_KEYS = {"id": ("ids", "id"), "label": ("y", "y_train", "labels", "label"), "group": ("group_ids", "groups")}


class Scratch:
    """A temporary file that lasts as long as this object."""

    def __init__(self) -> None:
        with tempfile.NamedTemporaryFile(prefix="torchbnp-", delete=False) as file:
            self.path = Path(file.name)
        weakref.finalize(self, self.path.unlink, missing_ok=True)

    @classmethod
    def holding(cls, stream: IO[bytes] | gzip.GzipFile) -> "Scratch":
        scratch = cls()
        with stream, scratch.path.open("wb") as file:
            shutil.copyfileobj(stream, file)
        return scratch


def _values(file: IO[bytes], offset: int, dtype: np.dtype, count: int) -> np.ndarray:
    """``count`` values from ``offset`` on, or as many as there are."""
    raw = np.empty(count * dtype.itemsize, np.uint8)
    file.seek(offset)
    length = file.readinto(raw)  # type: ignore[attr-defined]
    return np.ndarray(length // dtype.itemsize if dtype.itemsize else count, dtype, raw)


class _Npy:
    """An array in NumPy's format, at ``offset`` of a file. Slices are read, not mapped, so memory stays bounded."""

    def __init__(self, name: str, source: Path | Scratch, offset: int = 0):
        self._source = source  # a scratch file lasts only while it is held
        self._path = source.path if isinstance(source, Scratch) else source
        with self._path.open("rb") as file:
            file.seek(offset)
            old = np.lib.format.read_magic(file) == (1, 0)
            header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            self.shape, self._by_column, self._dtype = header(file)
            self._start = file.tell()
        self._name = name
        self.pickled = self._dtype.hasobject
        if not self.pickled and self._path.stat().st_size < self._start + math.prod(self.shape) * self._dtype.itemsize:
            raise DataError(f"{name} is cut short: it does not hold the {self.shape} values that it declares")

    def require_numbers(self) -> None:
        if self.pickled:
            raise DataError(f"{self._name} holds Python objects, which are never unpickled; save numbers or strings")

    def __getitem__(self, rows: slice) -> np.ndarray:
        self.require_numbers()
        if self._by_column and isinstance(self._path, StorePath):  # each slice would take a request for each column
            self._source = Scratch.holding(self._path.open("rb"))
            self._path = self._source.path
        start, stop, _ = rows.indices(self.shape[0])
        count = max(stop - start, 0)
        width = math.prod(self.shape[1:])
        runs = [(c * self.shape[0] + start, count) for c in range(width)] if self._by_column else []
        with self._path.open("rb") as file:
            pieces = []
            for first, length in runs or [(start * width, count * width)]:
                pieces.append(_values(file, self._start + first * self._dtype.itemsize, self._dtype, length))
        return (np.stack(pieces, 1) if runs else pieces[0]).reshape(count, *self.shape[1:])


class _Safetensor:
    def __init__(self, path: Path, key: str):
        self._path = path
        self._key = key
        self.shape = tuple(self._with(lambda piece: piece.get_shape()))

    def _with(self, action: Callable[[Any], Any]) -> Any:
        from safetensors import safe_open

        with safe_open(self._path, "pt") as file:
            return action(file.get_slice(self._key))

    def __getitem__(self, rows: slice) -> Tensor:
        start, stop, _ = rows.indices(self.shape[0])
        return self._with(lambda piece: piece[start:stop].clone())


def _by_id(name: str, arrays: Mapping[str, Callable[[], Any]]) -> bool:
    """Whether the names are ids, each with its vector, rather than the names of a table's columns."""
    usual = {*USUAL_KEYS, *(key for keys in _ROLE_KEYS.values() for key in keys)}
    like_ids = name.endswith((".pt", ".pth", ".safetensors")) or all(re.search(r"(?<!arr_)\d", key) for key in arrays)
    if len(arrays) < (3 if like_ids and usual.isdisjoint(arrays) else _MANY_ARRAYS):
        return False
    shapes = {tuple(array().shape) for array in itertools.islice(arrays.values(), 20)}
    return all(shape and math.prod(shape) == shape[-1] > 1 for shape in shapes) and len(shapes) <= 2


def _stacked(name: str, arrays: Mapping[str, Callable[[], Any]]) -> ArrayTable:
    rows = [as_tensor(array()[:], f"{name}[{key}]").detach().reshape(-1) for key, array in arrays.items()]
    for key, row in zip(arrays, rows, strict=True):
        if len(row) != len(rows[0]):
            raise DataError(f"{name}: {key!r} holds {len(row)} numbers, but the first entry holds {len(rows[0])}")
    table = ArrayTable(name, torch.stack(rows), {"id": ("id", np.array(list(arrays), object))})
    table.schema.notes.append("each entry is taken as one row, with its key as the id")
    return table


def from_named(name: str, arrays: Mapping[str, Callable[[], Any]], options: ReadOptions) -> Table:
    """The table in a file of named arrays, with its ids, labels and test rows."""
    if options.key is None and _by_id(name, arrays):
        return select(_stacked(name, arrays), options)
    key = next((usual for usual in USUAL_KEYS if usual in arrays), None) if options.key is None else str(options.key)
    if key is None:
        matrices = [k for k, array in arrays.items() if len(arrays) == 1 or len(array().shape) == 2]
        if len(matrices) != 1:
            raise DataError(f"{name} holds {listed(sorted(arrays))}; name the one with the rows by data.key=NAME")
        key = matrices[0]
    given = {role: wanted for role, wanted in options.roles.items() if isinstance(wanted, str)}
    carried = {role: wanted for role, wanted in options.carried.items() if wanted in arrays}
    for wanted in (key, *given.values()):
        if wanted not in arrays:
            raise DataError(f"{name} has no array {wanted!r}; it holds {listed(sorted(arrays))}")

    def table(main: str, names: dict[str, Any]) -> Table:
        rows = arrays[main]()
        if isinstance(rows, _Npy):
            rows.require_numbers()
        by_role = {}
        pickled = []
        for role, label in names.items():
            if label not in arrays:
                continue
            values = arrays[label]()
            # An array that only has a usual name may be something else, such as one-hot labels.
            if role not in given and role not in carried and tuple(values.shape) != tuple(rows.shape[:1]):
                continue
            if role not in given and getattr(values, "pickled", False):
                pickled.append(label)
            else:
                by_role[role] = label, values
        found = ArrayTable(f"{name}[{main}]", rows, by_role)
        for label in pickled:
            found.schema.left_out[label] = "it holds Python objects, which are never unpickled; save it with dtype=str"
        return select(found, replace(options, **{ROLE_OPTIONS[role]: None for role in given}))  # type: ignore[arg-type]

    usual = {role: next((k for k in keys if k in arrays), None) for role, keys in _ROLE_KEYS.items()}
    names = {**{role: k for role, k in usual.items() if role not in options.roles}, **given, **carried}
    result = table(key, names)
    test = key.removesuffix("_train") + "_test"
    if test in arrays:
        result.test = table(test, {role: str(k).removesuffix("_train") + "_test" for role, k in names.items()})
    return result


def whole_file(name: str, array: Any, options: ReadOptions) -> Table:
    """The table of a file that is one array."""
    if options.key is not None:
        raise DataError(f"data.key does not apply to {name}, which holds one array")
    return select(ArrayTable(name, array), options)


def read_npy(name: str, path: Path, options: ReadOptions) -> Table:
    array = _Npy(name, path)
    array.require_numbers()
    return whole_file(name, array, options)


class _Vecs:
    """Rows that each start with their length, as in the TEXMEX sets of Jégou et al. (2011)."""

    def __init__(self, name: str, path: Path):
        kind = {"f": "<f4", "i": "<i4", "b": "u1"}[name.lower().removesuffix(".gz")[-5]]
        with path.open("rb") as file:
            width = int(_values(file, 0, np.dtype("<i4"), 1)[0])
        size = path.stat().st_size
        if width < 1 or size % (4 + width * np.dtype(kind).itemsize):
            raise DataError(f"{name} is damaged or cut short: its size does not fit rows of {width} numbers")
        self._name = name
        self._path = path
        self._row = np.dtype([("width", "<i4"), ("values", kind, (width,))])
        self.shape = size // self._row.itemsize, width

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        with self._path.open("rb") as file:
            block = _values(file, start * self._row.itemsize, self._row, max(stop - start, 0))
        odd = block["width"] != self.shape[1]
        if odd.any():
            raise DataError(f"{self._name}: row {start + int(odd.argmax())} is not of {self.shape[1]} numbers")
        return block["values"].copy()


def read_vecs(name: str, path: Path, options: ReadOptions) -> Table:
    return whole_file(name, _Vecs(name, path), options)


def read_npz(name: str, path: Path, options: ReadOptions) -> Table:
    with path.open("rb") as packed, zipfile.ZipFile(packed) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if {"format", "shape", "data"} <= set(members):
            import scipy.sparse

            packed.seek(0)
            return whole_file(name, scipy.sparse.load_npz(packed), options)

        def member(info: zipfile.ZipInfo) -> _Npy:
            label = f"{name}[{info.filename.removesuffix('.npy')}]"
            if info.compress_type != zipfile.ZIP_STORED:
                return _Npy(label, Scratch.holding(archive.open(info)))
            with path.open("rb") as file:
                # A member's data follows a 30-byte header, whose last four bytes give the lengths of two fields.
                file.seek(info.header_offset + 26)
                return _Npy(label, path, info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))))

        return from_named(name, {key: lambda i=info: member(i) for key, info in members.items()}, options)  # type: ignore[misc]


def read_pt(name: str, path: Path, options: ReadOptions) -> Table:
    try:
        # weights_only builds tensors and plain containers, and refuses every other object.
        saved = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except Exception as error:
        raise DataError(f"{name} is damaged, or holds objects other than tensors, which are never unpickled") from error
    if isinstance(saved, list | tuple) and saved and all(isinstance(item, Tensor) for item in saved):
        labelled = len(saved) == 2 and saved[0].ndim > saved[1].ndim
        saved = dict(zip("Xy", saved, strict=True)) if labelled else torch.vstack(list(saved))
    if isinstance(saved, Tensor):
        return whole_file(name, saved, options)
    if not isinstance(saved, dict):
        raise DataError(f"{name} holds a {type(saved).__name__}, not a tensor or a dict of tensors")
    arrays = {str(k): v if isinstance(v, Tensor) else np.asarray(v, dtype=object) for k, v in saved.items()}
    return from_named(name, {key: lambda a=array: a for key, array in arrays.items()}, options)  # type: ignore[misc]


def read_safetensors(name: str, path: Path, options: ReadOptions) -> Table:
    from safetensors import safe_open

    with safe_open(path, "pt") as file:
        keys = list(file.keys())
        if len(keys) > 100:  # opening the file for each would parse its long header each time
            return from_named(name, {key: lambda k=key: file.get_tensor(k) for key in keys}, options)  # type: ignore[misc]
    return from_named(name, {key: lambda k=key: _Safetensor(path, k) for key in keys}, options)  # type: ignore[misc]
