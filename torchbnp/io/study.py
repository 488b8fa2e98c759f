"""A closer look at a table's first rows: text that stands for numbers, numbers that are codes, and nested numbers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from torchbnp.io import spelling
from torchbnp.io.columns import Column, Spelling, guess_kind
from torchbnp.io.layout import Layout, listed
from torchbnp.io.tables import ReadOptions

CODE = r"^(0\d{3,}|\+\d{7,})$"  # a postcode, an account or a phone number
_NAMING_IT = "naming it in data.columns"
_MEANINGS = {"duration": "seconds", "date": "days since 1970"}


def studied(columns: Sequence[Column], options: ReadOptions) -> list[Column]:
    """``columns`` with all that their cells show, and after them the nested numbers that are to be learned from."""
    if options.rules < 3:
        return list(columns)
    known = (options.expected or Layout()).sources
    # A fitted model wants only its own columns, and every batch of a stream comes through here.
    wanted = {name.strip().casefold() for name in known or ()}
    by_name = wanted and wanted <= {column.name.strip().casefold() for column in columns}
    found = []
    for column in columns:
        if column.cells is not None:
            column = _counted(column)
        if not by_name or column.name.strip().casefold() in wanted:
            column = _looked_at(column, options)
        found.append(column)
    return found + _nested_numbers(found, options)


def _counted(column: Column) -> Column:
    cells = column.cells.filter(pc.not_equal(column.cells, ""))
    return replace(column, cells=cells, n_gaps=len(column.cells) - len(cells), n_distinct=len(cells.unique()))


def _looked_at(column: Column, options: ReadOptions) -> Column:
    # Dates are read only by name, and so need no look unless some columns are named.
    if column.kind == "date" and options.columns is None and options.expected is None:
        return column
    if column.cells is not None and column.spelling is None and spelling.may_be_numbers(column.cells):
        cells = spelling.filled(column.cells)
        column = _spelled(replace(column, cells=cells, n_gaps=column.n_gaps + len(column.cells) - len(cells)))
    if column.spelling is None or column.kind == "number":
        return column
    return replace(column, objection=_objection(column, column.spelling, options))


def _spelled(column: Column) -> Column:
    cells = column.cells
    if column.kind == "number" and column.whole and pc.any(pc.match_substring_regex(cells, CODE)).as_py():
        return replace(column, is_code=True)
    found = spelling.find(cells, column.words)
    if column.kind == "number":
        has_unit = found is not None and found.kind in ("amount", "measure") and found.unit
        return replace(column, spelling=found if has_unit else None)
    if found is None:
        is_number = np.isfinite(spelling.plain_numbers(cells, "."))
        if is_number.all() or is_number.mean() < 0.2:
            return column
        return replace(column, objection=_unreadable(cells.filter(~is_number).to_pylist()))
    return replace(column, spelling=found)


def _unreadable(cells: list[str]) -> str:
    return f"it holds numbers, but also cells such as {listed(list(dict.fromkeys(cells))[:3])}; replace or empty those"


def _objection(column: Column, found: Spelling, options: ReadOptions) -> str:
    """Why text that stands for numbers is not learned from unless it is named, if there is a reason."""
    if found.kind == "date":
        return f"it holds dates; {_NAMING_IT} would bring it in"
    if found.unit == "clock":
        return f"it looks like the time of day; {_NAMING_IT} would bring it in, as seconds"
    if found.kind == "digits" or (found.kind == "measure" and column.kind != "amount"):
        return ""
    if column.cells is not None:
        unreadable = np.isinf(spelling.read(column.cells, found))
        if unreadable.any():
            return _unreadable(column.cells.filter(unreadable).to_pylist())
    if found.kind == "measure":
        return f"it holds numbers with the unit {found.unit!r}; {_NAMING_IT}, or saving them bare, would bring it in"
    if column.n_gaps and not options.missing:
        return 'it has gaps; missing="marginalize" (model.missing=marginalize) would bring it in'
    return ""


def _nested_numbers(columns: Sequence[Column], options: ReadOptions) -> list[Column]:
    """Those that are asked for by name, or else all if they outnumber the table's own numbers."""
    ignored = {str(name).casefold() for name in options.ignore}
    fields = [
        replace(field, parent=index)
        for index, column in enumerate(columns)
        if not ignored & {column.name.casefold(), str(index)}
        for field in column.fields
    ]
    if not fields:
        return []
    named = [*options.roles.values(), *options.ignore, *options.categorical, *options.keep_columns]
    chosen = options.columns or (options.expected or Layout()).sources
    kinds = [guess_kind(column, index == 0) for index, column in enumerate(columns)]
    from_the_end = any(isinstance(name, int) and name < 0 for name in named)  # more columns would move these
    if not (chosen or options.counts or from_the_end or "vector" in kinds) and len(fields) > kinds.count("number"):
        return fields
    return [field for field in fields if field.name in (*named, *(chosen or ()))]


def spelling_of(table: str, column: Column, options: ReadOptions) -> Spelling | None:
    """How to read a column that is learned from. What a model has stored settles what these rows leave open."""
    if options.rules < 3:
        return None
    found = column.spelling
    stored = ((options.expected or Layout()).spellings or {}).get(column.name)
    if stored is not None and (found is not None or column.kind != "number"):
        before = Spelling(*stored)
        if found is None:
            found = before
        elif found.kind == "date":
            found = found._replace(unit=found.unit or before.unit)
        elif found.kind != "digits" or before.unit != "%":
            found = before._replace(decimal=found.decimal or before.decimal)
    if found is None:
        return None
    if stored is None and options.expected and options.expected.sources and not _has_one_reading(found):
        return None  # the model learned from bare numbers, in a unit that we were not told
    if found.kind == "date" and column.cells is not None:
        spelling.require_order(column.cells, found, f"{table}: column {column.name!r}")
    return found._replace(decimal="") if options.decimal else found


def _has_one_reading(found: Spelling) -> bool:
    return found.kind in ("flag", "digits") or (found.kind == "amount" and found.unit != "%")


def note_on(name: str, found: Spelling) -> str:
    """What a spelling means, for the user."""
    if found.kind == "flag":
        meaning = "1 for {} and 0 for {}".format(*found.unit.split("/"))
    elif found.unit == "%":
        meaning = "fractions, 0.12 for 12%"
    else:
        meaning = _MEANINGS.get(found.kind, f"numbers of {found.unit}" if found.unit else "numbers")
    return f"column {name!r} is read as {meaning}; data.ignore={name} would leave it out"
