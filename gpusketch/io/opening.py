"""Opening of files. Compression and archives are recognised by content, not by name."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path, PurePath
from typing import IO, Any

from ..core.limits import check_fits, check_projected, memory_bytes
from ..core.progress import byte_meter
from ..data.archive import MANIFEST
from .dataset import STANDARD_INPUT, ReadOptions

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
_BLOCK_BYTES = 1 << 20  # Unpacking checks the memory limit after each such block.
_START_BYTES = 1 << 13  # A format is recognised from this many bytes at the start of the file.
_READ_AHEAD = 1 << 18  # A decompressor takes at most this many bytes more than it has unpacked.
# Real data seldom shrinks by this factor. A file that does is measured before it is parsed.
_EXTREME_COMPRESSION = 100
ZIP = b"PK\x03\x04"
ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")


@dataclass
class Opened:
    """An open file, decompressed or taken from its archive.

    `start` holds its first bytes. `options` has no `key` if the key was used to choose the file
    from an archive.
    """

    file: IO[bytes]
    start: bytes
    suffix: str
    options: ReadOptions
    share_read: Callable[[], float] = lambda: 1.0
    """Returns the share of the file that has been read, or 1 if that is unknown."""
    path: Path | None = None
    """The path, if the file lies on disk just as it is read."""

    def seekable(self) -> IO[bytes]:
        """Return the file for random access, reading it into memory unless it lies on disk.

        Seeking in a compressed file would cost a pass over it each time.
        """
        if not (self.path or isinstance(self.file, io.BytesIO)):
            content = io.BytesIO()
            while block := self.file.read(_BLOCK_BYTES):
                content.write(block)
                check_projected("Unpacking this file", content.tell(), self.share_read())
            content.seek(0)
            self.file = content
        return self.file


class _Metered(io.RawIOBase):
    """A file that passes the number of bytes in each read to `advance`, for the progress bar.

    A read is short only at the end, even from a pipe, so that the start of the file is seen whole.
    """

    def __init__(self, file: Any, advance: Callable[[int], object]) -> None:
        self._file = file
        self._advance = advance
        self._position = 0

    def readinto(self, buffer: Any) -> int:
        count = self._file.readinto(buffer)
        self._advance(count)
        self._position += count
        return count

    def tell(self) -> int:
        return self._position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._file.seekable()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = self._file.seek(offset, whence)
        return self._position


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[Opened]:
    """Yield the unpacked file, and turn errors in its content into a ValueError that names it."""
    with ExitStack() as stack:
        file: Any = (
            sys.stdin.buffer if path is STANDARD_INPUT else stack.enter_context(path.open("rb"))
        )
        size = path.stat().st_size if path is not STANDARD_INPUT and path.is_file() else 0
        raw = _Metered(file, stack.enter_context(byte_meter("reading", size or None)))
        with naming(path):
            source = _unpacked(raw, size, path.name, options, stack, path if size else None)
            yield _chosen_member(source, stack, can_rewind=bool(size))


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn an error in a file's content into a ValueError that begins with the file's name."""
    try:
        yield
    except _CONTENT_ERRORS as error:
        raise ValueError(f"{path}: {error}") from error


def _unpacked(
    raw: Any, size: int, name: str, options: ReadOptions, stack: ExitStack, path: Path | None = None
) -> Opened:
    """Return the stream as an `Opened`, decompressing it if it is gzip, bzip2 or xz.

    `size` is the stream's length, or 0 if that is unknown.
    """
    file = packed = stack.enter_context(io.BufferedReader(raw, _START_BYTES))
    start = packed.peek(_START_BYTES)
    for magic, opener in _OPENERS.items():
        if start.startswith(magic):
            if size:
                _check_unpacked_size(opener(packed), packed, size)
                packed.seek(0)
            file = stack.enter_context(io.BufferedReader(opener(packed), _START_BYTES))
            path = None
    suffix = PurePath(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix
    share_read = (lambda: raw.tell() / size) if size else (lambda: 1.0)
    return Opened(file, file.peek(_START_BYTES), suffix, options, share_read, path)


def _check_unpacked_size(unpacking: IO[bytes], packed: IO[bytes], size: int) -> None:
    """Raise MemoryError if a file of `size` bytes is extremely compressed and exceeds the memory.

    Nothing is kept, and the unpacking stops as soon as either is seen to be untrue.
    """
    unpacked = 0
    while block := unpacking.read(_BLOCK_BYTES):
        unpacked += len(block)
        used = max(packed.tell() - _READ_AHEAD, 1)
        if unpacked / used < max(_EXTREME_COMPRESSION, memory_bytes() / size):
            return
        check_projected(
            "Unpacking this file", unpacked, packed.tell() / size, "To stream it, unpack it first."
        )


def _chosen_member(source: Opened, stack: ExitStack, *, can_rewind: bool) -> Opened:
    """Return the data file in a zip or tar archive, or the source itself if it is no archive.

    A format that is itself a zip file does not count as an archive.
    """
    extract: Callable[[str], Any]
    if source.start.startswith(ZIP):
        archive = stack.enter_context(zipfile.ZipFile(source.seekable()))
        sizes = {member.filename: member.file_size for member in archive.infolist()}
        names = [name for name in sizes if name[-1:] != "/"]
        if sum(sizes.values()) > _EXTREME_COMPRESSION * source.file.seek(0, io.SEEK_END):
            check_fits("Unpacking this file", max(sizes.values()))
        extract = archive.open
        source.file.seek(0)
        if MANIFEST in names:
            raise ValueError("this is a saved result, not a matrix; open it with gpusketch.load")
        if "content.xml" in names:
            raise ValueError("OpenDocument files are not supported; save the sheet as .xlsx or CSV")
        if zipped_format(names):
            return source
    elif source.start[257:263] in (b"ustar\0", b"ustar "):
        file = source.file if can_rewind else source.seekable()
        tar = stack.enter_context(tarfile.open(fileobj=file, mode="r:"))  # noqa: SIM115
        sizes = {member.name: member.size for member in tar if member.isfile()}
        names = list(sizes)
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
    return _unpacked(member, sizes[chosen[0]], chosen[0], options, stack)


def zipped_format(names: list[str]) -> str | None:
    """Return "excel", "npz" or "zarr" if a zip file with these members has that format."""
    if "[Content_Types].xml" in names:
        return "excel"
    if any(PurePath(name).name in ZARR_METADATA for name in names):
        return "zarr"
    return "npz" if all(name.endswith(".npy") for name in names) else None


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
