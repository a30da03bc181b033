"""Text in any encoding, as blocks of whole UTF-8 lines. A file is never held whole."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from .opening import Opened

BLOCK_BYTES, LINE_BYTES = 1 << 20, 1 << 26
SAMPLE_LINES = 300
_FEWEST_LINES, _SAMPLE_BYTES, _MOST_HEAD_BYTES = 8, 1 << 19, 1 << 24
_QUOTED_LINES = 50
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Latin-1 covers the five bytes that Windows-1252 leaves undefined.
_WINDOWS = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]


class Block(NamedTuple):
    """`content` holds the lines numbered `numbers`, each with its line feed."""

    numbers: range
    content: bytes

    def lines(self) -> list[str]:
        return self.content.decode().split("\n")[:-1]


class Text:
    """`head` has the first lines, for recognising the format, and all of them if `is_short`."""

    def __init__(self, source: Opened) -> None:
        self.options, self.suffix = source.options, source.suffix
        self.guessed_encoding = False
        self._encoding = self.options.encoding or _marked_encoding(source.start)
        self.head: list[str] = []
        blocks, held, plain, size = self._cut(self._chunks(source)), [], 0, 0
        self.is_short = False
        for block in blocks:
            held.append(block)
            enough = SAMPLE_LINES if size < _SAMPLE_BYTES else _FEWEST_LINES
            if plain >= enough or size > _MOST_HEAD_BYTES:
                break
            lines = block.lines()
            self.head += lines
            plain += sum(line[:1] not in "#%" for line in lines[-enough:])
            size += len(block.content)
        else:
            self.is_short = True
        self._blocks: Iterator[Block] = chain(held, blocks)

    def blocks(self, skipped: int = 0) -> Iterator[Block]:
        """All but the first `skipped` lines, once."""
        for numbers, content in self._blocks:
            if (count := skipped + 1 - numbers.start) <= 0:
                yield Block(numbers, content)
            elif count < len(numbers):
                yield Block(numbers[count:], content.split(b"\n", count)[-1])

    def rewrite(self, change: Callable[[bytes], bytes]) -> None:
        """Passes all lines through `change`, which must keep their number."""
        self.head = change("\n".join([*self.head, ""]).encode()).decode().split("\n")[:-1]
        self._blocks = (Block(numbers, change(content)) for numbers, content in self._blocks)

    def _chunks(self, source: Opened) -> Iterator[bytes]:
        """With Unix line ends, in UTF-8 or in an unknown code page."""
        chunks: Iterator[bytes] = iter(partial(source.file.read, BLOCK_BYTES), b"")
        try:
            if self._encoding and codecs.lookup(self._encoding).name != "utf-8":
                chunks = (text.encode() for text in codecs.iterdecode(chunks, self._encoding))
        except LookupError as error:
            raise ValueError(str(error)) from error
        after_return = False
        for chunk in chunks:
            rest = chunk.removeprefix(b"\n") if after_return else chunk
            after_return = chunk.endswith(b"\r")
            yield rest.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in rest else rest

    def _cut(self, chunks: Iterator[bytes]) -> Iterator[Block]:
        first, waiting = 1, bytearray()
        for chunk in chunks:
            if len(waiting) + (chunk.find(b"\n") + 1 or len(chunk)) > LINE_BYTES:
                raise ValueError(f"line {first} is longer than the limit of {LINE_BYTES >> 20} MiB")
            if end := chunk.rfind(b"\n") + 1:
                content = b"".join((waiting, memoryview(chunk)[:end]))
                cut = _outside_quotes(content)
                waiting = bytearray(content[cut:] + chunk[end:])
                if cut:
                    block = self._block(first, content[:cut])
                    first = block.numbers.stop
                    yield block
            else:
                waiting += chunk
        if last := bytes(waiting).rstrip(b"\x1a"):
            yield self._block(first, last.removesuffix(b"\n") + b"\n")

    def _block(self, first: int, content: bytes) -> Block:
        def line_of(place: int) -> int:
            return first + content.count(b"\n", 0, place)

        if (zero := content.find(b"\0")) >= 0:
            raise ValueError(f"line {line_of(zero)} holds a zero byte, so it is not text")
        if not content.isascii():
            try:
                text = None if self.guessed_encoding else content.decode()
            except UnicodeDecodeError as error:
                if self._encoding:
                    raise ValueError(f"line {line_of(error.start)} is not UTF-8") from error
                text, self.guessed_encoding = None, True
            text = text or content.decode("latin-1").translate(_WINDOWS)
            content = unicodedata.normalize("NFC", text.lstrip("\ufeff")).encode()
        count = int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))
        return Block(range(first, first + count), content)


def _marked_encoding(start: bytes) -> str | None:
    """What a byte-order mark says, or the pattern of zero bytes in UTF-16 without one."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" not in start:
        return None
    for encoding, high, low in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    raise ValueError("this is not text, nor a known binary format")


def _opens_quote(line: str) -> bool:
    return bool(line.count('"') % 2) and line[: line.rfind('"')][-1:] in ",;\t"


def _outside_quotes(content: bytes) -> int:
    """The last place to cut these lines that is not inside a quoted cell."""
    if b'"' not in content:
        return len(content)
    lines = content.rsplit(b"\n", _QUOTED_LINES + 1)[-_QUOTED_LINES - 1 : -1]
    odd = [place for place, line in enumerate(lines) if line.count(b'"') % 2]
    if odd and content.count(b'"') % 2 and _opens_quote(lines[odd[-1]].decode("latin-1")):
        return len(content) - sum(len(line) + 1 for line in lines[odd[-1] :])
    return len(content)


def join_quoted_breaks(lines: list[str]) -> None:
    """A quoted cell may hold line breaks. The lines that it swallows are left blank."""
    odd = [place for place, line in enumerate(lines) if line.count('"') % 2]
    for first, last in pairwise(odd):
        if (
            last - first < _QUOTED_LINES
            and _opens_quote(lines[first])
            and re.match(r'[^"]*+"($|[,;\t])', lines[last])
        ):
            lines[first : last + 1] = [" ".join(lines[first : last + 1]), *[""] * (last - first)]
