"""Tables that show another one with chosen columns, with its categories as codes, or without its bad rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbnp.errors import DataError
from torchbnp.io import roles
from torchbnp.io.layout import natural
from torchbnp.io.tables import ReadOptions, Schema, Table, category_role
from torchbnp.kernels import sparse

MAX_LEVELS = 4096
_SCAN_VALUES = 2**22
NO_LEVEL = ["", "\\N", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "null", "NULL", "?"]


class View(Table):
    """The rows of ``base``, under another schema."""

    def __init__(self, base: Table, schema: Schema):
        self.base = base
        self.name = base.name
        self.schema = schema
        self.test = base.test

    def _read(self, start: int, stop: int) -> Any:
        return self.base.rows(start, stop)

    def column(self, role: str, start: int, stop: int) -> list[str]:
        return self.base.column(role, start, stop)

    def locate(self, row: int) -> tuple[str, int]:
        return self.base.locate(row)


class Selection(View):
    """Some columns of ``base``, in any order. ``taken`` gives others a role, by their positions."""

    def __init__(self, base: Table, columns: Sequence[int], taken: dict[str, int] | None = None):
        self._columns = list(columns)
        self._taken = taken or {}
        old = base.schema
        labels = old.names or [f"column {index}" for index in range(old.n_columns)]
        names = old.names and [old.names[index] for index in columns]
        left_out = dict(old.left_out)
        for index in sorted(set(range(old.n_columns)) - set(columns)):
            left_out[labels[index]] = "it was not chosen"
        by_role = dict(old.roles)
        for role, index in self._taken.items():
            by_role[role] = labels[index]
            if index not in columns:
                left_out[labels[index]] = f"it is taken as the {role} column"
        # A category keeps its role when it moves.
        self._moved = {}
        for place, index in enumerate(columns):
            if category_role(index) in old.roles:
                self._moved[category_role(place)] = category_role(index)
        by_role = {role: label for role, label in by_role.items() if role not in self._moved.values()}
        by_role.update({role: old.roles[before] for role, before in self._moved.items()})
        sources = names or old.sources
        schema = replace(old, n_columns=len(columns), names=names, sources=sources, roles=by_role, left_out=left_out)
        super().__init__(base, schema)

    def _pick(self, start: int, stop: int, columns: list[int]) -> Any:
        x = self.base.rows(start, stop)
        if sparse.is_sparse(x):
            return sparse.to_csr(x.to_sparse_coo().index_select(1, torch.tensor(columns)))
        return x[:, columns]

    def _read(self, start: int, stop: int) -> Any:
        return self._pick(start, stop, self._columns)

    def column(self, role: str, start: int, stop: int) -> list[str]:
        if role not in self._taken:
            return self.base.column(self._moved.get(role, role), start, stop)
        values = self._pick(start, stop, [self._taken[role]]).to_dense()[:, 0].tolist()
        return [str(value).removesuffix(".0") for value in values]


def select(table: Table, options: ReadOptions) -> Table:
    """Apply the options that name columns to a table that is one array."""
    assigned = roles.assign_in_array(table.name, table.schema, options)
    return table if assigned is None else Selection(table, *assigned)


def _spans(table: Table) -> Iterator[tuple[int, int]]:
    size = 2**16 if table.schema.sparse else max(1, _SCAN_VALUES // max(table.schema.n_columns, 16))
    return ((start, min(start + size, table.schema.n_rows)) for start in range(0, table.schema.n_rows, size))


def level_names(values: Any) -> Any:
    """Texts as an Arrow array, spelled alike whatever the format that they came from: 2 for 2.0, true for True."""
    import pyarrow as pa
    import pyarrow.compute as pc

    texts = pc.replace_substring_regex(pc.utf8_trim_whitespace(pa.array(values, pa.string())), r"^(-?\d+)\.0+$", r"\1")
    return pc.if_else(pc.match_substring_regex(texts, "^(True|TRUE|False|FALSE)$"), pc.utf8_lower(texts), texts)


def levels_in(table: Table) -> list[list[str] | None]:
    """For each of the D columns that is categorical, the values that it takes."""
    levels: list[list[str] | None] = [None] * table.schema.n_columns
    for index in table.schema.categorical:
        seen = set[str]()
        for span in _spans(table):
            seen.update(level_names(table.column(category_role(index), *span)).unique().to_pylist())
            if len(seen) > MAX_LEVELS:
                name = table.schema.roles[category_role(index)]
                raise DataError(
                    f"{table.name}: column {name!r} has over {MAX_LEVELS:,} values, too many for a category"
                )
        found = sorted(sorted(seen - set(NO_LEVEL)), key=natural)
        # Small whole numbers in a bare array stay their own codes, since such an array may later be passed as it is.
        if table.schema.sources is None and found and all(level.isdecimal() and int(level) < 256 for level in found):
            found = list(map(str, range(int(found[-1]) + 1)))
        levels[index] = found
    return levels


class Coded(View):
    """Categories as the codes of ``levels``: NaN if missing, and one past the last for any other value."""

    def __init__(self, base: Table, levels: list[list[str] | None]):
        super().__init__(base, replace(base.schema, levels=levels))

    def _read(self, start: int, stop: int) -> Any:
        import pyarrow as pa
        import pyarrow.compute as pc

        x = self.base.rows(start, stop)
        x = x.to(torch.float32 if x.dtype == torch.float32 else torch.float64, copy=True)
        for index in self.schema.categorical:
            levels = (self.schema.levels or [])[index] or []
            texts = level_names(self.base.column(category_role(index), start, stop))
            places = pc.index_in(texts, pa.array(levels + NO_LEVEL)).fill_null(-1).to_numpy()
            codes = np.where(places < 0, len(levels), np.where(places < len(levels), places, np.nan))
            x[:, index] = torch.from_numpy(codes)
        return x


def bad_rows_in(table: Table, missing: bool) -> list[int]:
    """The rows that hold an infinite or unreadable value, or unless ``missing`` an absent one."""
    found: list[int] = []
    for start, stop in _spans(table):
        x = table.rows(start, stop)
        values = x.values() if sparse.is_sparse(x) else x
        bad = values.isinf() if missing else ~values.isfinite()
        rows = sparse.row_of_values(x)[bad].unique() if sparse.is_sparse(x) else bad.any(1).nonzero()[:, 0]
        found += (rows + start).tolist()
    return found


class Kept(View):
    """``base`` without the rows that ``skipped`` lists in order."""

    def __init__(self, base: Table, skipped: Sequence[int]):
        if len(skipped) == base.schema.n_rows:
            raise DataError(f"every row of {base.name} is bad; run without data.bad_rows=skip to see the first cause")
        super().__init__(base, replace(base.schema, n_rows=base.schema.n_rows - len(skipped)))
        self.skipped = np.array(skipped, np.int64)
        self._kept_before = self.skipped - np.arange(len(skipped))

    def origins(self, start: int, stop: int) -> np.ndarray:
        """The rows of ``base`` that these rows are."""
        rows = np.arange(start, stop)
        return rows + np.searchsorted(self._kept_before, rows, "right")

    def _read(self, start: int, stop: int) -> Any:
        rows = self.origins(start, stop)
        if not len(rows):
            return self.base.rows(0, 0)
        return sparse.take(self.base.rows(int(rows[0]), int(rows[-1]) + 1), torch.from_numpy(rows - rows[0]))

    def column(self, role: str, start: int, stop: int) -> list[str]:
        rows = self.origins(start, min(stop, self.schema.n_rows))
        if not len(rows):
            return []
        return np.array(self.base.column(role, int(rows[0]), int(rows[-1]) + 1), object)[rows - rows[0]].tolist()

    def locate(self, row: int) -> tuple[str, int]:
        return self.base.locate(int(self.origins(row, row + 1)[0]))
