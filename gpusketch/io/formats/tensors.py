"""safetensors files, which hold the weights of models and sets of embeddings."""

from __future__ import annotations

import re
from functools import partial
from typing import Any

import numpy as np

from ...backends.structures import Array
from ..dataset import Dataset
from ..opening import Opened, optional, parsed_by_library
from .containers import Stored, check_array_fits, chosen

_KIND = "safetensors file"
# Floats of 8 bits or fewer are not among these, as they mean nothing without their model's scales.
_NUMERIC_TYPE = re.compile(r"BOOL|[IU]\d+|B?F(16|32|64)")


def is_safetensors(start: bytes) -> bool:
    """Return whether the file starts with the length of a JSON header, and then that header."""
    return start[4:9] == b"\0\0\0\0{" and start[9:].lstrip()[:1] in (b'"', b"}")


def read_safetensors(source: Opened) -> Dataset:
    """Return the matrix that `key` names, or else the largest. No other is read from disk."""
    safetensors = optional("safetensors", f"{_KIND}s")
    with parsed_by_library(_KIND):
        if source.path is None:
            tensors = safetensors.deserialize(source.seekable().read())
            arrays = {name: _unpacked(tensor) for name, tensor in tensors}
            return chosen(arrays, _KIND, source.options)
        with safetensors.safe_open(source.path, "numpy") as file:
            names = file.keys()
            return chosen({name: _on_disk(file, name) for name in names}, _KIND, source.options)


def _on_disk(file: Any, name: str) -> Stored:
    tensor = file.get_slice(name)
    return _stored(tensor.get_shape(), tensor.get_dtype(), lambda _: file.get_tensor(name))


def _unpacked(tensor: dict[str, Any]) -> Stored:
    return _stored(tensor["shape"], tensor["dtype"], partial(np.frombuffer, tensor["data"]))


def _stored(shape: list[int], type_name: str, read: Any) -> Stored:
    """Describe a tensor. `read` returns its entries, given their dtype."""

    def load() -> Array:
        if type_name == "BF16":  # Importing ml_dtypes also teaches safetensors this type.
            dtype = np.dtype(optional("ml_dtypes", "bfloat16").bfloat16)
        elif type_name == "BOOL":
            dtype = np.dtype(bool)
        else:
            dtype = np.dtype(f"<{type_name[0].lower()}{int(type_name[1:]) // 8}")
        check_array_fits(tuple(shape), dtype)
        array = read(dtype).reshape(shape)
        return array.astype(np.float32) if type_name == "BF16" else array

    return Stored(tuple(shape), bool(_NUMERIC_TYPE.fullmatch(type_name)), load)
