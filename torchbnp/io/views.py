"""Tables that show another one with chosen columns, with its categories as codes, or without its bad rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbnp.errors import DataError
from torchbnp.io.layout import Layout, is_numbering, lacking, matching, natural, position
from torchbnp.io.tables import ReadOptions, Schema, Table, category_role
from torchbnp.kernels import sparse

MAX_LEVELS = 4096
_SCAN_VALUES = 2**22
_NO_LEVEL = ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "null", "NULL", "?"]


class View(Table):
    """The rows of ``base``, under another schema."""

    def __init__(self, base: Table, schema: Schema):
        self.base, self.name, self.schema, self.test = base, base.name, schema, base.test

    def _read(self, start: int, stop: int) -> Any:
        return self.base.rows(start, stop)

    def column(self, role: str, start: int, stop: int) -> list[str]:
        return self.base.column(role, start, stop)

    def locate(self, row: int) -> tuple[str, int]:
        return self.base.locate(row)


class Selection(View):
    """Some columns of ``base``, in any order. ``taken`` gives others a role, by their positions."""

    def __init__(self, base: Table, columns: Sequence[int], taken: dict[str, int] | None = None):
        self._columns, self._taken = list(columns), taken or {}
        old = base.schema
        labels = old.names or [f"column {at}" for at in range(old.n_columns)]
        names = old.names and [old.names[at] for at in columns]
        roles = {**old.roles, **{role: labels[at] for role, at in self._taken.items()}}
        left_out = {labels[at]: "it was not chosen" for at in sorted(set(range(old.n_columns)) - set(columns))}
        left_out.update(
            {labels[at]: f"it is taken as the {r} column" for r, at in self._taken.items() if at not in columns}
        )
        changes: dict[str, Any] = {"names": names, "sources": names or old.sources, "roles": roles}
        super().__init__(base, replace(old, n_columns=len(columns), left_out={**old.left_out, **left_out}, **changes))
        # A category keeps its role when it moves.
        moved = {category_role(new): category_role(at) for new, at in enumerate(columns)} if old.categorical else {}
        self._moved = {new: role for new, role in moved.items() if role in old.roles}
        if self._moved:
            kept = {role: label for role, label in roles.items() if role not in self._moved.values()}
            self.schema.roles = {**kept, **{new: old.roles[role] for new, role in self._moved.items()}}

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
    schema, expected = table.schema, options.expected or Layout()
    by_name = schema.names and expected.names and schema.names != expected.names and not is_numbering(expected.names)
    unmet = {role: value for role, value in options.roles.items() if role not in schema.roles}
    carried = {role: value for role, value in options.carried.items() if role not in schema.roles}
    chosen = options.columns is not None or options.ignore or options.categorical
    if not (chosen or unmet or carried or by_name or expected.levels):
        return table
    names = schema.names or [str(at) for at in range(schema.n_columns)]

    def places(option: str) -> list[int]:
        return [position(table.name, value, names, option) for value in getattr(options, option)]

    if "text" in unmet:
        raise DataError(f"data.text_column does not apply to {table.name}, which holds only numbers")
    taken = {role: position(table.name, value, names, f"{role}_column") for role, value in unmet.items()}
    columns = list(range(len(names))) if options.columns is None else places("columns")
    if by_name:
        columns, absent = matching(expected.names or [], names)
        if absent:
            raise lacking(table.name, absent, names)
    unwanted, categorical = {*places("ignore"), *taken.values()}, places("categorical")
    if not (columns := [at for at in columns if at not in unwanted] + [at for at in categorical if at not in columns]):
        raise DataError(f"the options of data leave no column of {table.name} to learn from")
    categorical += [at for at, levels in zip(columns, expected.levels or (), strict=False) if levels is not None]
    if categorical and schema.sparse:
        raise DataError(f"data.categorical does not apply to {table.name}, which is sparse")
    taken.update({category_role(new): at for new, at in enumerate(columns) if at in categorical})
    taken.update({role: position(table.name, value, names, "keep_columns") for role, value in carried.items()})
    return Selection(table, columns, taken)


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
    for at in table.schema.categorical:
        seen = set[str]()
        for span in _spans(table):
            seen.update(level_names(table.column(category_role(at), *span)).unique().to_pylist())
            if len(seen) > MAX_LEVELS:
                name = table.schema.roles[category_role(at)]
                raise DataError(
                    f"{table.name}: column {name!r} has over {MAX_LEVELS:,} values, too many for a category"
                )
        found = sorted(sorted(seen - set(_NO_LEVEL)), key=natural)
        # Small whole numbers in a bare array stay their own codes, since such an array may later be passed as it is.
        if table.schema.sources is None and found and all(level.isdecimal() and int(level) < 256 for level in found):
            found = list(map(str, range(int(found[-1]) + 1)))
        levels[at] = found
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
        for at in self.schema.categorical:
            levels = (self.schema.levels or [])[at] or []
            texts = level_names(self.base.column(category_role(at), start, stop))
            places = pc.index_in(texts, pa.array(levels + _NO_LEVEL)).fill_null(-1).to_numpy()
            codes = np.where(places < 0, len(levels), np.where(places < len(levels), places, np.nan))
            x[:, at] = torch.from_numpy(codes)
        return x


def bad_rows_in(table: Table, missing: bool) -> list[int]:
    """The rows that hold an infinite or unreadable value, or unless ``missing`` an absent one."""
    found: list[int] = []
    for start, stop in _spans(table):
        x = table.rows(start, stop)
        values = x.values() if sparse.is_sparse(x) else x
        bad = values.isinf() if missing else ~values.isfinite()
        own = sparse.row_of_values(x)[bad].unique() if sparse.is_sparse(x) else bad.any(1).nonzero()[:, 0]
        found += (own + start).tolist()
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
        if not len(rows := self.origins(start, stop)):
            return self.base.rows(0, 0)
        return sparse.take(self.base.rows(int(rows[0]), int(rows[-1]) + 1), torch.from_numpy(rows - rows[0]))

    def column(self, role: str, start: int, stop: int) -> list[str]:
        if not len(rows := self.origins(start, min(stop, self.schema.n_rows))):
            return []
        return np.array(self.base.column(role, int(rows[0]), int(rows[-1]) + 1), object)[rows - rows[0]].tolist()

    def locate(self, row: int) -> tuple[str, int]:
        return self.base.locate(int(self.origins(row, row + 1)[0]))
