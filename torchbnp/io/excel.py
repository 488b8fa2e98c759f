"""Excel workbooks. A sheet is laid out as freely as a CSV file, and so is read as one."""

import csv
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import ParseError

from torchbnp.errors import DataError
from torchbnp.io.binary import Scratch
from torchbnp.io.extras import extra
from torchbnp.io.layout import listed
from torchbnp.io.tables import NoRows, ReadOptions, Table
from torchbnp.io.text import read_text


def read_excel(name: str, path: Path, options: ReadOptions) -> Table:
    openpyxl = extra("openpyxl", "excel", f"reading {name}")
    scratch = Scratch()
    with path.open("rb") as file, scratch.path.open("w", encoding="utf-8", newline="") as copy:
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            for sheet in sheets.values():
                sheet.reset_dimensions()  # some programs declare a wrong size
            filled = [title for title, sheet in sheets.items() if any(map(any, sheet.values))]
            if options.key is None and not filled:
                raise NoRows(name)
            if str(options.key) not in sheets and (options.key is not None or len(filled) > 1):
                raise DataError(f"{name} has the sheets {listed(filled)}; name one by data.key=NAME")
            sheet = sheets[filled[0] if options.key is None else str(options.key)]
            width = max(map(len, sheet.values), default=0)
            rows = ([*row, *[None] * (width - len(row))] for row in sheet.values)
            csv.writer(copy, delimiter="\t", quoting=csv.QUOTE_ALL).writerows(rows)
        except ParseError as error:
            raise DataError(f"{name} is damaged: {error}") from error
    return read_text(
        name, scratch.path, replace(options, delimiter="\t", decimal=options.decimal or ".", encoding="utf-8")
    )
