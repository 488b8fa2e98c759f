"""Columns of Arrow values as numbers, vectors or text. A missing value becomes NaN, and an unreadable one infinity."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbnp.io.columns import VECTOR_WORDS, Column, Spelling
from torchbnp.io.spelling import MISSING, plain_numbers
from torchbnp.io.tables import bytes_as_text

_REAL = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_WRAPPER = r"(?:\w+\.)*(?:array|tensor|list|DenseVector|c|b?float\d+|u?int\d+)\("
_BRACKETED = re.compile(rf"(?:{_WRAPPER}|[\[({{]\s*)+['\"]?(?:{_REAL}|nan)['\"]?\s*(?:[,;\s)\]}}]).*", re.S)
_BARE = re.compile(rf"{_REAL}(?:(?:\s*[,;|]\s*|\s+){_REAL}){{2,}}")
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?)([ T]\d\d?:\d\d.*)?")
_AMOUNT = re.compile(
    r"[-+(]?([$€£¥₹]|[A-Z]{3} )? ?[-+]?\d[\d.,]*(\s?[^\W\d_]{1,5}[23]?|\s?[%$€£¥₹)-]|\s?°[CF]?)?(/\w+)?"
)
_MEASURED = re.compile(r"[$€£¥₹%°]|^\D*\d+(,\d{3})*[.,]\d+[^.]*$|\d\s(kg|g|mg|km|m|cm|mm|ms|s|l|ml|lbs?|EUR|USD)$")
_BURIED = re.compile(r"\[\s*(-?\d+\.\d*(e[-+]?\d+)?[,\s]+){2}")
_SPARK_FIELDS = {"type", "size", "indices", "values"}


def is_vector(cell: str) -> bool:
    """Whether a text is a list of numbers, as Python, NumPy, PyTorch, JSON or a database prints one."""
    if cell[-1:] in ("]", ")", "}"):
        if _BRACKETED.fullmatch(cell) is None:
            return False
        plain = re.sub(rf"{_WRAPPER}|\w+=[^,)]*|nan|inf|None|null|(?<=[\d.])[eE]", "", cell[:400])
        return re.search(r"[^\W\d]", plain[:200]) is None
    return cell.count(".") > 1 and _BARE.fullmatch(cell) is not None


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _is_number(kind: pa.DataType) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(kind) for test in tests)


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def _is_bytes(kind: pa.DataType) -> bool:
    return pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind)


def _is_spark(kind: pa.DataType) -> bool:
    return pa.types.is_struct(kind) and {field.name for field in kind} == _SPARK_FIELDS


def _holds_vectors(kind: pa.DataType, depth: int = 0) -> bool:
    kind = getattr(kind, "storage_type", kind)
    if _is_list(kind):
        return _holds_vectors(kind.value_type, depth + 1)
    if pa.types.is_struct(kind):
        return _is_spark(kind) or sum(_holds_vectors(field.type) for field in kind) == 1
    return depth > 0 and _is_number(kind)


def plain(column: Any) -> Any:
    """``column`` as one array of a basic type: without chunks, dictionary, extension or view."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if isinstance(column, pa.ExtensionArray):
        return plain(column.storage)
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    views = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    return column.cast(views[str(column.type)]) if str(column.type) in views else column


def numbers(column: Any, decimal: str = ".") -> np.ndarray:
    """(n,) values. They are float64, unless the column is of a narrower float."""
    if is_text(column.type):
        return plain_numbers(column, decimal)
    if not _is_number(column.type):
        return np.where(column.is_null().to_numpy(zero_copy_only=False), np.nan, np.inf)
    if column.type not in (pa.float16(), pa.float32()):
        column = column.cast(pa.float64(), safe=False)
    return column.to_numpy(zero_copy_only=False)


def times(column: Any) -> np.ndarray:
    """(n,) values of a temporal type: durations and times of day in seconds, and dates in days since 1970."""
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    ticks = column.view(pa.int32() if column.type.bit_width == 32 else pa.int64())
    seconds = numbers(ticks) / {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[column.type.unit]
    return seconds / 86400 if pa.types.is_timestamp(column.type) else seconds


def field(column: Any, path: Sequence[str]) -> Any:
    """What is nested at ``path`` in each cell."""
    if not path:
        return column
    if is_text(column.type):  # cells of mixed types, which were kept as JSON
        cells = [json.loads(cell) if cell and cell[0] == "{" else cell for cell in column.to_pylist()]
        return field(from_objects([cell.get(path[0]) if isinstance(cell, dict) else cell for cell in cells]), path[1:])
    if not pa.types.is_struct(column.type) or column.type.get_field_index(path[0]) < 0:
        return pa.nulls(len(column))
    return field(plain(pc.struct_field(column, [path[0]])), path[1:])


def _lengths(lists: Any) -> np.ndarray:
    return pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)


def _spark_vectors(column: Any) -> tuple[np.ndarray, np.ndarray]:
    fields = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
    stored = _lengths(fields["values"])
    dense = fields["type"].fill_null(1).to_numpy() == 1
    lengths = np.where(dense, stored, fields["size"].fill_null(0).to_numpy())
    places = np.arange(stored.sum()) - np.repeat(stored.cumsum() - stored, stored)
    places[np.repeat(~dense, stored)] = fields["indices"].filter(pa.array(~dense)).flatten().to_numpy()
    values = np.zeros(lengths.sum())
    values[places + np.repeat(lengths.cumsum() - lengths, stored)] = numbers(fields["values"].flatten())
    return lengths, values


def _unnested(column: Any) -> tuple[np.ndarray, np.ndarray]:
    """How many numbers each cell holds, and all of them in a row."""
    if is_text(column.type):
        cells = column.fill_null("")
        if pc.any(pc.match_substring(cells, "(")).as_py():
            # Spark prints a sparse vector as (size,[places],[values]), which is no list of its numbers.
            cells = pc.replace_substring_regex(cells, r"^\(\d+,\s*\[.*", "sparse")
            cells = pc.replace_substring_regex(cells, rf"{_WRAPPER}|\w+=[^,)]*", " ")
        for mark in "[](){},;|'\"":
            cells = pc.replace_substring(cells, mark, " ")
        cells = pc.ascii_trim_whitespace(cells)
        absent = pc.match_substring_regex(cells, f"^({MISSING})$", ignore_case=True)
        column = pc.ascii_split_whitespace(pc.if_else(absent, None, cells))
    if not (_is_list(column.type) or _holds_vectors(column.type)):
        return np.ones(len(column), np.int64), numbers(column)
    if _is_spark(column.type):
        return _spark_vectors(column)
    if pa.types.is_struct(column.type):
        return _unnested(plain(next(inner for inner in column.flatten() if _holds_vectors(inner.type))))
    lengths = _lengths(column)
    inner = plain(column.flatten())
    if not (_is_list(inner.type) or pa.types.is_struct(inner.type)):
        return lengths, numbers(inner)
    inner_lengths, values = _unnested(inner)
    totals = np.concatenate([[0], inner_lengths.cumsum()])
    return np.diff(totals[np.concatenate([[0], lengths.cumsum()])]), values


def vectors(column: Any, width: int) -> np.ndarray:
    """(n, width) values. A cell of another length is unreadable, and one with no numbers is missing."""
    lengths, values = _unnested(column)
    fitting = lengths == width
    if fitting.all():
        return values.reshape(-1, width)
    rows = np.where(lengths, np.inf, np.nan).astype(values.dtype)[:, None].repeat(width, 1)
    rows[fitting] = values[np.repeat(fitting, lengths)].reshape(-1, width)
    return rows


def fault(column: Any, row: int, width: int | None, spelling: Spelling | None = None) -> str:
    """Why a cell gave no finite number, or with ``width`` no finite vector."""
    value = column[row].as_py()
    if value is None or value == "" or value == []:
        return "the cell is empty"
    if spelling is not None:
        return f"{str(value)[:60]!r} is no {spelling.kind} like the column's others ({spelling.unit or 'no unit'})"
    if width is None:
        return f"{str(value)[:60]!r} is not a finite number"
    if isinstance(value, str) and "..." in value:
        return "the vector was shortened with '...' when it was printed, so save it again with all its numbers"
    length = int(_unnested(column.slice(row, 1))[0][0])
    if length != width:
        return f"the cell holds {length} values, not {width} as the others do: {str(value)[:40]!r}"
    return "the vector holds an empty, NaN or infinite value, or one that is no number"


def _shown(value: Any) -> str | None:
    if isinstance(value, bytes):
        return bytes_as_text(value)
    if value is None or isinstance(value, str):
        return value
    return json.dumps(value, default=str, ensure_ascii=False) if isinstance(value, list | dict) else str(value)


def texts(column: Any) -> Any:
    """Any column as strings. Bytes that are no text become a UUID or hexadecimal."""
    if not _is_bytes(column.type):
        try:
            return column.cast(pa.string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
    return from_objects(column.to_pylist(), as_text=True)


def from_objects(values: Sequence[Any], as_text: bool = False) -> Any:
    """Python's values as an array: of their common type, or else of their texts."""
    if not as_text:
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            pass
        keys = list(dict.fromkeys(key for value in values if isinstance(value, dict) for key in value))
        if keys and all(value is None or isinstance(value, dict) for value in values):
            # One field of mixed types does not make text of the others.
            fields = [from_objects([(value or {}).get(key) for value in values]) for key in keys]
            return pa.StructArray.from_arrays(fields, list(map(str, keys)))
    return pa.array([_shown(value) for value in values], pa.string())


def number_column(name: str, values: np.ndarray) -> Column:
    return Column(name, "number", values[np.isfinite(values)].astype(np.float64))


def _holds_numerals(head: Any) -> bool:
    """Whether these are lists of fractions that were saved as strings."""
    if not (_is_list(head.type) and is_text(head.type.value_type)):
        return False
    values = numbers(head.flatten()[:1000])
    return bool(np.isfinite(values).all() and (values % 1).any())


def unquoted(column: Column) -> Column:
    """In JSON numbers are often quoted, and one stray "n/a" among them makes the column one of strings."""
    if column.kind not in ("text", "amount") or column.cells is None:
        return column
    values = numbers(column.cells)
    if np.isfinite(values).sum() <= np.isinf(values).sum():
        return column
    return replace(number_column(column.name, values), cells=column.cells)


def _nested_numbers(name: str, head: Any) -> tuple[Column, ...]:
    found: list[Column] = []
    for member, values in zip(head.type, head.flatten(), strict=True):
        inner = unquoted(describe(f"{name}.{member.name}", values))
        leaves = [inner] if inner.kind == "number" else inner.fields
        found += [replace(leaf, path=(member.name, *leaf.path)) for leaf in leaves]
    return tuple(found)


def describe(name: str, head: Any) -> Column:
    """The type of a column, from its first cells."""
    head = plain(head)
    column = _typed(name, head)
    if is_text(head.type) and column.kind in ("text", "prose", "amount", "date"):
        return replace(column, cells=head)
    if column.kind == "nested" and pa.types.is_struct(head.type):
        return replace(column, fields=_nested_numbers(name, head))
    if column.kind == "date" and pa.types.is_duration(head.type):
        return replace(column, kind="amount", spelling=Spelling("duration"), n_gaps=head.null_count)
    if column.kind == "date" and not pa.types.is_interval(head.type):
        spelled = Spelling("duration", "clock") if pa.types.is_time(head.type) else Spelling("date")
        return replace(column, cells=texts(head), spelling=spelled)
    return column


def _typed(name: str, head: Any) -> Column:
    kind = head.type
    spelled = is_text(head.type)
    if _is_number(kind) and head.null_count < len(head):
        return number_column(name, numbers(head))
    if spelled:
        cells = [cell.strip() for cell in head.drop_null().to_pylist()]
        cells = [cell for cell in cells if not re.fullmatch(MISSING, cell, re.IGNORECASE) and cell != "[]"][:100]
        if not cells:
            return Column(name, "empty")
        if 2 * sum(map(is_vector, cells)) < len(cells):
            if 2 * sum(bool(_BURIED.search(cell[:1000])) for cell in cells) > len(cells):
                return Column(name, "buried")
            if 2 * sum(bool(_DATE.fullmatch(cell)) for cell in cells) > len(cells):
                return Column(name, "date")
            if 2 * sum(bool(_AMOUNT.fullmatch(cell) and _MEASURED.search(cell)) for cell in cells) > len(cells):
                return Column(name, "amount")
            # Scripts without spaces have no short words to count.
            long = sum(len(cell.split()) for cell in cells) >= 3 * len(cells) or sum(map(len, cells)) > 80 * len(cells)
            return Column(name, "prose" if long else "text")
    elif not _holds_vectors(kind) and not _holds_numerals(head):
        kinds = {"empty": head.null_count == len(head), "date": pa.types.is_temporal(kind), "bytes": _is_bytes(kind)}
        return Column(name, next((label for label, fits in kinds.items() if fits), "nested"))
    lengths, values = _unnested(head.drop_null().slice(0, 64))
    sizes = Counter(lengths[lengths > 0].tolist())
    if not sizes:
        return Column(name, "empty")
    width, rows = sizes.most_common(1)[0]
    sample = values[np.isfinite(values)][:4096].astype(np.float64)
    column = Column(name, "vector", sample, width, rows < 0.9 * sizes.total(), spelled)
    if spelled and column.width == 1:
        return Column(name, "text")  # such as "(3)"
    tokens_or_tags = column.ragged and column.whole and column.words[-1] not in VECTOR_WORDS
    return Column(name, "nested") if tokens_or_tags else column
