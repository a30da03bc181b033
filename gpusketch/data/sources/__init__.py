"""The kinds of input. Each chooses its back end, and serves what a routine needs or refuses it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..convert import comes_from, is_dask, is_operator
from .disk import OnDisk, is_on_disk
from .operator import UserOperator
from .packed import Packed, packing_of
from .source import Needs, Source
from .view import ViewOfDisk, is_view_of_disk

__all__ = ["Needs", "Source", "source_of"]


def source_of(given: Any, name: str, needs: Needs = Needs.WHOLE) -> Source:
    """Return the Source for this kind of input. Error messages refer to the input as `name`."""
    if Needs.PACKED in needs and (packing := packing_of(given)):
        return Packed(given, name, packing)
    if type(given) is np.ndarray:
        return Source(given, name)
    if comes_from(given, "networkx"):
        raise TypeError(
            f"{name} is a networkx graph; pass networkx.to_scipy_sparse_array({name}), whose rows "
            f"follow list({name})."
        )
    if comes_from(given, "anndata") and hasattr(given, "obs_names"):
        if is_view_of_disk(given):
            return ViewOfDisk(given, name)
        given = given.X
        if Needs.PACKED in needs and (packing := packing_of(given)):
            return Packed(given, name, packing)
        if given is None:
            raise ValueError(f"{name} is an AnnData without X; pass one of its layers or obsm.")
    if is_dask(given):
        from .dask import OnDask

        return OnDask(given, name)
    if is_operator(given):
        return UserOperator(given, name)
    return OnDisk(given, name) if is_on_disk(given) else Source(given, name)
