"""Rows that can be read from any position, wherever they are kept."""

import bisect
import hashlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchbnp.errors import DataError
from torchbnp.io.arrays import as_matrix, as_tensor
from torchbnp.kernels import sparse

_DIGEST_BLOCK_VALUES = 2**19


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. These are the keys of the ``data`` config group; None means "find out"."""

    key: str | None = None
    id_column: str | int | None = None
    label_column: str | int | None = None
    group_column: str | int | None = None
    columns: Sequence[str | int] | None = None
    ignore: Sequence[str | int] = ()
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None


@dataclass
class Schema:
    """What is known of a table without reading its rows."""

    n_rows: int
    n_columns: int
    names: list[str] | None = None  # of the feature columns, where the file has them
    roles: dict[str, str] = field(default_factory=dict)  # "id", "label" or "group": that column's name
    notes: list[str] = field(default_factory=list)  # what the reader decided, to be shown to the user
    sparse: bool = False


class Table(ABC):
    """Numeric features, with text columns for some roles. ``test`` holds held-out rows from the same file."""

    name: str
    schema: Schema
    test: "Table | None" = None

    @abstractmethod
    def _read(self, start: int, stop: int) -> Any: ...

    @abstractmethod
    def column(self, role: str, start: int, stop: int) -> list[str]:
        """The values of one of ``schema.roles``."""

    def read(self, start: int = 0, stop: int | None = None) -> Tensor:
        """These rows, checked to be finite."""
        stop = self.schema.n_rows if stop is None else min(stop, self.schema.n_rows)
        rows = self._read(start, stop)
        try:
            return as_matrix(rows, first_row=start).detach()
        except DataError as error:
            raise DataError(f"{self.name}: {error}") from error

    def fingerprint(self) -> str:
        """A digest of the rows: of all of them up to 2**25 values, and beyond that of 64 evenly spaced blocks."""
        rows, width = self.schema.n_rows, self.schema.n_columns
        digest, size = hashlib.sha256(f"{rows} {width}".encode()), max(1, _DIGEST_BLOCK_VALUES // width)
        step = size if self.schema.sparse else max(size, -(-rows // 64))
        for start in range(0, rows, step):
            block = self.read(start, start + size)
            pieces = (block.crow_indices(), block.col_indices(), block.values()) if sparse.is_sparse(block) else [block]
            for piece in pieces:
                digest.update(piece.double().contiguous().numpy().data)
        return digest.hexdigest()


class ArrayTable(Table):
    """Anything with a shape that can be sliced by rows. ``columns`` gives such vectors by role, with their names."""

    def __init__(self, name: str, array: Any, columns: dict[str, tuple[str, Any]] | None = None):
        shape = tuple(array.shape)
        if len(shape) not in (1, 2):
            raise DataError(f"{name} has shape {shape}, not (rows, columns); flatten each row first")
        if len(shape) == 2 and not shape[1]:
            raise DataError(f"{name} has no columns")
        self.name, self._columns = name, columns or {}
        self._array = as_tensor(array) if isinstance(array, Tensor) or hasattr(array, "tocsr") else array
        for label, values in self._columns.values():
            if tuple(values.shape) not in ((shape[0],), (shape[0], 1)):
                raise DataError(f"{name}: {label!r} has shape {tuple(values.shape)}, but there are {shape[0]} rows")
        roles = {role: label for role, (label, _) in self._columns.items()}
        is_sparse = isinstance(self._array, Tensor) and sparse.is_sparse(self._array)
        self.schema = Schema(shape[0], shape[1] if len(shape) == 2 else 1, roles=roles, sparse=is_sparse)

    def _read(self, start: int, stop: int) -> Any:
        if self.schema.sparse:
            return sparse.take(self._array, slice(start, stop))
        return self._array[start:stop].reshape(-1, self.schema.n_columns)

    def column(self, role: str, start: int, stop: int) -> list[str]:
        values = self._columns[role][1][start:stop].reshape(-1).tolist()
        return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values]


class Concatenation(Table):
    """Tables one under another, each opened only when its rows are wanted."""

    def __init__(self, name: str, schemas: Sequence[tuple[str, Schema]], open_piece: Callable[[int], Table]):
        first_name, first = schemas[0]
        for other_name, other in schemas[1:]:
            if other.n_columns != first.n_columns:
                raise DataError(f"{other_name} has {other.n_columns} columns, but {first_name} has {first.n_columns}")
            if other.names and first.names and other.names != first.names:
                raise DataError(f"the columns of {other_name} differ in name or order from those of {first_name}")
        self.name, self._open_piece = name, open_piece
        self._starts = [0, *itertools.accumulate(schema.n_rows for _, schema in schemas)]
        roles = {role: label for role, label in first.roles.items() if all(role in s.roles for _, s in schemas)}
        self.schema = Schema(self._starts[-1], first.n_columns, first.names, roles, first.notes, first.sparse)

    def _spans(self, start: int, stop: int) -> Iterator[tuple[Table, int, int]]:
        for index in range(bisect.bisect_right(self._starts, start) - 1, len(self._starts) - 1):
            begin, end = self._starts[index : index + 2]
            if begin >= stop:
                break
            if end > begin:
                yield self._open_piece(index), max(start, begin) - begin, min(stop, end) - begin

    def _read(self, start: int, stop: int) -> Any:
        pieces = [table.read(begin, end) for table, begin, end in self._spans(start, stop)]
        return sparse.stack(pieces) if pieces else torch.zeros(0, self.schema.n_columns)

    def column(self, role: str, start: int, stop: int) -> list[str]:
        return [value for table, begin, end in self._spans(start, stop) for value in table.column(role, begin, end)]
