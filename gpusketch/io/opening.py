"""From a path to bytes or text: compression and encodings, told by content and not by name."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from ..inputs.limits import check_fits

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_OPENERS |= {b"BZh%d" % level: bz2.open for level in range(1, 9)}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
ZIP, NPY = b"PK\x03\x04", b"\x93NUMPY"
_BLOCK = 1 << 26


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The file, unpacked. Whatever is wrong with its content becomes a ValueError that names it."""
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("rb"))
        try:
            start = file.peek(8)
            for magic, opener in _OPENERS.items():
                if start.startswith(magic):
                    file = stack.enter_context(opener(file))
            if start.startswith(ZIP) and file.seekable():
                archive = stack.enter_context(zipfile.ZipFile(file))
                members = [
                    name
                    for name in archive.namelist()
                    if not name.endswith("/") and not name.startswith("__MACOSX")
                ]
                file.seek(0)
                if len(members) == 1 and not members[0].endswith(".npy"):
                    file = stack.enter_context(archive.open(members[0]))
            yield file
        except (
            ValueError,
            EOFError,
            OSError,
            zipfile.BadZipFile,
            zlib.error,
            lzma.LZMAError,
        ) as error:
            raise ValueError(f"{path}: {error}") from error


def read_all(file: IO[bytes]) -> bytes:
    blocks = []
    while block := file.read(_BLOCK):
        blocks.append(block)
        check_fits("Reading this file", 2 * _BLOCK * len(blocks), "Stream it instead.")
    return b"".join(blocks)


def marked_encoding(start: bytes) -> str | None:
    """What a byte-order mark says, or the pattern of zero bytes in UTF-16 without one."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    start = start[:4096]
    if b"\0" not in start:
        return None
    for encoding, high, low in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    raise ValueError("this is not text, nor a .npy, .npz or MATLAB file")


def decoded(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text with Unix line ends, and whether its code page had to be guessed."""
    try:
        known = encoding or marked_encoding(content)
        text, guessed = content.decode(known or "utf-8"), False
    except LookupError as error:
        raise ValueError(str(error)) from error
    except UnicodeDecodeError:
        if known:
            raise
        # Latin-1 covers the five bytes that Windows-1252 leaves undefined.
        table = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]
        text, guessed = content.decode("latin-1").translate(table), True
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), guessed
