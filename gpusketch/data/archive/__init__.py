"""The file format of saved results, which docs/formats.md describes, and atomic writing."""

from __future__ import annotations

import inspect
import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..convert import on_client
from .values import as_names, decode, encode

FORMAT = "gpusketch"
VERSION = 2
MANIFEST = "manifest.json"

PathLike = str | os.PathLike[str]
Target = PathLike | IO[bytes]


class Saveable:
    """A result that can be saved to a file or pickled."""

    def save(self, path: Target, *, row_names: Any = None, col_names: Any = None) -> None:
        """Write one file for `gpusketch.load`, to a path (atomically) or to a binary file object.

        `gpusketch.load_names` reads back `row_names` and `col_names`.
        """
        names = [as_names(given) for given in (row_names, col_names)]
        kind = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("gpusketch."))
        write_archive(path, kind.__name__, self._state(), names)

    def _state(self) -> dict[str, Any]:
        """Return the values that `save` writes, by name."""
        return dict(vars(self))

    def __getstate__(self) -> Any:
        """Return the state to pickle, with Dask arrays fetched so that it outlives the cluster."""
        state: Any = super().__getstate__()
        return {name: on_client(value) for name, value in state.items()}


class SaveableEstimator(Saveable):
    """An estimator that is saved as its parameters, fitted attributes and output setting."""

    get_params: Callable[[], dict[str, Any]]

    def _state(self) -> dict[str, Any]:
        fitted = {name: value for name, value in vars(self).items() if name.endswith("_")}
        if not fitted:
            raise ValueError(
                f"This {type(self).__name__} is not fitted, so there is nothing to save."
            )
        output = getattr(self, "_sklearn_output_config", {})
        return {"parameters": self.get_params(), "attributes": fitted, "output": output}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, giving their defaults to any parameters that are newer than it."""
        owner = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("gpusketch."))
        options = inspect.signature(owner).parameters.items()
        vars(self).update({name: option.default for name, option in options} | state)


@contextmanager
def atomic_file(path: PathLike) -> Iterator[IO[bytes]]:
    """Yield a file that replaces `path` once it is complete, and is removed if writing fails."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file.")
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def _opened(target: Target, *, writing: bool) -> AbstractContextManager[IO[bytes]]:
    """Return a context manager that gives a binary file, and leaves a caller's own file open.

    A file that is to be read but cannot seek is first copied into memory.
    """
    if isinstance(target, str | os.PathLike):
        return atomic_file(target) if writing else Path(target).open("rb")
    if isinstance(target, io.TextIOBase) or not hasattr(target, "write" if writing else "read"):
        raise TypeError(f"Expected a path, or a file opened in binary mode; got {target!r}.")
    if writing or (hasattr(target, "seekable") and target.seekable()):
        return nullcontext(target)
    return io.BytesIO(target.read())


def write_archive(path: Target, kind: str, state: dict[str, Any], names: list[Any]) -> None:
    """Write a ZIP archive that holds a JSON manifest and one .npy member for each array."""
    arrays: dict[str, Any] = {}
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "state": encode(state, kind, arrays),
        "names": encode(names, "names", arrays),
    }
    with _opened(path, writing=True) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(MANIFEST, json.dumps(manifest, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: Target, part: str) -> tuple[str, Any]:
    """Return the kind of the saved result, and the `part` of it named "state" or "names"."""
    with _opened(path, writing=False) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = {}
                if MANIFEST in archive.namelist():
                    manifest = json.loads(archive.read(MANIFEST))
                if manifest.get("format") != FORMAT:
                    problem = "is not a saved gpusketch result; matrices are read by read_matrix"
                elif manifest["version"] > VERSION:
                    problem = (
                        f"has format version {manifest['version']}, and this gpusketch reads up to "
                        f"{VERSION}; upgrade gpusketch"
                    )
                else:
                    return manifest["kind"], decode(manifest[part], archive)
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a saved result: {error}"
            ) from error
    raise ValueError(f"{path} {problem}.")
