"""From a table's typed columns to its rows of features. Every format that has columns comes through here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbnp.errors import DataError
from torchbnp.io import cells, roles
from torchbnp.io.arrays import GAP_ADVICE, SKIP_ADVICE
from torchbnp.io.columns import Column
from torchbnp.io.tables import ReadOptions, Schema, Table, category_role

HEAD_ROWS = 1000
_BLOCK_VALUES = 2**21

Block = tuple[np.ndarray, dict[str, Any]]  # (n, D) features, and the text of each role's column


class Conversion:
    """The roles of a table's columns, and the means to turn blocks of its cells into rows."""

    decimal = "."

    def __init__(self, name: str, columns: Sequence[Column], options: ReadOptions, has_names: bool = True):
        self.name = name
        self.columns = columns
        self._options = options
        found = roles.assign(name, columns, options, has_names)
        self.roles = found
        self._categorical = set(found.categorical)
        self._vectors = {at for at in found.features if columns[at].kind == "vector"} - self._categorical
        widths = [columns[at].width if at in self._vectors else 1 for at in found.features]
        self._starts = np.cumsum([0, *widths])
        self._texts = dict(found.named)
        for at, start in zip(found.features, self._starts.tolist(), strict=False):
            if at in self._categorical:
                self._texts[category_role(start)] = at
        self.wanted = sorted({*found.features, *found.named.values(), *found.empty})
        self.block_rows = max(1, _BLOCK_VALUES // max(sum(widths), 32))
        sources = [columns[at].name for at in found.features] if has_names else None
        self._schema = Schema(
            0,
            sum(widths),
            None if self._vectors else sources,
            {role: columns[at].name or "index" for role, at in self._texts.items()},
            sources=sources,
            left_out={columns[at].name or f"column {at + 1}": reason for at, reason in found.left_out.items()},
        )

    def schema(self, rows: int = 0) -> Schema:
        return replace(self._schema, n_rows=rows, notes=[])

    def at_row(self, first: int) -> Callable[[int, int], str]:
        """Names a cell of a block that starts at row ``first``."""
        return lambda row, at: f"row {first + row}, column {self.columns[at].name!r}"

    def values(self, block: Mapping[int, Any]) -> np.ndarray:
        """The features, unchecked, of the ``wanted`` columns by position. Categories are 0 until they are coded."""
        rows, features = len(block[self.wanted[0]]), self.roles.features
        pieces = {at: np.zeros((rows, 1)) for at in self._categorical}
        pieces.update({at: cells.vectors(block[at], self.columns[at].width) for at in self._vectors})
        if spelled := [at for at in features if at not in pieces and block[at].type == pa.string()]:
            # In one call, since a wide file has few rows in a block.
            together = cells.numbers(pa.concat_arrays([block[at] for at in spelled]), self.decimal)
            pieces.update(zip(spelled, together.reshape(len(spelled), rows, 1), strict=True))
        ordered = [pieces[at] if at in pieces else cells.numbers(block[at])[:, None] for at in features]
        return ordered[0] if len(ordered) == 1 else np.hstack(ordered or [np.zeros((rows, 0))])

    def features(self, block: Mapping[int, Any], place: Callable[[int, int], str]) -> np.ndarray:
        """``values``, checked. ``place`` names a cell from its row in the block and its column's position."""
        for at in self.roles.empty:
            if (filled := np.isfinite(cells.numbers(block[at], self.decimal))).any():
                raise DataError(
                    f"{self.name}: {place(int(filled.argmax()), at)} has a number, but the column's first rows are "
                    f"empty; leave it out with data.ignore={self.columns[at].name or at}, or name it in data.columns"
                )
        values = self.values(block)
        with np.errstate(all="ignore"):
            # The quickest look at every value that wakes no BLAS thread to vie with torch's.
            if self._options.bad_rows == "skip" or np.isfinite(np.einsum("ij->", values)):
                return values
        if (bad := np.isinf(values) if self._options.missing else ~np.isfinite(values)).any():
            row, column = divmod(int(bad.argmax()), values.shape[1])
            at = self.roles.features[int(np.searchsorted(self._starts, column, "right")) - 1]
            cause = cells.fault(block[at], row, self.columns[at].width if at in self._vectors else None)
            advice = GAP_ADVICE if np.isnan(values[row, column]) else SKIP_ADVICE
            raise DataError(f"{self.name}: {place(row, at)}: {cause}; {advice}")
        return values

    def text(self, role: str, column_at: Callable[[int], Any]) -> Any:
        return cells.texts(column_at(self._texts[role]))

    def block(self, block: Mapping[int, Any], place: Callable[[int, int], str]) -> Block:
        block = {at: cells.plain(column) for at, column in block.items()}
        return self.features(block, place), {role: self.text(role, block.__getitem__) for role in self._texts}


def columns_of(head: Any, index: Sequence[Any] = ()) -> list[Column]:
    """The types of an Arrow batch's or table's columns. pandas has stored its index in those that ``index`` names."""
    pairs = zip(head.schema.names, head.slice(0, HEAD_ROWS).columns, strict=True)
    columns = [cells.describe(name, column) for name, column in pairs]
    return [replace(column, kind="index") if column.name in index else column for column in columns]


def pandas_index(schema: pa.Schema) -> list[Any]:
    return list((schema.pandas_metadata or {}).get("index_columns", []))


class Converted(Table):
    """Columns that can be sliced anywhere, by their positions, and are converted as they are read."""

    def __init__(self, conversion: Conversion, columns: Mapping[int, Any], first_row: int = 0):
        self._conversion, self._columns, self._first_row = conversion, columns, first_row
        self.name, self.schema = conversion.name, conversion.schema(len(columns[conversion.wanted[0]]))

    def _slice(self, at: int, start: int, stop: int) -> Any:
        return cells.plain(self._columns[at].slice(start, stop - start))

    def _read(self, start: int, stop: int) -> Any:
        block = {at: self._slice(at, start, stop) for at in self._conversion.wanted}
        return self._conversion.features(block, self._conversion.at_row(self._first_row + start))

    def column(self, role: str, start: int, stop: int) -> list[str]:
        return pc.fill_null(self._conversion.text(role, lambda at: self._slice(at, start, stop)), "").to_pylist()
