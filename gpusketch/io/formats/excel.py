"""Excel workbooks. A sheet has titles, totals and stray text as CSV does, so it is read as CSV."""

from __future__ import annotations

import csv
import io
import warnings
from dataclasses import replace
from typing import Any

from ..dataset import Dataset
from ..grid import Grid
from ..opening import Opened, optional, parsed_by_library
from ..table import read_columns
from ..text import Text

# A sheet is laid out as a full rectangle. One that has more cells than this must have this share of
# them filled, or a single stray cell could make it billions.
_MOST_VOID_CELLS = 10_000_000
_LEAST_FILLED = 0.01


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
        content = _as_csv(sheets[title])
    as_csv = replace(options, delimiter=",", encoding="utf-8")
    text = Text(Opened(io.BytesIO(content.encode()), b"", ".csv", as_csv))
    dataset = read_columns(Grid(text))
    if others:
        dataset.doubts.append(
            f"took the first sheet, {title}; {options.spell('key', others[0])} picks another"
        )
    return dataset


def _as_csv(sheet: Any) -> str:
    """Return the sheet as CSV, or raise ValueError if it is huge and almost empty."""
    rows: dict[int, list[str]] = {}
    width = filled = 0
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        count = len(cells) - cells.count(None)
        if not count:
            continue
        row = ["" if cell is None else " ".join(str(cell).splitlines()) for cell in cells]
        rows[number] = row[: max((c + 1 for c, cell in enumerate(row) if cell), default=0)]
        width = max(width, len(rows[number]))
        filled += count
        if number * width > max(_MOST_VOID_CELLS, filled / _LEAST_FILLED):
            from openpyxl.utils import get_column_letter

            raise ValueError(
                f"the sheet reaches to row {number:,} and column {get_column_letter(width)}, but "
                f"has only {filled:,} filled cells; beyond the limit of {_MOST_VOID_CELLS:,} "
                f"cells, {_LEAST_FILLED:.0%} must be filled, so delete the stray ones"
            )
    content = io.StringIO()
    every_row = (rows.get(number, []) for number in range(1, max(rows, default=0) + 1))
    csv.writer(content).writerows(row + [""] * (width - len(row)) for row in every_row)
    return content.getvalue()
