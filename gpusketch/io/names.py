"""Names of rows and columns: keeping them as text in a spreadsheet, and matching them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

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


def places_of(wanted: Iterable[str], names: Sequence[str]) -> list[int]:
    """Return the index of each wanted name among `names`, or -1 if it is absent.

    A name that is repeated is matched to its repeats in order.
    """
    places: dict[str, list[int]] = {}
    for place in reversed(range(len(names))):
        places.setdefault(names[place], []).append(place)
    return [places[name].pop() if places.get(name) else -1 for name in wanted]


def first_few(items: Sequence[Any], spell: Callable[[Any], str] = str) -> str:
    """Return the first five items for a message, and a count of any others."""
    more = f" and {len(items) - 5:,} more" if len(items) > 5 else ""
    return ", ".join(map(spell, items[:5])) + more
