"""From a table's typed columns to its rows of features. Every format that has columns comes through here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbnp.errors import DataError
from torchbnp.io import cells, roles, spelling, study
from torchbnp.io.arrays import advice
from torchbnp.io.columns import Column, Spelling
from torchbnp.io.layout import listed
from torchbnp.io.tables import ReadOptions, Schema, Table, category_role

HEAD_ROWS = 1000
_BLOCK_VALUES = 2**21

Block = tuple[np.ndarray, dict[str, Any]]  # (n, D) features, and the text of each role's column


class Conversion:
    """The roles of a table's columns, and the means to turn blocks of its cells into rows."""

    decimal = "."

    def __init__(self, name: str, columns: Sequence[Column], options: ReadOptions, has_names: bool = True):
        self.name = name
        self._options = options
        header = [column.name for column in columns]
        columns = study.studied(columns, options)
        self.columns = columns
        found = roles.assign(name, columns, options, has_names)
        self.roles = found
        self._categorical = set(found.categorical)
        self._vectors = {index for index in found.features if columns[index].kind == "vector"} - self._categorical
        widths = [columns[index].width if index in self._vectors else 1 for index in found.features]
        self._starts = np.cumsum([0, *widths])
        self._texts = dict(found.named)
        self.spellings: dict[int, Spelling] = {}
        for index, start in zip(found.features, self._starts.tolist(), strict=False):
            if index in self._categorical:
                self._texts[category_role(start)] = index
            elif index not in self._vectors and (spelled := study.spelling_of(name, columns[index], options)):
                self.spellings[index] = spelled
        used = {*found.features, *found.named.values(), *found.empty}
        self._fields = [index for index in used if columns[index].parent is not None]
        self.wanted = sorted(set(map(self.holder, used)))
        self.block_rows = max(1, _BLOCK_VALUES // max(sum(widths), 32))

        sources = [columns[index].name for index in found.features] if has_names else None
        is_bare = header == sources and not (self._categorical or self.spellings)
        self._schema = Schema(
            0,
            sum(widths),
            None if self._vectors else sources,
            {role: columns[index].name or "index" for role, index in self._texts.items()},
            self._notes(),
            sources=sources,
            spellings={columns[index].name: list(spelled) for index, spelled in self.spellings.items()} or None,
            header=header if sources and not (is_bare or self._vectors) else None,
            left_out={columns[index].name or f"column {index + 1}": reason for index, reason in found.left_out.items()},
        )

    def holder(self, index: int) -> int:
        """The column of the file that holds this one, which may be nested in it."""
        parent = self.columns[index].parent
        return index if parent is None else parent

    def _notes(self) -> list[str]:
        options = self._options
        if options.expected is not None:
            return []
        notes = [study.note_on(self.columns[index].name, spelled) for index, spelled in self.spellings.items()]
        if "auto" in options.categorical and self._categorical:
            names = listed([self.columns[index].name for index in self.roles.categorical])
            notes.append(f"column {names} is read as categories; data.ignore would leave one out")
        if "text" not in self.roles.named:
            return notes
        text = self.columns[self.roles.named["text"]].name
        sources = listed([self.columns[index].name for index in self.roles.features], 6)
        if not self.roles.features and options.encoder is not None:
            notes.append(f"the text of {text!r} is learned from, as embedded by {options.encoder}")
        elif self._vectors and options.text_column is None:
            notes.append(f"the vectors of {sources} are learned from, and the text of {text!r} gives the keywords")
        elif self.roles.features and not self._vectors:
            remedy = "model=hdp" if options.encoder is None else f"data.columns={text}, or pass that column alone"
            notes.append(
                f"the text of {text!r} is not learned from: the clusters come from {sources}, "
                f"and it only gives their keywords; for its themes use {remedy}"
            )
        return notes

    def schema(self, rows: int = 0) -> Schema:
        return replace(self._schema, n_rows=rows, notes=list(self._schema.notes), left_out=dict(self._schema.left_out))

    def at_row(self, first: int) -> Callable[[int, int], str]:
        """Names a cell of a block that starts at row ``first``."""
        return lambda row, index: f"row {first + row}, column {self.columns[index].name!r}"

    def values(self, block: Mapping[int, Any]) -> np.ndarray:
        """The features, unchecked, of the ``wanted`` columns by position. Categories are 0 until they are coded."""
        rows = len(block[self.wanted[0]])
        features = self.roles.features
        pieces = {index: np.zeros((rows, 1)) for index in self._categorical}
        pieces.update({index: cells.vectors(block[index], self.columns[index].width) for index in self._vectors})
        for index, spelled in self.spellings.items():
            pieces[index] = self._as_spelled(block[index], spelled)[:, None]
        texts = [index for index in features if index not in pieces and block[index].type == pa.string()]
        if texts:
            # In one call, since a wide file has few rows in a block.
            together = self._numbers(pa.concat_arrays([block[index] for index in texts]))
            pieces.update(zip(texts, together.reshape(len(texts), rows, 1), strict=True))
        ordered = [pieces[index] if index in pieces else cells.numbers(block[index])[:, None] for index in features]
        return ordered[0] if len(ordered) == 1 else np.hstack(ordered or [np.zeros((rows, 0))])

    def _as_spelled(self, column: Any, spelled: Spelling) -> np.ndarray:
        if pa.types.is_temporal(column.type):
            return cells.times(column)
        return spelling.read(column, spelled, self.decimal) if cells.is_text(column.type) else cells.numbers(column)

    def _numbers(self, texts: Any) -> np.ndarray:
        """Plain numbers, among which any may be written as (2.50) or as 4K."""
        values = cells.numbers(texts, self.decimal)
        unread = np.isinf(values)
        if self._options.rules > 2 and unread.any():
            values = values.copy()
            values[unread] = spelling.read(texts.filter(unread), Spelling("amount"), self.decimal)
        return values

    def _cells(self, index: int, column_at: Callable[[int], Any]) -> Any:
        return cells.field(column_at(self.holder(index)), self.columns[index].path)

    def features(self, block: Mapping[int, Any], place: Callable[[int, int], str]) -> np.ndarray:
        """``values``, checked. ``place`` names a cell from its row in the block and its column's position."""
        block = {**block, **{index: self._cells(index, block.__getitem__) for index in self._fields}}
        for index in self.roles.empty:
            filled = np.isfinite(cells.numbers(block[index], self.decimal))
            if filled.any():
                name = self.columns[index].name or index
                raise DataError(
                    f"{self.name}: {place(int(filled.argmax()), index)} has a number, but the column's first rows are "
                    f"empty; leave it out with data.ignore={name}, or name it in data.columns"
                )
        values = self.values(block)
        with np.errstate(all="ignore"):
            # The quickest look at every value that wakes no BLAS thread to vie with torch's.
            if self._options.bad_rows == "skip" or np.isfinite(np.einsum("ij->", values)):
                return values
        bad = np.isinf(values) if self._options.missing else ~np.isfinite(values)
        if bad.any():
            row, column = divmod(int(bad.argmax()), values.shape[1])
            index = self.roles.features[int(np.searchsorted(self._starts, column, "right")) - 1]
            is_gap = bool(np.isnan(values[row, column]))
            width = self.columns[index].width if index in self._vectors else None
            cause = cells.fault(block[index], row, width, None if is_gap else self.spellings.get(index))
            alike = np.isnan(values[:, column]) if is_gap else np.isinf(values[:, column])
            remedy = advice(is_gap, int(alike.sum()), len(values))
            raise DataError(f"{self.name}: {place(row, index)}: {cause}; {remedy}")
        return values

    def text(self, role: str, column_at: Callable[[int], Any]) -> Any:
        return cells.texts(self._cells(self._texts[role], column_at))

    def block(self, block: Mapping[int, Any], place: Callable[[int, int], str]) -> Block:
        block = {index: cells.plain(column) for index, column in block.items()}
        return self.features(block, place), {role: self.text(role, block.__getitem__) for role in self._texts}


def columns_of(head: Any, index: Sequence[Any] = ()) -> list[Column]:
    """The types of an Arrow batch's or table's columns. pandas has stored its index in those that ``index`` names."""
    pairs = zip(head.schema.names, head.slice(0, HEAD_ROWS).columns, strict=True)
    columns = [cells.describe(name, column) for name, column in pairs]
    return [Column(column.name, "index") if column.name in index else column for column in columns]


def pandas_index(schema: pa.Schema) -> list[Any]:
    return list((schema.pandas_metadata or {}).get("index_columns", []))


class Converted(Table):
    """Columns that can be sliced anywhere, by their positions, and are converted as they are read."""

    def __init__(self, conversion: Conversion, columns: Mapping[int, Any], first_row: int = 0):
        self._conversion = conversion
        self._columns = columns
        self._first_row = first_row
        self.name = conversion.name
        self.schema = conversion.schema(len(columns[conversion.wanted[0]]))

    def _slice(self, index: int, start: int, stop: int) -> Any:
        return cells.plain(self._columns[index].slice(start, stop - start))

    def _read(self, start: int, stop: int) -> Any:
        block = {index: self._slice(index, start, stop) for index in self._conversion.wanted}
        return self._conversion.features(block, self._conversion.at_row(self._first_row + start))

    def column(self, role: str, start: int, stop: int) -> list[str]:
        return pc.fill_null(self._conversion.text(role, lambda index: self._slice(index, start, stop)), "").to_pylist()
