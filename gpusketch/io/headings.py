"""What the words of a header say about its columns."""

from __future__ import annotations

import re

ID_WORDS = {"", "id", "index", "idx", "name", "key", "row", "sample", "unnamed: 0", "no", "no."}
LABEL_WORDS = {
    *("label", "labels", "class", "target", "cluster"),
    *("category", "group", "species", "digit"),
}
WEIGHT_WORDS = {"weight", "value", "count", "rating", "score", "w"}
_END = re.compile(
    r"(source|target|src|dst|dest|destination|from|to|head|tail|node|vertex|id(?=_?[12])"
    r"|user|item|movie)[ _]?(node)?[ _]?(id|[12ab])?"
)
_ROW = re.compile(
    r"(user|customer|reviewer|visitor|member|playlist|session|doc|document)[ _.-]?(id|idx)?"
)
_COLUMN = re.compile(
    r"(item|movie|film|product|book|isbn|asin|song|track|artist|anime|game|business|article|word"
    r"|term)[ _.-]?(id|idx)?"
)
_ID = re.compile(
    r"(?i:id|uuid|uid|.*[ _.-]id|id[ _.-].*|.*[ _.-]no\.?|.*identifier)|.*[a-z0-9](Id|ID)"
)


def names_an_id(heading: str) -> bool:
    """Return whether a heading names an identifier, as "id", "order_no" and "CustomerID" do."""
    return bool(_ID.fullmatch(heading))


def edge_ends(header: list[str] | None) -> list[int] | None:
    """Return the columns of an edge's source and target, or None if the header names none."""
    words = [cell.lower() for cell in header or ()]
    ends = [c for c, word in enumerate(words) if _END.fullmatch(word)][:2]
    ends.sort(key=lambda c: words[c].startswith(("target", "to", "dst", "dest")))
    # "head" and "tail" name ends only in a knowledge graph's triples. In a wider table they may
    # be an animal's measurements.
    if len(ends) < 2 or (len(words) > 3 and {"head", "tail"} & {words[c] for c in ends}):
        return None
    return ends


def bipartite_ends(header: list[str] | None) -> list[int] | None:
    """Return the columns headed like a user and an item, in the file's order, or None."""
    words = [cell.lower() for cell in header or ()]
    sides = [
        [c for c, word in enumerate(words) if side.fullmatch(word)] for side in (_ROW, _COLUMN)
    ]
    return sorted(side[0] for side in sides) if all(sides) else None
