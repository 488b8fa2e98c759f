"""HDF5 files, and AnnData's layout of them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from torchbnp.errors import DataError
from torchbnp.io.binary import from_named
from torchbnp.io.extras import extra
from torchbnp.io.layout import listed
from torchbnp.io.tables import ROLE_OPTIONS, ArrayTable, ReadOptions, Table
from torchbnp.io.views import select


class _Dataset:
    """An array of a file that is open only during a read, so that the user's own programs can still write it."""

    def __init__(self, path: Path, node: Any):
        self._path = path
        self._key = node.name
        self.shape = node.shape or ()

    def __getitem__(self, rows: slice) -> np.ndarray:
        with _open(str(self._path), self._path) as file:
            return file[self._key][rows]


def _open(name: str, path: Path) -> Any:
    try:
        return extra("h5py", "hdf5", f"reading {name}").File(path, "r")
    except OSError as error:
        raise DataError(f"{name} cannot be read as an HDF5 file: {error}") from error


def _encoding(node: Any) -> str:
    kind = node.attrs.get("encoding-type", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _texts(node: Any) -> np.ndarray:
    """A column of AnnData's obs or var."""
    if _encoding(node) == "categorical":
        return np.append(_texts(node["categories"]), "")[node["codes"][:]]  # a code of -1 is missing
    if _encoding(node).startswith("nullable"):
        return np.where(node["mask"][:], "", _texts(node["values"]))
    return node.asstr()[:] if node.dtype.kind in "OS" else node[:].astype(str).astype(object)


def _array(path: Path, node: Any) -> Any:
    kind = _encoding(node)
    if kind in ("csr_matrix", "csc_matrix"):
        parts = tuple(node[part][:] for part in ("data", "indices", "indptr"))
        matrix = getattr(scipy.sparse, kind)(parts, tuple(node.attrs["shape"]))
        matrix.check_format()
        return matrix
    return _Dataset(path, node) if hasattr(node, "shape") else _texts(node)


def _arrays(group: Any, prefix: str = "") -> dict[str, Any]:
    """The nodes that are arrays, by their paths."""
    found = {}
    for key, node in group.items():
        if hasattr(node, "shape") or _encoding(node).startswith(("csr", "csc", "categorical", "nullable")):
            found[prefix + key] = node
        elif hasattr(node, "items") and prefix.count("/") < 8:  # links may form a circle
            found.update(_arrays(node, f"{prefix}{key}/"))
    return found


def _read_anndata(name: str, path: Path, file: Any, options: ReadOptions) -> Table:
    nodes = _arrays(file)
    key = options.key or "X"
    choices = [
        node_path for node_path in nodes if node_path in ("X", "raw/X") or node_path.startswith(("obsm/", "layers/"))
    ]
    if f"obsm/{key}" in choices:
        key = f"obsm/{key}"
    if key not in choices:
        raise DataError(f"{name} has no matrix {key!r}; name one of {listed(choices)} by data.key=NAME")

    def index(frame: str) -> np.ndarray:
        return _texts(file[frame][file[frame].attrs["_index"]])

    columns = {"id": ("id", index("obs"))}
    for role, wanted in options.roles.items():
        node_path = "obs/" + str(wanted).removeprefix("obs/")
        if node_path not in nodes:
            option = ROLE_OPTIONS[role]
            raise DataError(f"data.{option}={wanted} is not in the obs of {name}: {listed(list(file['obs']))}")
        columns[role] = (node_path.removeprefix("obs/"), _texts(nodes[node_path]))
    for role, wanted in options.carried.items():
        node_path = "obs/" + str(wanted).removeprefix("obs/")
        if node_path in nodes:
            columns[role] = (node_path.removeprefix("obs/"), _texts(nodes[node_path]))
    table = ArrayTable(f"{name}[{key}]", _array(path, nodes[key]), columns)
    if not key.startswith("obsm/"):
        table.schema.names = table.schema.sources = index("raw/var" if key == "raw/X" else "var").tolist()
    if options.key is None and len(choices) > 1:
        table.schema.notes.append(f"X is read; data.key can name another of {listed(choices)}")
    return select(table, options)


def read_hdf5(name: str, path: Path, options: ReadOptions) -> Table:
    options = replace(options, key=options.key and str(options.key).strip("/"))
    with _open(name, path) as file:
        if "obs" in file and "var" in file:
            if "_index" not in file["obs"].attrs:
                raise DataError(f"{name} is of an AnnData before 0.7; open it with anndata and write it again")
            return _read_anndata(name, path, file, options)
        if any(node is not None and "pandas_type" in node.attrs for node in file.values()):
            raise DataError(f"{name} is in pandas' own HDF5 layout, which pickles; save the frame with to_parquet")
        arrays = {key: lambda node=node: _array(path, node) for key, node in _arrays(file).items()}
        return from_named(name, arrays, options)
