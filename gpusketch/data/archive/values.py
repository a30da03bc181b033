"""Encoding of values as JSON and arrays, as docs/formats.md describes."""

from __future__ import annotations

import zipfile
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...backends.cuda.runtime import gpu_of, to_host
from ..convert import as_matrix

_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


def as_names(given: Any) -> Any:
    """Return row or column names as a host array. None and a MultiIndex are returned unchanged."""
    if given is None or _is_multi_index(given):
        return given
    if hasattr(given, "__array__") or gpu_of(given) is not None:
        return np.asarray(to_host(given))
    # np.asarray would turn names of mixed types into text, and tuples into a matrix.
    names = np.fromiter(given, object)
    is_numeric = {type(name) for name in names} in ({int}, {float})
    return np.asarray(names.tolist()) if is_numeric else names


def _is_multi_index(value: Any) -> bool:
    return hasattr(value, "get_level_values") and hasattr(value, "levels")


def encode(value: Any, place: str, arrays: dict[str, Any]) -> Any:
    """Return `value` in a form that JSON can hold, and add its numeric arrays to `arrays`.

    `place` is the value's dotted path in the saved state. It is the key of an array, and names the
    value in an error.
    """
    value = to_host(value)
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [encode(item, f"{place}.{n}", arrays) for n, item in enumerate(value)]
    if isinstance(value, dict):
        return {
            "dict": {key: encode(item, f"{place}.{key}", arrays) for key, item in value.items()}
        }
    if isinstance(value, np.random.Generator):
        return {"generator": encode(dict(value.bit_generator.state), place, arrays)}
    if isinstance(value, np.random.RandomState):
        return {"random_state": encode(value.get_state(legacy=False), place, arrays)}
    if sp.issparse(value):
        csr = value.tocsr()
        return {"csr": encode([csr.data, csr.indices, csr.indptr, csr.shape], place, arrays)}
    if _is_multi_index(value):
        levels = [np.asarray(value.get_level_values(level)) for level in range(value.nlevels)]
        return {"multi_index": encode([np.fromiter(value.names, object), *levels], place, arrays)}
    if hasattr(type(value), "numblocks"):
        return encode(value.compute(), place, arrays)
    if not hasattr(value, "__array__"):
        raise TypeError(
            f"{place} cannot be saved without pickle: it is {value!r}. Set it to a plain value "
            "first."
        )
    array = np.asarray(value)
    if array.dtype.kind in "OUST" and array.ndim != 1:
        return {"strings": array.astype(str).tolist()}
    if array.dtype.kind in "OUST":
        return {"objects": [_encode_name(name) for name in array.tolist()]}
    arrays[place] = array
    return {"array": place}


def _encode_name(name: Any) -> Any:
    """Return a name in a form that JSON can hold.

    None, numbers, tuples and bytes keep their type. Anything else is saved as its text.
    """
    name = name.item() if isinstance(name, np.number | np.bool_) else name
    if isinstance(name, tuple):
        return [_encode_name(part) for part in name]
    if isinstance(name, bytes):
        return {"bytes": name.hex()}
    return name if name is None or isinstance(name, int | float) else str(name)


def _decode_name(name: Any) -> Any:
    if isinstance(name, list):
        return tuple(map(_decode_name, name))
    return bytes.fromhex(name["bytes"]) if isinstance(name, dict) else name


def _multi_index(titles: Any, *levels: Any) -> Any:
    """Return a pandas MultiIndex, or an array of tuples if pandas is not installed."""
    try:
        pandas = import_module("pandas")
    except ImportError:
        return np.fromiter(zip(*levels, strict=True), object)
    return pandas.MultiIndex.from_arrays(levels, names=titles.tolist())


def decode(value: Any, archive: zipfile.ZipFile) -> Any:
    """Return the value that `encode` was given, reading its arrays from the archive."""
    if isinstance(value, list):
        return [decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "dict":
        return {key: decode(item, archive) for key, item in content.items()}
    if tag == "strings":
        return np.array(content, object)
    if tag == "objects":
        return np.fromiter(map(_decode_name, content), object)
    if tag == "array":
        with archive.open(f"{content}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # zipfile verifies the checksum only at the end of the member.
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    content = decode(content, archive)
    if tag == "multi_index":
        return _multi_index(*content)
    if tag == "csr":
        return as_matrix(sp.csr_array(tuple(content[:3]), tuple(content[3])))
    # index() raises ValueError for any other name, so a file cannot choose what is called.
    name = _BIT_GENERATORS[_BIT_GENERATORS.index(content["bit_generator"])]
    bits = getattr(np.random, name)()
    if tag == "generator":
        bits.state = content
        return np.random.Generator(bits)
    state = np.random.RandomState(bits)
    state.set_state(content)
    return state
