"""Compiles CUDA sources, unchanged, for the SIMT emulator of simt.h and simt.cpp, and runs them."""

import ctypes
import hashlib
import os
import subprocess
import threading
from functools import cache
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / ".cache" / "cuda"
ORDERS = {"ascending": 0, "descending": 1, "shuffled": 2}
_FLAGS = [
    "-std=c++20",
    "-O2",
    "-shared",
    "-fPIC",
    "-U_FORTIFY_SOURCE",
    "-fno-strict-aliasing",
    "-fno-extern-tls-init",
    "-fno-gnu-unique",
    "-fcf-protection=none",
]
_KERNEL_FLAGS = ["-fsanitize=bounds", "-fsanitize-undefined-trap-on-error", "-Wl,-Bsymbolic"]
_one_grid_at_a_time = threading.Lock()


class KernelError(Exception):
    pass


def cached_path(suffix, *inputs):
    CACHE.mkdir(parents=True, exist_ok=True)
    return CACHE / (hashlib.sha256(repr(inputs).encode()).hexdigest()[:24] + suffix)


def _build(code, flags, mode=ctypes.RTLD_LOCAL):
    path = cached_path(".so", code, _FLAGS, flags)
    if not path.exists():
        fresh = path.with_suffix(f".{os.getpid()}")
        command = ["g++", *_FLAGS, *flags, "-x", "c++", "-", "-o", str(fresh)]
        done = subprocess.run(command, input=code, text=True, capture_output=True)
        if done.returncode:
            raise KernelError(done.stderr)
        fresh.replace(path)
    return ctypes.CDLL(str(path), mode)


@cache
def _scheduler():
    launch = _build((HERE / "simt.cpp").read_text(), [], ctypes.RTLD_GLOBAL).launch
    pointer, integer = ctypes.c_void_p, ctypes.c_int
    launch.argtypes = [
        pointer,
        integer,
        integer,
        pointer,
        ctypes.c_size_t,
        integer,
        integer,
        *[pointer] * 3,
    ]
    launch.restype = ctypes.c_char_p
    return launch


@cache
def compile_kernels(code, expressions):
    _scheduler()
    exports = "".join(f"SIMT_EXPORT({n}, &{name})\n" for n, name in enumerate(expressions))
    library = _build((HERE / "simt.h").read_text() + code + exports, _KERNEL_FLAGS)
    library.dynamic_shared_address.restype = ctypes.c_void_p
    return {name: Kernel(library, n, name) for n, name in enumerate(expressions)}


class Kernel:
    def __init__(self, library, number, name):
        self.library, self.name = library, name
        self.entry = ctypes.cast(library[f"run_{number}"], ctypes.c_void_p)
        signature = library[f"signature_{number}"]
        signature.restype = ctypes.c_char_p
        self.parameters = signature().decode().split()

    def __call__(self, blocks, threads, arguments, *, shared=0, order="ascending"):
        """Arguments are NumPy arrays, NumPy scalars or None, of exactly the parameters' types."""
        if len(arguments) != len(self.parameters):
            raise KernelError(
                f"{self.name} takes {len(self.parameters)} arguments, not {len(arguments)}"
            )
        values, sizes = np.zeros(len(arguments), np.uint64), np.full(len(arguments), -1)
        for n, (value, parameter) in enumerate(zip(arguments, self.parameters, strict=True)):
            is_array = value is None or isinstance(value, np.ndarray)
            kind = parameter.lstrip("*&")
            if is_array != (kind != parameter) or (value is not None and value.dtype != kind):
                raise KernelError(f"{self.name}: argument {n} is {value!r}, not {parameter}")
            if not is_array:
                values[n] = int.from_bytes(value.tobytes(), "little")
            elif value is not None:
                if not value.flags.c_contiguous:
                    raise KernelError(f"{self.name}: argument {n} would lose its strides")
                values[n], sizes[n] = value.ctypes.data, value.nbytes
        written = np.array([parameter[0] == "*" for parameter in self.parameters])
        with _one_grid_at_a_time:
            failure = _scheduler()(
                self.entry,
                blocks,
                threads,
                self.library.dynamic_shared_address(),
                shared,
                ORDERS[order],
                len(arguments),
                values.ctypes.data,
                sizes.ctypes.data,
                written.ctypes.data,
            )
        if failure:
            raise KernelError(f"{self.name}: {failure.decode()}")
