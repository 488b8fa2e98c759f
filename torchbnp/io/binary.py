"""Readers of .npy, .npz, .pt and safetensors files. None of them builds arbitrary objects."""

import gzip
import math
import shutil
import struct
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from torchbnp.errors import DataError
from torchbnp.io.tables import ArrayTable, ReadOptions, Table

_USUAL_KEYS = ("X", "x", "X_train", "x_train", "embeddings", "embedding", "features", "data")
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


class _Npy:
    """An array in NumPy's format, at ``offset`` of a file. Slices are read, not mapped, so memory stays bounded."""

    def __init__(self, name: str, source: Path | Scratch, offset: int = 0):
        self._source = source  # a scratch file lasts only while it is held
        self._path = source if isinstance(source, Path) else source.path
        with self._path.open("rb") as file:
            file.seek(offset)
            old = np.lib.format.read_magic(file) == (1, 0)
            header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            self.shape, self._by_column, self._dtype = header(file)
            self._start = file.tell()
        if self._dtype.hasobject:
            raise DataError(f"{name} holds Python objects, which are never unpickled; save a numeric array")
        if self._path.stat().st_size < self._start + math.prod(self.shape) * self._dtype.itemsize:
            raise DataError(f"{name} is cut short: it does not hold the {self.shape} values that it declares")

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        count, width = max(stop - start, 0), math.prod(self.shape[1:])
        runs = [(c * self.shape[0] + start, count) for c in range(width)] if self._by_column else []
        with self._path.open("rb") as file:
            pieces = []
            for first, length in runs or [(start * width, count * width)]:
                file.seek(self._start + first * self._dtype.itemsize)
                pieces.append(np.fromfile(file, self._dtype, length))
        return (np.stack(pieces, 1) if runs else pieces[0]).reshape(count, *self.shape[1:])


class _Safetensor:
    def __init__(self, path: Path, key: str):
        self._path, self._key = path, key
        self.shape = tuple(self._with(lambda piece: piece.get_shape()))

    def _with(self, action: Callable[[Any], Any]) -> Any:
        from safetensors import safe_open

        with safe_open(self._path, "pt") as file:
            return action(file.get_slice(self._key))

    def __getitem__(self, rows: slice) -> Tensor:
        start, stop, _ = rows.indices(self.shape[0])
        return self._with(lambda piece: piece[start:stop].clone())


def _from_named(name: str, arrays: Mapping[str, Callable[[], Any]], options: ReadOptions) -> Table:
    """The table in a file of named arrays, with its ids, labels and test rows."""
    key = options.key or next((usual for usual in _USUAL_KEYS if usual in arrays), None)
    if key is None:
        matrices = [k for k, array in arrays.items() if len(arrays) == 1 or len(array().shape) == 2]
        if len(matrices) != 1:
            raise DataError(f"{name} holds {sorted(arrays)}; name the one with the rows by data.key=NAME")
        key = matrices[0]
    given = {"id": options.id_column, "label": options.label_column, "group": options.group_column}
    for wanted in (key, *given.values()):
        if wanted is not None and wanted not in arrays:
            raise DataError(f"{name} has no array {wanted!r}; it holds {sorted(arrays)}")

    def table(main: str, names: dict[str, Any]) -> ArrayTable:
        rows = arrays[main]()
        found = {role: (k, arrays[k]()) for role, k in names.items() if k in arrays}
        # An array that only has a usual name may be something else, such as one-hot labels.
        fitting = {r: c for r, c in found.items() if given[r] or tuple(c[1].shape) == tuple(rows.shape[:1])}
        return ArrayTable(f"{name}[{main}]", rows, fitting)

    names = {role: given[role] or next((k for k in keys if k in arrays), None) for role, keys in _ROLE_KEYS.items()}
    result = table(key, names)
    if (test := key.removesuffix("_train") + "_test") in arrays:
        result.test = table(test, {role: str(k).removesuffix("_train") + "_test" for role, k in names.items()})
    return result


def read_npy(name: str, path: Path, options: ReadOptions) -> Table:
    return ArrayTable(name, _Npy(name, path))


def read_npz(name: str, path: Path, options: ReadOptions) -> Table:
    with zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if {"format", "shape", "data"} <= set(members):
            import scipy.sparse

            return ArrayTable(name, scipy.sparse.load_npz(path))

        def member(info: zipfile.ZipInfo) -> _Npy:
            label = f"{name}[{info.filename.removesuffix('.npy')}]"
            if info.compress_type != zipfile.ZIP_STORED:
                return _Npy(label, Scratch.holding(archive.open(info)))
            with path.open("rb") as file:
                # A member's data follows a 30-byte header, whose last four bytes give the lengths of two fields.
                file.seek(info.header_offset + 26)
                return _Npy(label, path, info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))))

        return _from_named(name, {key: lambda i=info: member(i) for key, info in members.items()}, options)  # type: ignore[misc]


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
        return ArrayTable(name, saved)
    if not isinstance(saved, dict):
        raise DataError(f"{name} holds a {type(saved).__name__}, not a tensor or a dict of tensors")
    arrays = {str(k): v if isinstance(v, Tensor) else np.asarray(v, dtype=object) for k, v in saved.items()}
    return _from_named(name, {key: lambda a=array: a for key, array in arrays.items()}, options)  # type: ignore[misc]


def read_safetensors(name: str, path: Path, options: ReadOptions) -> Table:
    from safetensors import safe_open

    with safe_open(path, "pt") as file:
        keys = list(file.keys())
    return _from_named(name, {key: lambda k=key: _Safetensor(path, k) for key in keys}, options)  # type: ignore[misc]
