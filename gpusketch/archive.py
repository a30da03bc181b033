"""The container of saved results, described in docs/formats.md, and atomic writing."""

from __future__ import annotations

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from .backends.cuda.runtime import to_host
from .inputs.convert import as_matrix

FORMAT, VERSION, MANIFEST = "gpusketch", 1, "manifest.json"
PathLike = str | os.PathLike[str]
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


class Saveable:
    def save(self, path: PathLike, *, row_names: Any = None, col_names: Any = None) -> None:
        """Writes one file, atomically, for `gpusketch.load`. Names come back from `load_names`."""
        names = [None if given is None else np.asarray(given) for given in (row_names, col_names)]
        kind = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("gpusketch."))
        write_archive(path, kind.__name__, self._state(), names)

    def _state(self) -> dict[str, Any]:
        return dict(vars(self))


class SaveableEstimator(Saveable):
    def _state(self) -> dict[str, Any]:
        fitted = {name: value for name, value in vars(self).items() if name.endswith("_")}
        if not fitted:
            raise ValueError(
                f"This {type(self).__name__} is not fitted, so there is nothing to save."
            )
        return {"parameters": self.get_params(), "attributes": fitted}  # type: ignore[attr-defined]


@contextmanager
def atomic_file(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that replaces `path` once it is complete, and otherwise leaves no trace."""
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


def write_archive(path: PathLike, kind: str, state: dict[str, Any], names: list[Any]) -> None:
    arrays: dict[str, Any] = {}
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "state": _encode(state, kind, arrays),
        "names": _encode(names, "names", arrays),
    }
    with atomic_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(MANIFEST, json.dumps(manifest, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: PathLike, part: str) -> tuple[str, Any]:
    """The kind of result, and its "state" or its "names"."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = (
                    json.loads(archive.read(MANIFEST)) if MANIFEST in archive.namelist() else {}
                )
                if manifest.get("format") != FORMAT:
                    problem = "is not a saved gpusketch result; matrices are read by read_matrix"
                elif manifest["version"] > VERSION:
                    problem = (
                        f"has format version {manifest['version']}, and this gpusketch reads up to "
                        f"{VERSION}; upgrade gpusketch"
                    )
                else:
                    return manifest["kind"], _decode(manifest[part], archive)
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a saved result: {error}"
            ) from error
    raise ValueError(f"{path} {problem}.")


def _encode(value: Any, place: str, arrays: dict[str, Any]) -> Any:
    value = to_host(value)
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [_encode(item, f"{place}.{n}", arrays) for n, item in enumerate(value)]
    if isinstance(value, dict):
        return {
            "dict": {key: _encode(item, f"{place}.{key}", arrays) for key, item in value.items()}
        }
    if isinstance(value, np.random.Generator):
        return {"generator": _encode(dict(value.bit_generator.state), place, arrays)}
    if isinstance(value, np.random.RandomState):
        return {"random_state": _encode(value.get_state(legacy=False), place, arrays)}
    if sp.issparse(value):
        csr = value.tocsr()
        return {"csr": _encode([csr.data, csr.indices, csr.indptr, csr.shape], place, arrays)}
    if not hasattr(value, "__array__"):
        raise TypeError(
            f"{place} cannot be saved without pickle: it is {value!r}. Set it to a plain value "
            "first."
        )
    array = np.asarray(value)
    if array.dtype.kind in "OUST":
        return {"strings": array.astype(str).tolist()}
    arrays[place] = array
    return {"array": place}


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "dict":
        return {key: _decode(item, archive) for key, item in content.items()}
    if tag == "strings":
        return np.array(content, object)
    if tag == "array":
        with archive.open(f"{content}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # The checksum is compared at the end.
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    content = _decode(content, archive)
    if tag == "csr":
        return as_matrix(sp.csr_array(tuple(content[:3]), tuple(content[3])))
    bits = getattr(np.random, _BIT_GENERATORS[_BIT_GENERATORS.index(content["bit_generator"])])()
    if tag == "generator":
        bits.state = content
        return np.random.Generator(bits)
    state = np.random.RandomState(bits)
    state.set_state(content)
    return state
