"""From a path to its bytes: compression and archives, told by content and not by name."""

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
_DAMAGE = (
    ValueError,
    EOFError,
    OSError,
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    lzma.LZMAError,
)
_BESIDE_DATA = re.compile(r"(.*/)?(__MACOSX/.*|\..*|(readme|license|meta\.)[^/]*)", re.IGNORECASE)
_BLOCK, _START = 1 << 26, 1 << 13
ZIP = b"PK\x03\x04"


@dataclass
class Opened:
    """An unpacked file, with the options that are left once one has chosen it from an archive."""

    file: IO[bytes]
    start: bytes
    suffix: str
    options: ReadOptions
    is_plain: bool

    def seekable(self) -> IO[bytes]:
        """For libraries that jump about, which costs a compressed file a pass each time."""
        if self.is_plain:
            return self.file
        blocks = []
        while block := self.file.read(_BLOCK):
            blocks.append(block)
            check_fits("Unpacking this file", 2 * _BLOCK * len(blocks))
        self.file, self.is_plain = io.BytesIO(b"".join(blocks)), True
        return self.file


class _Metered(io.FileIO):
    advance: Callable[[int], object]

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self.advance(count or 0)
        return count


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[Opened]:
    """Whatever is wrong with the file's content becomes a ValueError that names the file."""
    with ExitStack() as stack:
        raw = stack.enter_context(_Metered(path))
        raw.advance = stack.enter_context(byte_meter("reading", path.stat().st_size or None))
        try:
            source = _unpacked(raw, path.name, options, stack, is_plain=raw.seekable())
            yield _chosen_member(source, stack)
        except _DAMAGE as error:
            raise ValueError(f"{path}: {error}") from error


def _unpacked(
    raw: Any, name: str, options: ReadOptions, stack: ExitStack, *, is_plain: bool = False
) -> Opened:
    file = stack.enter_context(io.BufferedReader(raw, _START))
    start = file.peek(_START)
    for magic, opener in _OPENERS.items():
        if start.startswith(magic):
            file, is_plain = stack.enter_context(io.BufferedReader(opener(file), _START)), False
    suffix = PurePath(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix
    return Opened(file, file.peek(_START), suffix, options, is_plain)


def _chosen_member(source: Opened, stack: ExitStack) -> Opened:
    """The source itself unless it is an archive of files. An .npz or a workbook is not."""
    extract: Callable[[str], Any]
    if source.start.startswith(ZIP):
        archive = stack.enter_context(zipfile.ZipFile(source.seekable()))
        names, extract = [name for name in archive.namelist() if name[-1:] != "/"], archive.open
        source.file.seek(0)
        if MANIFEST in names:
            raise ValueError("this is a saved result, not a matrix; open it with gpusketch.load")
        if "content.xml" in names:
            raise ValueError("OpenDocument files are not supported; save the sheet as .xlsx or CSV")
        if "[Content_Types].xml" in names or all(name.endswith(".npy") for name in names):
            return source
    elif source.start[257:263] in (b"ustar\0", b"ustar "):
        tape = stack.enter_context(tarfile.open(fileobj=source.file, mode="r:"))  # noqa: SIM115
        names, extract = [member.name for member in tape if member.isfile()], tape.extractfile
    else:
        return source
    options = source.options
    chosen = [name for name in names if options.key in (name, PurePath(name).name)]
    if chosen:
        options = replace(options, key=None)
    else:
        chosen = [name for name in names if not _BESIDE_DATA.fullmatch(name)] or names
    if len(chosen) != 1:
        raise ValueError(
            f"this archive holds {len(chosen)} files: {', '.join(chosen[:12])}; "
            f"{options.spell('key', 'NAME')} picks one"
        )
    try:
        member = extract(chosen[0])
    except RuntimeError as error:  # A password, or a compression that Python lacks.
        raise ValueError(str(error)) from error
    return _unpacked(member, chosen[0], options, stack)


def optional(library: str, what: str) -> Any:
    try:
        return import_module(library)
    except ImportError as error:
        raise ImportError(
            f"Reading {what} needs {library}; install gpusketch with the extra [io]."
        ) from error


@contextmanager
def parsed_by_library(what: str) -> Iterator[None]:
    """Libraries meet a damaged file with whichever exception their code happens to raise."""
    try:
        yield
    except (ValueError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise ValueError(f"a damaged {what}: {error or type(error).__name__}") from error
