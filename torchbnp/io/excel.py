"""Excel workbooks. A sheet is laid out as freely as a CSV file, and so is read as one."""

import csv
import itertools
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from torchbnp.errors import DataError
from torchbnp.io.binary import Scratch
from torchbnp.io.extras import extra
from torchbnp.io.layout import listed
from torchbnp.io.tables import NoRows, ReadOptions, Table
from torchbnp.io.text import read_text
from torchbnp.io.typed import HEAD_ROWS

_UNSAVED = "its formulas have no saved values; open the workbook in a spreadsheet program, and save it again"


def _chosen_sheet(name: str, book: Any, key: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs declare a wrong size
    filled = [title for title, sheet in sheets.items() if any(map(any, sheet.values))]
    if key is not None and str(key) in sheets:
        return sheets[str(key)]
    if key is None and not filled:
        raise NoRows(name)
    shown = [title for title in filled if sheets[title].sheet_state == "visible"] or filled
    if key is not None or len(shown) > 1:
        raise DataError(f"{name} has the sheets {listed(filled)}; name one by data.key=NAME")
    return sheets[shown[0]]


def _unsaved_columns(openpyxl: Any, path: Path, title: str) -> set[str]:
    """What is written above formulas that a program stored without working them out."""
    with path.open("rb") as file, path.open("rb") as again:
        sheets = [
            openpyxl.load_workbook(source, read_only=True, data_only=data_only)[title]
            for source, data_only in ((file, True), (again, False))
        ]
        above: dict[int, set[str]] = defaultdict(set)
        unsaved = set()
        for sheet in sheets:
            sheet.reset_dimensions()
        for values, written in itertools.islice(zip(sheets[0].values, sheets[1].values, strict=False), HEAD_ROWS):
            for index, (value, formula) in enumerate(zip(values, written, strict=False)):
                if isinstance(value, str):
                    above[index].add(value.strip())
                elif value is None and formula is not None:
                    unsaved.update(above[index] or {f"column {index + 1}"})
    return unsaved


def read_excel(name: str, path: Path, options: ReadOptions) -> Table:
    openpyxl = extra("openpyxl", "excel", f"reading {name}")
    scratch = Scratch()
    with path.open("rb") as file, scratch.path.open("w", encoding="utf-8", newline="") as copy:
        try:
            sheet = _chosen_sheet(name, openpyxl.load_workbook(file, read_only=True, data_only=True), options.key)
            width = max(map(len, sheet.values), default=0)
            rows = ([*row, *[None] * (width - len(row))] for row in sheet.values)
            csv.writer(copy, delimiter="\t", quoting=csv.QUOTE_ALL).writerows(rows)
        except ParseError as error:
            raise DataError(f"{name} is damaged: {error}") from error
    try:
        as_text = replace(options, delimiter="\t", decimal=options.decimal or ".", encoding="utf-8")
        table = read_text(name, scratch.path, as_text)
    except DataError as error:
        unsaved = _unsaved_columns(openpyxl, path, sheet.title)
        if unsaved and (isinstance(error, NoRows) or "empty" in str(error)):
            raise DataError(f"{name}: column {listed(sorted(unsaved))} cannot be read, since {_UNSAVED}") from error
        raise
    left_out = table.schema.left_out
    empty = {column for column, reason in left_out.items() if reason == "it is empty"}
    if empty:
        left_out.update(dict.fromkeys(empty & _unsaved_columns(openpyxl, path, sheet.title), _UNSAVED))
    return table
