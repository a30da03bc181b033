"""JSON lines: an object, or an array of numbers, on each line. pyarrow parses them."""

from __future__ import annotations

import re
from bisect import bisect_left
from typing import Any

import pyarrow as pa

from ..dataset import Dataset
from ..frame import Frame
from ..opening import parsed_by_library
from ..parser import in_order
from ..table import read_columns
from ..text import Block, Text

_STRING_OR_NAN = re.compile(rb'("(?:[^"\\\n]++|\\.)*+")|-?(?:NaN|Infinity)')


def is_json_lines(text: Text) -> bool:
    """Return whether the first line is a whole object or a list of numbers, and not the only one.

    A single line is more likely a whole document, unless the file's name says otherwise.
    """
    lines = (line for line in map(str.strip, text.head) if line[:1] not in "#/`")
    first = next(lines, "")
    is_record = re.fullmatch(r'\{\s*+".*\}|\[\s*+[-0-9][^\[\]]*+\]', first)
    return bool(is_record) and (any(lines) or text.suffix in (".jsonl", ".ndjson"))


def read_json_lines(text: Text) -> Dataset:
    tables = in_order(lambda block: (_parse(block), block.share), text.blocks())
    batches = ((batch, share) for table, share in tables for batch in table.to_batches())
    with parsed_by_library("JSON file"):
        return read_columns(Frame(batches, text.options))


def _parse(block: Block) -> Any:
    """Return a block's lines as a table. Its types are inferred from this block alone."""
    content = block.content
    if content.lstrip()[:1] == b"[":
        content = re.sub(rb"(?m)^[ \t]*+\[.*", rb'{"values":\g<0>}', content)
    if b"NaN" in content or b"Infinity" in content:  # Python writes these, though JSON lacks them.
        content = _STRING_OR_NAN.sub(lambda match: match[1] or b"null", content)
    try:
        table = _table(content)
    except pa.ArrowInvalid as error:
        # pyarrow does not always say where, so the shortest start that fails is searched for.
        lines = content.split(b"\n")
        bad = bisect_left(range(len(lines)), True, key=lambda n: _fails(b"\n".join(lines[: n + 1])))
        reason = str(error).partition(" in row ")[0]
        raise ValueError(f"line {block.numbers.start + bad}: {reason}") from error
    # pyarrow takes text such as 2020-01-31 for a time, which would come back spelled another way.
    times = [
        field.with_type(pa.string()) for field in table.schema if pa.types.is_timestamp(field.type)
    ]
    return _table(content, pa.schema(times)).select(table.schema.names) if times else table


def _table(content: bytes, known_types: Any = None) -> Any:
    from pyarrow import json

    if not content or content.isspace():
        return pa.table({})
    return json.read_json(
        pa.BufferReader(content),
        json.ReadOptions(use_threads=False, block_size=len(content) + 1),
        json.ParseOptions(explicit_schema=known_types),
    )


def _fails(content: bytes) -> bool:
    try:
        _table(content)
    except pa.ArrowInvalid:
        return True
    return False
