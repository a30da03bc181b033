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

BLOCK_BYTES = 1 << 20  # Text is read and parsed in blocks of about this size.
LINE_BYTES = 1 << 26  # A longer line is refused, so that a file without line breaks is not held.
SAMPLE_LINES = 300  # The layout is inferred from this many lines.
_SAMPLE_BYTES = 1 << 19  # Once the head is this large, it needs fewer lines than SAMPLE_LINES.
_FEWEST_LINES = 8  # This is how many it then needs.
_MOST_HEAD_BYTES = 1 << 24  # The head stops growing past this size, however few lines it has.
_QUOTED_LINES = 500  # A quoted cell may span at most this many lines.
# Within a quoted cell, a quotation mark is doubled.
_OPENING = re.compile(r'(?:^|[,;\t])"(?:[^"]++|"")*+$')
_CLOSING = re.compile(r'(?:[^"]++|"")*+"(?:$|[,;\t])')
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Latin-1 covers the five bytes that Windows-1252 leaves undefined.
_WINDOWS = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]


class Block(NamedTuple):
    """Consecutive lines of a file: their line numbers, and their bytes with each line feed."""

    numbers: range
    content: bytes
    share: float = 1.0
    """The share of the file that lies before the block's end, or 1 if that is unknown."""

    def lines(self) -> list[str]:
        return self.content.decode().split("\n")[:-1]


class Text:
    """A text file that can be read once, block by block.

    Until then, `head` holds the first lines, from which the format is recognised. If `is_short` is
    set, it holds all the lines.
    """

    def __init__(self, source: Opened) -> None:
        self.options = source.options
        self.suffix = source.suffix
        self.guessed_encoding = False
        self._encoding = self.options.encoding or _marked_encoding(source.start)
        self._share_read = source.share_read
        self._blocks: Iterator[Block] = self._cut(self._chunks(source))
        self.blank(range(1, self.options.skip_lines + 1))

    def _read_head(self) -> None:
        self.head: list[str] = []
        self.is_short = False
        held = []
        data_lines = 0
        size = 0
        for block in self._blocks:
            held.append(block)
            enough = SAMPLE_LINES if size < _SAMPLE_BYTES else _FEWEST_LINES
            if data_lines >= enough or size > _MOST_HEAD_BYTES:
                break
            lines = block.lines()
            self.head += lines
            data_lines += sum(line[:1] not in "#%" for line in lines[-enough:])
            size += len(block.content)
        else:
            self.is_short = True
        self._blocks = chain(held, self._blocks)

    def blocks(self, skipped: int = 0) -> Iterator[Block]:
        """Yield all but the first `skipped` lines, in blocks. The text can be read only once."""
        self.head = []
        for numbers, content, share in self._blocks:
            count = skipped + 1 - numbers.start
            if count <= 0:
                yield Block(numbers, content, share)
            elif count < len(numbers):
                yield Block(numbers[count:], content.split(b"\n", count)[-1], share)

    def rewrite(self, change: Callable[[bytes], bytes]) -> None:
        """Pass all lines through `change`, which must keep the number of lines the same."""
        self._blocks = (block._replace(content=change(block.content)) for block in self._blocks)
        self._read_head()

    def blank(self, unwanted: range) -> None:
        """Empty the lines with these numbers, so that the others keep theirs."""

        def blanked(block: Block) -> Block:
            numbers, content, _ = block
            if numbers.start >= unwanted.stop:
                return block
            lines = zip(numbers, content.split(b"\n"), strict=False)
            kept = (b"\n" if number in unwanted else line + b"\n" for number, line in lines)
            return block._replace(content=b"".join(kept))

        self._blocks = map(blanked, self._blocks)
        self._read_head()

    def _chunks(self, source: Opened) -> Iterator[bytes]:
        """Yield the file's bytes with Unix line endings, in UTF-8 or in an unknown code page."""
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
        """Yield the chunks as blocks that end at line breaks outside quoted cells."""
        first = 1
        waiting = bytearray()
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
        if last := bytes(waiting).rstrip(b"\x1a"):  # DOS may end a file with this byte.
            yield self._block(first, last.removesuffix(b"\n") + b"\n")

    def _block(self, first: int, content: bytes) -> Block:
        """Return the lines from number `first` as a block of normalised UTF-8.

        If the encoding is unknown and the bytes are not UTF-8, they are read as Windows-1252.
        """

        def line_of(place: int) -> int:
            return first + content.count(b"\n", 0, place)

        zero = content.find(b"\0")
        if zero >= 0:
            raise ValueError(f"line {line_of(zero)} holds a zero byte, so it is not text")
        if not content.isascii():
            try:
                text = None if self.guessed_encoding else content.decode()
            except UnicodeDecodeError as error:
                if self._encoding:
                    raise ValueError(f"line {line_of(error.start)} is not UTF-8") from error
                text = None
                self.guessed_encoding = True
            text = text or content.decode("latin-1").translate(_WINDOWS)
            content = unicodedata.normalize("NFC", text.lstrip("\ufeff")).encode()
        count = int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))
        return Block(range(first, first + count), content, self._share_read())


def _marked_encoding(start: bytes) -> str | None:
    """Return the encoding that a byte-order mark or UTF-16's zero bytes reveal, or None.

    Raise ValueError if there are zero bytes that do not follow UTF-16's pattern.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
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
    """Return whether the line ends inside a quoted cell."""
    return bool(line.count('"') % 2 and _OPENING.search(line))


def _outside_quotes(content: bytes) -> int:
    """Return the offset of the last line boundary that is not inside a quoted cell."""
    if b'"' not in content:
        return len(content)
    lines = content.rsplit(b"\n", _QUOTED_LINES + 1)[-_QUOTED_LINES - 1 : -1]
    odd = [place for place, line in enumerate(lines) if line.count(b'"') % 2]
    if odd and content.count(b'"') % 2 and _opens_quote(lines[odd[-1]].decode("latin-1")):
        return len(content) - sum(len(line) + 1 for line in lines[odd[-1] :])
    return len(content)


def join_quoted_breaks(lines: list[str]) -> None:
    """Join, in place, the lines that a quoted cell spans.

    The lines that were joined to an earlier one are left blank, so line numbers do not change.
    """
    odd = [place for place, line in enumerate(lines) if line.count('"') % 2]
    for first, last in pairwise(odd):
        if (
            last - first < _QUOTED_LINES
            and _opens_quote(lines[first])
            and _CLOSING.match(lines[last])
        ):
            lines[first : last + 1] = [" ".join(lines[first : last + 1]), *[""] * (last - first)]
