"""A quick check of a GPU before its first job. A pass is remembered per card and version."""

from __future__ import annotations

import hashlib
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from ..backends import host_backend, requested_device
from ..backends.cuda import kernels, runtime
from ..backends.cuda.backend import CudaBackend
from ..backends.protocol import Backend
from ..core.options import warn
from . import faults
from .cases import Sample

# These primitives cover what nearly every job needs, and call each of NVIDIA's libraries.
_PRIMITIVES = [
    "gaussian",
    "transpose",
    "gram",
    "rotate",
    "cholesky",
    "eigh",
    "svd",
    "nearest_centres",
]


@cache
def objection(gpu: int) -> str | None:
    """Return the reason why this GPU must not be used, or None if it may be."""
    if reason := runtime.unsupported(gpu):
        return reason
    record = _record_of(gpu)
    # Unlike Path.exists, os.path.exists does not raise if access to the folder is denied.
    if os.path.exists(record):
        return None
    for fault in faults(CudaBackend(gpu), _PRIMITIVES, [Sample(np.float32, np.int32)]):
        return f"it failed a check against the reference ({fault}). Run `gpusketch doctor`."
    with suppress(OSError):  # Without a writable cache, each process checks again.
        record.parent.mkdir(parents=True, exist_ok=True)
        record.touch()
    return None


def _record_of(gpu: int) -> Path:
    """Return the path of the file that records a pass for this card, these versions and code."""
    cupy = runtime.libraries().cupy
    cuda = cupy.cuda
    card = cuda.runtime.getDeviceProperties(gpu)
    versions = cupy.__version__, cuda.runtime.driverGetVersion(), cuda.nvrtc.getVersion()
    # The key includes the code itself, since two builds may share a version number.
    wrappers = [path.read_bytes() for path in sorted(Path(kernels.__file__).parent.glob("*.py"))]
    code = wrappers, [kernels.source(file) for file in kernels.KERNELS]
    key = repr([card["name"], card["major"], card["minor"], versions, code]).encode()
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return folder / "gpusketch" / f"checked-{hashlib.sha256(key).hexdigest()[:16]}"


def checked(backend: Backend, device: str) -> Backend:
    """Return the back end, unless it is on a GPU that must not be used.

    In that case, warn and return a host back end if the device is "auto", and otherwise raise
    ValueError.
    """
    if backend.gpu is None:
        return backend
    reason = objection(backend.gpu)
    if not reason:
        return backend
    if requested_device(device)[0] != "auto":
        raise ValueError(f"{backend.name} is unavailable: {reason}")
    warn(f"{backend.name} is unavailable: {reason} Running on the CPU instead.")
    return host_backend()
