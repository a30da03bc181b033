"""The processor, and making sure that every library's BLAS runs its best kernel on it.

This module imports no numerical library, since they read the environment when they load.
"""

from __future__ import annotations

import os
import platform
import re
import subprocess
import sys
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
BUILD = ROOT / "build" / "bench"
PACKAGES = [
    *["numpy", "scipy", "scikit-learn", "scikit-learn-intelex", "torch", "faiss-cpu", "fbpca"],
    *["primme", "scranpy", "superkmeans", "pyamg", "pynndescent", "pipnn", "pandas", "pyarrow"],
    *["dask", "dask-ml", "k-means-constrained"],
]
# The kernels of OpenBLAS and MKL that use each instruction set. The first is the one we ask for.
KERNELS = {
    "AVX-512": ("SkylakeX", "Cooperlake", "SapphireRapids", "AVX-512"),
    "AVX2": ("Haswell", "Zen", "AVX2"),
}
_MKL_PROBES = {
    "torch's mkl": ("torch", "import torch; torch.ones(99, 99) @ torch.ones(99, 99)"),
    "intelex's mkl": (
        "sklearnex",
        "import numpy, sklearnex.cluster as c; c.KMeans(8).fit(numpy.random.rand(999, 99))",
    ),
}
_HELD_TO_AVX2 = {
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "FAISS_OPT_LEVEL": "AVX2",
    "FAISS_SIMD_LEVEL": "AVX2",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}


@cache
def _cpuinfo() -> dict[str, str]:
    path = Path("/proc/cpuinfo")
    return dict(re.findall(r"^(.+?)\s*: (.*)$", path.read_text() if path.exists() else "", re.M))


def _is_another_makers() -> bool:
    """Return whether this is an x86 processor that Intel did not make."""
    return _cpuinfo().get("vendor_id", "GenuineIntel") != "GenuineIntel"


def processor() -> str:
    """Return the processor's name. A virtual machine's is vague, so its numbers are added."""
    info = _cpuinfo()
    if "cpu family" not in info:
        return platform.processor() or platform.machine()
    return f"{info['model name']} (family {info['cpu family']}, model {info['model']})"


def widest_instructions() -> str:
    flags = set(_cpuinfo().get("flags", "").split())
    if {"avx512f", "avx512dq", "avx512bw", "avx512vl"} <= flags:
        return "AVX-512"
    return "AVX2" if "avx2" in flags else platform.machine()


def threads() -> int:
    """Return how many threads every contender must have."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(os.environ.get("OMP_NUM_THREADS") or cores or 1)


def versions() -> dict[str, str]:
    found = {"Python": platform.python_version()}
    for package in PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            continue
    return found


def choose_kernels(instructions: str) -> None:
    """Set the environment so that libraries loaded from now on use this instruction set.

    Left alone, the old OpenBLAS inside faiss falls back to SSE on a processor that is newer than
    it, and torch's MKL runs at half speed on any that is not Intel's.
    """
    os.environ["OMP_NUM_THREADS"] = str(threads())
    os.environ.pop("OPENBLAS_L2_SIZE", None)
    if instructions in KERNELS:
        os.environ["OPENBLAS_CORETYPE"] = KERNELS[instructions][0]
    if instructions != widest_instructions():
        os.environ.update(_HELD_TO_AVX2)
    if _is_another_makers():
        BUILD.mkdir(parents=True, exist_ok=True)
        source, library = ROOT / "bench" / "any_vendor.cpp", BUILD / "any_vendor.so"
        subprocess.run(["c++", "-shared", "-fPIC", source, "-o", library], check=True)
        os.environ["LD_PRELOAD"] = f"{library} {os.environ.get('LD_PRELOAD', '')}".strip()


def thread_pools() -> dict[str, dict[str, Any]]:
    """Return the threads, and for a BLAS the kernel, of each library that this process has."""
    from threadpoolctl import threadpool_info

    pools = {}
    for pool in threadpool_info():
        path = Path(pool["filepath"])
        owner = re.search(r"site-packages/([a-z]+)", path.as_posix())
        name = f"{owner[1] if owner else 'system'}'s {pool['internal_api']} {pool['version'] or ''}"
        pools[name.strip()] = {"threads": pool["num_threads"], "kernel": pool.get("architecture")}
    return pools


def mkl_pools() -> dict[str, dict[str, Any]]:
    """Return the same of each MKL that is linked into a peer, where threadpoolctl cannot see it."""
    pools = {}
    for name, (package, code) in _MKL_PROBES.items():
        if find_spec(package) and platform.machine() == "x86_64":
            environment = os.environ | {"MKL_VERBOSE": "1"}
            output = subprocess.check_output(
                [sys.executable, "-c", code], env=environment, text=True
            )
            named = re.search(r"AVX-512|AVX2", output)
            pools[name] = {"threads": threads(), "kernel": named[0] if named else "generic"}
    return pools


def unfair_pools(pools: dict[str, dict[str, Any]], instructions: str, count: int) -> list[str]:
    """Return a sentence for each library whose kernel or thread count is not the run's."""
    faults = []
    for name, pool in pools.items():
        if pool["threads"] != count:
            faults.append(f"{name} has {pool['threads']} threads, and not {count}")
        # This MKL exports no symbol to override, so its users get no more on such a processor.
        # Leaving the peer out would flatter us more. The tables name its kernel.
        if name == "intelex's mkl" and _is_another_makers():
            continue
        if instructions in KERNELS and pool["kernel"] not in (None, *KERNELS[instructions]):
            faults.append(f"{name} runs its {pool['kernel']} kernel, and not {instructions}")
    return faults
