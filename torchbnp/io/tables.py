"""Rows that can be read from any position, wherever they are kept."""

import bisect
import hashlib
import itertools
import uuid
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchbnp.errors import DataError
from torchbnp.io.arrays import as_tensor, first_bad
from torchbnp.io.layout import Layout, listed
from torchbnp.kernels import sparse

_DIGEST_BLOCK_VALUES = 2**19
# The option that gives a column each role.
ROLE_OPTIONS = {
    "id": "id_column",
    "label": "label_column",
    "group": "group_column",
    "text": "text_column",
    "time": "time_column",
    "known label": "known_labels",
}
# Each release that read files in a new way has a number, which is that of its model files' format.
LATEST_RULES = 3


class NoRows(DataError):
    """An empty file, which among shards is passed over."""

    def __init__(self, name: str):
        super().__init__(f"{name} has no rows")


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. None means "find out"."""

    # The keys of the ``data`` config group.
    key: str | None = None
    id_column: str | int | None = None
    label_column: str | int | None = None
    group_column: str | int | None = None
    text_column: str | int | None = None
    time_column: str | int | None = None
    known_labels: str | int | None = None
    columns: Sequence[str | int] | None = None
    ignore: Sequence[str | int] = ()
    categorical: Sequence[str | int] = ()
    keep_columns: Sequence[str | int] = ()
    bad_rows: str = "error"
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None
    # What the model asks for.
    missing: bool = False  # absent cells are read as NaN
    counts: bool = False  # columns may be words
    documents: bool = False  # a text may be learned from
    vocabulary: Sequence[str] | None = None
    encoder: str | None = None  # what embeds a text, where there is nothing else to learn from
    progress: bool | None = None  # whether that shows a bar
    expected: Layout | None = None  # the columns that it has met before
    width: int = 0  # their number, if it is known
    rules: int = LATEST_RULES  # those that it was fitted with

    @property
    def roles(self) -> dict[str, str | int]:
        """The columns that the user gave a role."""
        given = {role: getattr(self, option) for role, option in ROLE_OPTIONS.items()}
        return {role: column for role, column in given.items() if column is not None}

    @property
    def takes_texts(self) -> bool:
        return self.documents or self.encoder is not None

    @property
    def carried(self) -> dict[str, str | int]:
        """The columns to copy into the labels, by the roles that give their text. They keep any other role."""
        return {f"carried {index}": column for index, column in enumerate(self.keep_columns)}

    @property
    def naming(self) -> list[str]:
        """The options in use that name columns."""
        lists = self.given("columns", "ignore", "categorical", "keep_columns")
        return [ROLE_OPTIONS[role] for role in self.roles] + lists

    @property
    def repeats_old_run(self) -> bool:
        """Whether a stopped run of an earlier release goes on, and so must find the very rows that it had."""
        return self.rules < 3 and self.expected is None

    def given(self, *names: str) -> list[str]:
        return [name for name in names if getattr(self, name) not in (None, (), [])]


def bytes_as_text(value: bytes) -> str:
    """Bytes that are no text become a UUID or hexadecimal."""
    text = value.decode(errors="replace")
    if "\ufffd" not in text and "".join(text.split()).isprintable():
        return text
    return str(uuid.UUID(bytes=value)) if len(value) == 16 else value.hex()


def category_role(column: int) -> str:
    """The role under which a table gives the text of one of its D columns that is categorical."""
    return f"category {column}"


@dataclass
class Schema:
    """What is known of a table without reading its rows."""

    n_rows: int
    n_columns: int  # 0 for text whose words are yet to be counted or embedded
    names: list[str] | None = None  # this, and the fields from ``sources`` to ``signature``, are as in ``Layout``
    roles: dict[str, str] = field(default_factory=dict)  # one of ``ROLE_OPTIONS``, or a category: its column
    notes: list[str] = field(default_factory=list)  # what the reader decided, to be shown to the user
    sparse: bool = False
    sources: list[str] | None = None
    levels: list[list[str] | None] | None = None
    text: str | None = None
    spellings: dict[str, list[str]] | None = None
    header: list[str] | None = None
    signature: list[float] | None = None
    left_out: dict[str, str] = field(default_factory=dict)  # each column that is not learned from, with the reason
    flat: bool = False  # the file holds one run of numbers, which could be a column or a row

    @property
    def layout(self) -> Layout:
        return Layout(self.names, self.sources, self.levels, self.text, self.spellings, self.header, self.signature)

    @property
    def categorical(self) -> list[int]:
        return sorted(int(role.split()[1]) for role in self.roles if role.startswith("category "))


def remarks(notes: list[str], left_out: dict[str, str]) -> list[str]:
    """The notes of a schema and what it leaves out, as lines for the user."""
    by_reason = defaultdict(list)
    for name, reason in left_out.items():
        by_reason[reason].append(name)
    return notes + [f"column {listed(names)} is left out: {reason}" for reason, names in by_reason.items()]


class Table(ABC):
    """Numeric features, with text columns for some roles. ``test`` holds held-out rows from the same file."""

    name: str
    schema: Schema
    test: "Table | None" = None
    missing = False  # whether ``read`` lets NaN pass

    @abstractmethod
    def _read(self, start: int, stop: int) -> Any: ...

    @abstractmethod
    def column(self, role: str, start: int, stop: int) -> list[str]:
        """The values of one of ``schema.roles``."""

    def locate(self, row: int) -> tuple[str, int]:
        """The file that a row is from, and its place there."""
        return self.name, row

    def rows(self, start: int, stop: int) -> Tensor:
        """These rows, unchecked."""
        return as_tensor(self._read(start, stop), self.name).detach()

    def read(self, start: int = 0, stop: int | None = None) -> Tensor:
        """These rows, checked to be finite."""
        x = self.rows(start, self.schema.n_rows if stop is None else min(stop, self.schema.n_rows))
        bad = first_bad(x, self.missing)
        if bad is not None:
            row, column, cause = bad
            name, row = self.locate(start + row)
            label = f" ({self.schema.names[column]!r})" if self.schema.names else ""
            raise DataError(f"{name}: row {row}, column {column}{label} is {cause}")
        return x

    def fingerprint(self, read: Callable[[int, int], Tensor] | None = None) -> str:
        """A digest of the rows: of all of them up to 2**25 values, and beyond that of 64 evenly spaced blocks."""
        rows = self.schema.n_rows
        width = self.schema.n_columns
        digest = hashlib.sha256(f"{rows} {width}".encode())
        size = max(1, _DIGEST_BLOCK_VALUES // width)
        step = size if self.schema.sparse else max(size, -(-rows // 64))
        for start in range(0, rows, step):
            block = (read or self.read)(start, start + size)
            pieces = (block.crow_indices(), block.col_indices(), block.values()) if sparse.is_sparse(block) else [block]
            for piece in pieces:
                digest.update(piece.double().contiguous().numpy().data)
        return digest.hexdigest()


class ArrayTable(Table):
    """Anything with a shape that can be sliced by rows. ``columns`` gives such vectors by role, with their names."""

    def __init__(self, name: str, array: Any, columns: dict[str, tuple[str, Any]] | None = None):
        shape = tuple(array.shape)
        shape = shape[::2] if shape[1:-1] == (1,) else shape  # each row was made in a batch of its own
        if len(shape) not in (1, 2):
            raise DataError(f"{name} has shape {shape}, not (rows, columns); flatten each row first")
        if len(shape) == 2 and not shape[1]:
            raise DataError(f"{name} has no columns")
        self.name = name
        self._columns = columns or {}
        self._array = as_tensor(array) if isinstance(array, Tensor) or hasattr(array, "tocsr") else array
        for label, values in self._columns.values():
            if tuple(values.shape) not in ((shape[0],), (shape[0], 1)):
                raise DataError(f"{name}: {label!r} has shape {tuple(values.shape)}, but there are {shape[0]} rows")
        roles = {role: label for role, (label, _) in self._columns.items()}
        is_sparse = isinstance(self._array, Tensor) and sparse.is_sparse(self._array)
        self.schema = Schema(shape[0], shape[1] if len(shape) == 2 else 1, roles=roles, sparse=is_sparse)
        self.schema.flat = len(shape) == 1
        taken = {role: label for role, label in roles.items() if not role.startswith("carried ")}
        self.schema.left_out = {label: f"it is taken as the {role} column" for role, label in taken.items()}

    def _read(self, start: int, stop: int) -> Any:
        if self.schema.sparse:
            return sparse.take(self._array, slice(start, stop))
        return self._array[start:stop].reshape(-1, self.schema.n_columns)

    def column(self, role: str, start: int, stop: int) -> list[str]:
        values = self._columns[role][1][start:stop].reshape(-1).tolist()
        return [bytes_as_text(value) if isinstance(value, bytes) else str(value) for value in values]


class Concatenation(Table):
    """Tables one under another, each opened only when its rows are wanted."""

    def __init__(self, name: str, schemas: Sequence[tuple[str, Schema]], open_piece: Callable[[int], Table]):
        first_name, first = schemas[0]
        for other_name, other in schemas[1:]:
            if other.names and first.names and other.names != first.names:
                odd = listed(sorted(set(other.names) ^ set(first.names)))
                raise DataError(f"the columns of {other_name} and of {first_name} differ in {odd}; see data.columns")
            if other.n_columns != first.n_columns:
                raise DataError(f"{other_name} has {other.n_columns} columns, but {first_name} has {first.n_columns}")
            if not first.n_columns and other.roles["text"].casefold() != first.roles["text"].casefold():
                found = f"{other.roles['text']!r} in {other_name}, but {first.roles['text']!r} in {first_name}"
                raise DataError(f"the text is {found}; choose one with data.text_column")
            for column, (kind, unit, _) in (other.spellings or {}).items():
                first_unit = (first.spellings or {}).get(column, [kind, unit])[1]
                if kind in ("amount", "measure") and unit != first_unit:
                    raise DataError(
                        f"column {column!r} is in {unit!r} in {other_name}, but {first_unit!r} in {first_name}"
                    )
        self.name = name
        self._open_piece = open_piece
        self._starts = [0, *itertools.accumulate(schema.n_rows for _, schema in schemas)]
        roles = {role: label for role, label in first.roles.items() if all(role in s.roles for _, s in schemas)}
        self.schema = replace(first, n_rows=self._starts[-1], roles=roles, notes=list(first.notes))
        self._names = [piece_name for piece_name, _ in schemas]

    def locate(self, row: int) -> tuple[str, int]:
        index = bisect.bisect_right(self._starts, row) - 1
        return (self.name, row) if self._names[index] == self.name else (self._names[index], row - self._starts[index])

    def _spans(self, start: int, stop: int) -> Iterator[tuple[Table, int, int]]:
        for index in range(bisect.bisect_right(self._starts, start) - 1, len(self._starts) - 1):
            begin, end = self._starts[index : index + 2]
            if begin >= stop:
                break
            if end > begin:
                yield self._open_piece(index), max(start, begin) - begin, min(stop, end) - begin

    def _read(self, start: int, stop: int) -> Any:
        pieces = [table.rows(begin, end) for table, begin, end in self._spans(start, stop)]
        return sparse.stack(pieces) if pieces else torch.zeros(0, self.schema.n_columns)

    def column(self, role: str, start: int, stop: int) -> list[str]:
        return [value for table, begin, end in self._spans(start, stop) for value in table.column(role, begin, end)]
