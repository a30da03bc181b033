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
# Formulas, and whatever would turn into another number, a date or a truth value.
_FRAGILE = re.compile(
    rf"'*(\s*(?!-[1-9]\d{{0,14}}$)[=+\-@].*|[\t\r].*|0\d+|\d{{16,}}|\d*[.,]\d+|\d+(\.\d+)?e[-+]?\d+|\d+%"
    rf"|\d+[-/:.]\d+([-/:.]\d+)?|{_MONTH}[- ]?\d+|\d+[- ]?{_MONTH}|true|false)",
    re.IGNORECASE | re.DOTALL,
)


def guarded(name: object) -> str:
    return f"'{name}" if _FRAGILE.fullmatch(str(name)) else str(name)


def unguarded(name: str) -> str:
    return name[1:] if name[:1] == "'" and _FRAGILE.fullmatch(name) else name


def write_table(
    path: Path, header: Iterable[object], rows: Iterable[Iterable[Any]], names: int = 1
) -> None:
    """CSV, or TSV by the extension. The first `names` cells of each row are names."""
    # Excel needs the byte-order mark to see UTF-8.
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
