"""Opening of files. Compression and archives are recognised by content, not by name."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path, PurePath
from typing import IO, Any

from ..core.limits import check_fits
from ..core.progress import byte_meter
from ..data.archive import MANIFEST
from .dataset import ReadOptions

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_OPENERS |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}
_CONTENT_ERRORS = (
    ValueError,
    EOFError,
    OSError,
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    lzma.LZMAError,
)
_AUXILIARY_FILE = re.compile(
    r"(.*/)?(__MACOSX/.*|\..*|(readme|license|meta\.)[^/]*)", re.IGNORECASE
)
_BLOCK_BYTES = 1 << 26  # Unpacking into memory checks the memory limit after each such block.
_START_BYTES = 1 << 13  # A format is recognised from this many bytes at the start of the file.
ZIP = b"PK\x03\x04"


@dataclass
class Opened:
    """An open file, decompressed or taken from its archive.

    `start` holds its first bytes. `options` has no `key` if the key was used to choose the file
    from an archive. `is_plain` says whether seeking in `file` is cheap.
    """

    file: IO[bytes]
    start: bytes
    suffix: str
    options: ReadOptions
    is_plain: bool

    def seekable(self) -> IO[bytes]:
        """Return the file for random access, reading it into memory unless it is plain.

        Seeking in a compressed file would cost a pass over it each time.
        """
        if self.is_plain:
            return self.file
        blocks = []
        while block := self.file.read(_BLOCK_BYTES):
            blocks.append(block)
            check_fits("Unpacking this file", 2 * _BLOCK_BYTES * len(blocks))
        self.file = io.BytesIO(b"".join(blocks))
        self.is_plain = True
        return self.file


class _Metered(io.FileIO):
    """A file that passes the number of bytes in each read to `advance`, for the progress bar."""

    advance: Callable[[int], object]

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self.advance(count or 0)
        return count


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[Opened]:
    """Yield the unpacked file, and turn errors in its content into a ValueError that names it."""
    with ExitStack() as stack:
        raw = stack.enter_context(_Metered(path))
        raw.advance = stack.enter_context(byte_meter("reading", path.stat().st_size or None))
        try:
            source = _unpacked(raw, path.name, options, stack, is_plain=raw.seekable())
            yield _chosen_member(source, stack)
        except _CONTENT_ERRORS as error:
            raise ValueError(f"{path}: {error}") from error


def _unpacked(
    raw: Any, name: str, options: ReadOptions, stack: ExitStack, *, is_plain: bool = False
) -> Opened:
    """Return the stream as an `Opened`, decompressing it if it is gzip, bzip2 or xz."""
    file = stack.enter_context(io.BufferedReader(raw, _START_BYTES))
    start = file.peek(_START_BYTES)
    for magic, opener in _OPENERS.items():
        if start.startswith(magic):
            file = stack.enter_context(io.BufferedReader(opener(file), _START_BYTES))
            is_plain = False
    suffix = PurePath(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix
    return Opened(file, file.peek(_START_BYTES), suffix, options, is_plain)


def _chosen_member(source: Opened, stack: ExitStack) -> Opened:
    """Return the data file in a zip or tar archive, or the source itself if it is no archive.

    An .npz file or an Excel workbook does not count as an archive.
    """
    extract: Callable[[str], Any]
    if source.start.startswith(ZIP):
        archive = stack.enter_context(zipfile.ZipFile(source.seekable()))
        names = [name for name in archive.namelist() if name[-1:] != "/"]
        extract = archive.open
        source.file.seek(0)
        if MANIFEST in names:
            raise ValueError("this is a saved result, not a matrix; open it with gpusketch.load")
        if "content.xml" in names:
            raise ValueError("OpenDocument files are not supported; save the sheet as .xlsx or CSV")
        if "[Content_Types].xml" in names or all(name.endswith(".npy") for name in names):
            return source
    elif source.start[257:263] in (b"ustar\0", b"ustar "):
        tar = stack.enter_context(tarfile.open(fileobj=source.file, mode="r:"))  # noqa: SIM115
        names = [member.name for member in tar if member.isfile()]
        extract = tar.extractfile
    else:
        return source
    options = source.options
    chosen = [name for name in names if options.key in (name, PurePath(name).name)]
    if chosen:
        options = replace(options, key=None)
    else:
        chosen = [name for name in names if not _AUXILIARY_FILE.fullmatch(name)] or names
    if len(chosen) != 1:
        raise ValueError(
            f"this archive holds {len(chosen)} files: {', '.join(chosen[:12])}; "
            f"{options.spell('key', 'NAME')} picks one"
        )
    try:
        member = extract(chosen[0])
    except RuntimeError as error:  # The member is encrypted, or Python lacks its compression.
        raise ValueError(str(error)) from error
    return _unpacked(member, chosen[0], options, stack)


def optional(library: str, what: str) -> Any:
    """Import and return an optional library, or raise an ImportError that says how to get it."""
    try:
        return import_module(library)
    except ImportError as error:
        raise ImportError(
            f"Reading {what} needs {library}; install gpusketch with the extra [io]."
        ) from error


@contextmanager
def parsed_by_library(what: str) -> Iterator[None]:
    """Turn the exceptions that a library raises on a damaged file into ValueError.

    Libraries raise all kinds of exception on such files. MemoryError and ImportError pass through.
    """
    try:
        yield
    except (ValueError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise ValueError(f"a damaged {what}: {str(error) or type(error).__name__}") from error
