"""Names in CSV files, written so that a spreadsheet keeps them as text."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..data.archive import atomic_file

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# A spreadsheet would run these as formulas, or turn them into another number, a date or a boolean.
_NEEDS_GUARD = re.compile(
    rf"'*(\s*(?!-[1-9]\d{{0,14}}$)[=+\-@].*|[\t\r].*|0\d+|\d{{16,}}|\d*[.,]\d+|\d+(\.\d+)?e[-+]?\d+|\d+%"
    rf"|\d+[-/:.]\d+([-/:.]\d+)?|{_MONTH}[- ]?\d+|\d+[- ]?{_MONTH}|true|false)",
    re.IGNORECASE | re.DOTALL,
)


def guarded(name: object) -> str:
    """Return the name as text, with a leading apostrophe if a spreadsheet would alter it."""
    return f"'{name}" if _NEEDS_GUARD.fullmatch(str(name)) else str(name)


def unguarded(name: str) -> str:
    """Return the name without the apostrophe that `guarded` may have added."""
    return name[1:] if name[:1] == "'" and _NEEDS_GUARD.fullmatch(name) else name


def write_table(
    path: Path, header: Iterable[object], rows: Iterable[Iterable[Any]], names: int = 1
) -> None:
    """Write a CSV file, or a TSV file if the path ends in .tsv.

    The header and the first `names` cells of each row are names, and pass through `guarded`.
    """
    # Excel needs the byte-order mark to recognise UTF-8.
    with atomic_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")
        writer = csv.writer(text, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
        try:
            writer.writerow(map(guarded, header))
            writer.writerows(
                [guarded(cell) if c < names else cell for c, cell in enumerate(row)] for row in rows
            )
        finally:
            text.detach()
