"""Peak memory of a job, as Linux counts it, so that C++ and METIS are included."""

import ctypes
import gc
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest

STATUS = Path("/proc/self/status")


def status_bytes(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", STATUS.read_text())[1])


def peak_growth(job: Callable[[], Any]) -> int:
    """Bytes by which the resident set rose above its size at the start."""
    if not STATUS.exists():
        pytest.skip("memory is measured through Linux's /proc")
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status_bytes("VmRSS")
    job()
    return status_bytes("VmHWM") - before
