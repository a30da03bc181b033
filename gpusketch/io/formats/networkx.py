"""networkx's edge lists, whose lines end in a dictionary of attributes."""

from __future__ import annotations

import re
from dataclasses import replace

from ..dataset import Dataset
from ..grid import Grid
from ..table import read_columns
from ..text import SAMPLE_LINES, Text

_ATTRIBUTES = re.compile(rb"([ \t,;])\{(?:'[^\n]*+|\} *+)(?=\n)")


def is_networkx(text: Text) -> bool:
    first = next((line for line in text.head if line.strip()[:1] not in "#"), "")
    return first.rstrip().endswith("}") and bool(_ATTRIBUTES.search(f"{first}\n".encode()))


def read_networkx(text: Text) -> Dataset:
    """Return the graph, reading each line's dictionary of attributes as the edge's weight.

    An edge without a weight weighs 1, as in networkx.
    """
    options = text.options
    key = "weight" if options.weight_column in (None, 3, "3") else str(options.weight_column)
    entry = re.compile(rb"'%s': (?:np\.\w++\()?'?([^,')}]*+)" % re.escape(key.encode()))
    attributes = re.findall(r"'(\w++)': ", "".join(text.head[:SAMPLE_LINES]))
    has_weights = False

    def weight(attributes: re.Match[bytes]) -> bytes:
        nonlocal has_weights
        found = entry.search(attributes[0])
        if found:
            has_weights = True
        return attributes[1] + (found[1] if found else b"1")

    text.rewrite(lambda content: _ATTRIBUTES.sub(weight, content))
    column = "none" if key == "none" else 3
    text.options = replace(
        options, format="edges", header=bool(options.header), weight_column=column
    )
    dataset = read_columns(Grid(text))
    if not has_weights and key != "none":
        if key != "weight":
            raise ValueError(f"no edge has the attribute {key!r}")
        dataset.kind = dataset.kind.replace(", weighted", "")
        if attributes:
            dataset.doubts.append(
                f"no edge has a weight, so each weighs 1; "
                f"{options.spell('weight_column', attributes[0])} takes that attribute"
            )
    return dataset
