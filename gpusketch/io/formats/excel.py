"""Excel workbooks. A sheet has titles, totals and stray text as CSV does, so it is read as CSV."""

from __future__ import annotations

import csv
import io
import warnings
from dataclasses import replace

from ..dataset import Dataset
from ..grid import Grid
from ..opening import Opened, optional, parsed_by_library
from ..table import read_columns
from ..text import Text


def read_excel(source: Opened) -> Dataset:
    """Return the dataset in the sheet that `key` names, or else in the first sheet."""
    openpyxl = optional("openpyxl", "Excel workbooks")
    options = source.options
    with parsed_by_library("Excel workbook"), warnings.catch_warnings():
        # openpyxl warns about styles that it cannot keep.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(source.seekable(), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if options.key not in (None, *sheets):
            raise ValueError(f"no sheet named {options.key!r} among {list(sheets)}")
        title, *others = [options.key] if options.key else sheets
        sheets[title].reset_dimensions()  # Some writers declare the wrong dimensions.
        rows = [
            ["" if cell is None else str(cell).replace("\n", " ") for cell in row]
            for row in sheets[title].iter_rows(values_only=True)
        ]
    width = max(map(len, rows), default=0)
    content = io.StringIO()
    csv.writer(content).writerows(row + [""] * (width - len(row)) for row in rows)
    as_csv = replace(options, delimiter=",", encoding="utf-8")
    text = Text(Opened(io.BytesIO(content.getvalue().encode()), b"", ".csv", as_csv, True))
    dataset = read_columns(Grid(text))
    if others:
        dataset.doubts.append(
            f"took the first sheet, {title}; {options.spell('key', others[0])} picks another"
        )
    return dataset
