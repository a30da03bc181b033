"""Builds and loads the interpreter."""

import ctypes
import fcntl
import hashlib
import platform
import subprocess
from pathlib import Path

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / ".cache" / "virtual-gpu"
_FLAGS = "-std=c++20 -O3 -march=native -fwrapv -ffp-contract=off -fno-math-errno -fno-trapping-math"


def _built():
    command = ["c++", *_FLAGS.split(), "-fno-strict-aliasing", "-w", "-shared", "-fPIC"]
    sources = [path.read_text() for path in sorted([*HERE.glob("*.h"), *HERE.glob("*.cpp")])]
    key = hashlib.sha1(repr([command, sources, platform.node()]).encode()).hexdigest()
    path = CACHE / f"{key}.so"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            subprocess.run([*command, HERE / "interpreter.cpp", "-o", CACHE / "draft"], check=True)
            (CACHE / "draft").replace(path)
    return path


# Calls keep the GIL, which guards the table of allocations.
library = ctypes.PyDLL(_built())
library.handler.restype = library.bytes_in_use.restype = ctypes.c_uint64
library.run.restype = ctypes.c_char_p
library.device_of.argtypes = [ctypes.c_uint64] * 2
