"""Checks of the paths that a command will write, made before any work is done."""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ..io.dataset import STANDARD_INPUT

Target = tuple[Path | None, tuple[str, ...]]
"""A path to write, if one was given, and the suffixes that it may have."""


def check_targets(targets: Iterable[Target], *inputs: Path | None) -> None:
    """Raise ValueError if an output must not or cannot be written."""
    seen = set()
    for path, suffixes in targets:
        if path is None:
            continue
        for source in filter(None, inputs):
            _check_spares(path, source)
        if path.resolve() in seen:
            raise ValueError(f"{path} is given for two outputs.")
        seen.add(path.resolve())
        _check_writable(path, suffixes)


def _check_spares(path: Path, source: Path) -> None:
    """Raise ValueError if writing the path would change the input."""
    is_same = False
    with suppress(OSError):  # The path is new, or standard input is no file.
        status = os.fstat(sys.stdin.fileno()) if source is STANDARD_INPUT else source.stat()
        is_same = os.path.samestat(path.stat(), status)
    if is_same:
        raise ValueError(f"{path} is the input, which is never overwritten.")
    if path.suffix.lower() == ".parquet" and source.resolve() in path.resolve().parents:
        raise ValueError(f"{path} would become a part of the input; write it outside {source}.")


def _check_writable(path: Path, suffixes: tuple[str, ...]) -> None:
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path} must end in {', '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise ValueError(f"The folder {path.parent} does not exist.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file.")
    try:
        # The output is first written beside its target, so the folder must accept a new file.
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise ValueError(f"{path} cannot be written: {error.strerror}.") from error
